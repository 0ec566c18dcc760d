"""The library's errors."""


class SketchError(ValueError):
    """Bad input. The sketch is as it was before the call.

    `place` names the faulty part, such as ``rows[3][7]`` or ``spec.size``, and `cause` says what is wrong with it.
    """

    def __init__(self, cause: str, place: str | None = None) -> None:
        super().__init__(cause, place)
        self.cause = cause
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class SnapshotError(SketchError):
    """Bytes that are not a whole, valid snapshot."""


class LimitError(SketchError):
    """Input that is well formed, but past a stated limit."""


class SketchWarning(UserWarning):
    """A call was carried out, but perhaps not as it was meant."""


def quoted(value: object, limit: int = 60) -> str:
    """A user's value, cut to a length that fits in a message."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 1]}…"
