"""What the caller of a query lets it take. A server sets it; by default there is no limit."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar


class Allowance:
    """Each method may raise, which ends the query. A sketch is as it was after that."""

    def go_on(self) -> None:
        """Called between the steps of any long computation."""

    def take_memory(self, size: int, place: str) -> None:
        """Called with about the most bytes that the next stage of the query holds at once."""

    def take_names(self, size: int) -> None:
        """Called with the bytes of the names that are about to be put in the answer."""


_UNLIMITED = Allowance()
_CURRENT: ContextVar[Allowance] = ContextVar("allowance", default=_UNLIMITED)


def current() -> Allowance:
    return _CURRENT.get()


@contextlib.contextmanager
def granted(allowance: Allowance) -> Iterator[None]:
    """For the queries that this thread asks inside."""
    token = _CURRENT.set(allowance)
    try:
        yield
    finally:
        _CURRENT.reset(token)
