"""A file has its name only once it is whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def whole_file(to: Path) -> Iterator[Path]:
    """Where to write what is to become `to`. It is hidden, so that no reader of the folder takes it for data."""
    if to.exists() and not to.is_file():  # such as a named pipe
        yield to
        return
    to = to.resolve()
    partial = to.with_name(f".{to.name[:50]}.{os.getpid()}.partial")
    try:
        partial.touch()
        if to.exists():
            shutil.copymode(to, partial)
        yield partial
        partial.replace(to)
    finally:
        partial.unlink(missing_ok=True)
