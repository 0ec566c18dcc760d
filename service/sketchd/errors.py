"""One tree of errors for the service and its client. Each travels as an RFC 9457 problem."""

from collections.abc import Mapping
from typing import Any, ClassVar


class SketchdError(Exception):
    """A request failed. `place` names the faulty part of it, where there is one."""

    status: ClassVar[int] = 500
    rpc_status: ClassVar[str] = "INTERNAL"
    code: ClassVar[str] = "internal-error"
    retryable: ClassVar[bool] = False

    def __init__(self, cause: str, place: str | None = None) -> None:
        super().__init__(cause, place)
        self.cause = cause
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause

    def problem(self) -> dict[str, Any]:
        return {
            "type": f"urn:sketchd:problem:{self.code}",
            "title": self.code.replace("-", " ").capitalize(),
            "status": self.status,
            "detail": _encodable(str(self)),
            "code": self.code,
            "place": self.place and _encodable(self.place),
        }


class InvalidInput(SketchdError, ValueError):
    """The request was understood and refused. Nothing changed."""

    status, rpc_status, code = 422, "INVALID_ARGUMENT", "invalid-input"


class Malformed(InvalidInput):
    """The body is not what its media type says."""

    status, code = 400, "malformed"


class TooLarge(InvalidInput):
    status, code = 413, "too-large"


class UnsupportedMedia(InvalidInput):
    status, code = 415, "unsupported-media"


class QuotaExceeded(TooLarge):
    rpc_status, code = "RESOURCE_EXHAUSTED", "quota-exceeded"


class Unauthorized(SketchdError):
    status, rpc_status, code = 401, "UNAUTHENTICATED", "unauthorized"


class Forbidden(SketchdError):
    status, rpc_status, code = 403, "PERMISSION_DENIED", "forbidden"


class NotFound(SketchdError):
    status, rpc_status, code = 404, "NOT_FOUND", "not-found"


class Conflict(SketchdError):
    """The request contradicts what is stored: another spec, a reused key, a gap in a sequence."""

    status, rpc_status, code = 409, "FAILED_PRECONDITION", "conflict"


class PreconditionFailed(Conflict):
    """The sketch is not the one that `If-Match` names. Nothing changed."""

    status, code = 412, "precondition-failed"


class Stalled(SketchdError):
    """The body stopped arriving. Nothing changed."""

    status, rpc_status, code, retryable = 408, "DEADLINE_EXCEEDED", "stalled", True


class Busy(SketchdError):
    """Nothing changed. Try again shortly."""

    status, rpc_status, code, retryable = 429, "RESOURCE_EXHAUSTED", "busy", True


class Unavailable(SketchdError):
    """A write may or may not have happened. Send it again with the same key or sequence number."""

    status, rpc_status, code, retryable = 503, "UNAVAILABLE", "unavailable", True


class Damaged(SketchdError):
    """What Redis holds for this sketch does not load. It is left as it is."""

    rpc_status, code = "DATA_LOSS", "damaged"


def from_problem(problem: Mapping[str, Any]) -> SketchdError:
    """The error that `SketchdError.problem` described."""
    place = problem.get("place")
    cause = str(problem.get("detail", "")).removeprefix(f"{place}: ")
    kinds = [SketchdError]
    for kind in kinds:
        if kind.code == problem.get("code"):
            return kind(cause, place)
        kinds += kind.__subclasses__()
    return SketchdError(cause, place)


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
