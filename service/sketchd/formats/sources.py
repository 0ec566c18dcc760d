"""What every file reader gives: a description of the file, and its batches on demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sketch_core.base import Input
from sketchd.batches import Batch

UPDATE_FIELDS = ("i", "j", "delta")


@dataclass(frozen=True)
class ReadOptions:
    """What a user can settle about a file. `None` leaves it to the reader, which refuses to guess when in doubt."""

    header: bool | None = None
    shape: tuple[int, int] | None = None
    """The matrix that updates must fall in, in place of what the file says."""
    batch_bytes: int = 16 * 2**20


@dataclass(frozen=True)
class Source:
    holds: Input
    batches: Callable[[], Iterator[Batch]]
    """Reads from the start on each call. Values are checked, and a fault is named by its place in the file."""
    shape: tuple[int | None, int] | None
    """Rows always have a width. Updates have a shape only if the file or the options state one."""
    column_names: tuple[str, ...] = ()
