"""A failure as one line on standard error, and an exit code that a script can act on."""

import sys

from sketchd import errors
from sketchd.cli.output import printable

EXIT_CODES_HELP = (
    "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 bad input, 4 no such sketch, "
    "5 conflict with what is stored, 6 server unavailable or busy, 7 key missing or not allowed, 130 interrupted."
)


def report(error: Exception) -> int:
    """Print `error` and give its exit code. One that is not the user's or the server's is a bug, and is raised."""
    from sketch_core.errors import SketchError

    match error:
        case errors.InvalidInput() | SketchError():
            code, message = 3, str(error)
        case errors.NotFound():
            code, message = 4, str(error)
        case errors.Conflict():
            code, message = 5, str(error)
        case errors.Unauthorized() | errors.Forbidden():
            code, message = 7, f"{error}; see --api-key and --tenant"
        case errors.SketchdError():
            code, message = 6 if error.retryable else 1, str(error)
        case OSError():
            code, message = 1, f"{error.filename}: {error.strerror}" if error.filename else str(error)
        case MemoryError():
            code, message = 1, f"out of memory. {error}"
        case _:
            raise error
    for line in [f"error: {message}", *getattr(error, "__notes__", [])]:
        print(printable(line), file=sys.stderr)
    return code
