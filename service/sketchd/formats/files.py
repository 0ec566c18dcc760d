"""The one way to open a user's file. A format joins by adding its reader to `READERS`."""

from collections.abc import Callable
from pathlib import Path

from sketchd.batches import UpdateBatch
from sketchd.errors import InvalidInput, UnsupportedMedia
from sketchd.formats.array_files import open_npy, open_npz
from sketchd.formats.csv_files import open_csv
from sketchd.formats.sources import ReadOptions, Source

READERS: dict[str, Callable[[Path, ReadOptions], Source]] = {".npy": open_npy, ".npz": open_npz, ".csv": open_csv}


def open_file(path: Path, options: ReadOptions | None = None) -> Source:
    if not path.is_file():
        raise InvalidInput("is not a regular file" if path.exists() else "no such file", str(path))
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise UnsupportedMedia(f"its name must end in one of {', '.join(READERS)}", str(path))
    if not path.stat().st_size:
        raise InvalidInput("is empty", str(path))
    return reader(path, options or ReadOptions())


def smallest_shape(source: Source) -> tuple[int, int]:
    """The least matrix that holds a file's updates. It costs one pass."""
    height = width = 1
    for batch in source.batches():
        if isinstance(batch, UpdateBatch) and len(batch):
            height, width = max(height, int(batch.i.max()) + 1), max(width, int(batch.j.max()) + 1)
    return height, width
