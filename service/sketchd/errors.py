"""One tree of errors for the service and its client. Each travels as an RFC 9457 problem."""

from collections.abc import Mapping
from typing import Any, ClassVar


class SketchdError(Exception):
    """A request failed. `cause` says why, and `place` names the faulty part of it, where there is one."""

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
        """The error as an RFC 9457 problem."""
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

    status = 422
    rpc_status = "INVALID_ARGUMENT"
    code = "invalid-input"


class Malformed(InvalidInput):
    """The body is not what its media type says."""

    status = 400
    code = "malformed"


class TooLarge(InvalidInput):
    """The request is past one of the server's limits, which the message names."""

    status = 413
    code = "too-large"


class UnsupportedMedia(InvalidInput):
    """The body is of a type that the route does not take."""

    status = 415
    code = "unsupported-media"


class QuotaExceeded(TooLarge):
    """The tenant would pass one of its limits."""

    rpc_status = "RESOURCE_EXHAUSTED"
    code = "quota-exceeded"


class Unauthorized(SketchdError):
    """The key is missing, unknown or revoked."""

    status = 401
    rpc_status = "UNAUTHENTICATED"
    code = "unauthorized"


class Forbidden(SketchdError):
    """The key is for another tenant, or may only read."""

    status = 403
    rpc_status = "PERMISSION_DENIED"
    code = "forbidden"


class NotFound(SketchdError):
    """There is no such sketch or operator."""

    status = 404
    rpc_status = "NOT_FOUND"
    code = "not-found"


class Conflict(SketchdError):
    """The request contradicts what is stored: another spec, a reused key, a gap in a sequence."""

    status = 409
    rpc_status = "FAILED_PRECONDITION"
    code = "conflict"


class PreconditionFailed(Conflict):
    """The sketch is not the one that `If-Match` names. Nothing changed."""

    status = 412
    code = "precondition-failed"


class Stalled(SketchdError):
    """The body stopped arriving. Nothing changed."""

    status = 408
    rpc_status = "DEADLINE_EXCEEDED"
    code = "stalled"
    retryable = True


class Busy(SketchdError):
    """Nothing changed. Try again shortly."""

    status = 429
    rpc_status = "RESOURCE_EXHAUSTED"
    code = "busy"
    retryable = True


class Unavailable(SketchdError):
    """A write may or may not have happened. Send it again with the same key or sequence number."""

    status = 503
    rpc_status = "UNAVAILABLE"
    code = "unavailable"
    retryable = True


class Damaged(SketchdError):
    """What Redis holds for this sketch does not load. It is left as it is."""

    rpc_status = "DATA_LOSS"
    code = "damaged"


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
