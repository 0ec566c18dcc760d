"""The library's errors, as the service reports them."""

from collections.abc import Iterator
from contextlib import contextmanager

from sketch_core import LimitError, SketchError
from sketchd.errors import InvalidInput, TooLarge


@contextmanager
def refusing_bad_input() -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        raise (TooLarge if isinstance(error, LimitError) else InvalidInput)(error.cause, error.place) from None
