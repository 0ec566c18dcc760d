"""A failure as one line on standard error, and an exit code that a script can act on."""

import sys

from sketchd import errors
from sketchd.cli.results.output import printable

EXIT_CODES_HELP = (
    "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 bad input, 4 no such sketch, "
    "5 conflict with what is stored, 6 server unavailable or busy, 7 key missing or not allowed, 130 interrupted."
)


def report(error: Exception) -> int:
    """Print `error` and give its exit code. One that is not the user's or the server's is a bug, and is raised."""
    from sketch_core.errors import SketchError

    match error:
        case errors.InvalidInput() | SketchError():
            code = 3
            message = str(error)
        case errors.NotFound():
            code = 4
            message = str(error)
        case errors.Conflict():
            code = 5
            message = str(error)
        case errors.Unauthorized() | errors.Forbidden():
            code = 7
            message = f"{error}; see --api-key and --tenant"
        case errors.SketchdError():
            code = 6 if error.retryable else 1
            message = str(error)
        case OSError():
            code = 1
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        case MemoryError():
            code = 1
            message = f"out of memory. {error}"
        case _:
            raise error
    for line in [f"error: {message}", *getattr(error, "__notes__", [])]:
        print(printable(line), file=sys.stderr)
    return code
