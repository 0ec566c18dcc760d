"""Room on the bundled Redis's disk. It exits when a write to its log fails, so such a write must never be sent."""

import shutil
import time
from pathlib import Path
from typing import Any

from sketchd.errors import Unavailable

# For the writes that pass the check at the same moment, and for deletes, which are never refused.
RESERVE_BYTES = 24 * 2**20
_FRESH_SECONDS = 0.25
# With so much free besides twice the content, it does not matter that the last reading is a moment old.
_AMPLE_BYTES = 2**30


class Disk:
    """Room for one copy of the content is kept free: the log can only shrink by being written again."""

    def __init__(self, folder: Path | None, client: Any) -> None:
        self._folder = folder
        self._redis = client
        self._content = 0
        self._read_at = -_FRESH_SECONDS

    @property
    def is_bundled(self) -> bool:
        return self._folder is not None

    def require(self, size: int) -> None:
        """Raise `Unavailable` unless so many more bytes may be stored."""
        if self._folder is None:
            return
        free = shutil.disk_usage(self._folder).free
        if time.monotonic() - self._read_at > _FRESH_SECONDS or free < 2 * (self._content + size) + _AMPLE_BYTES:
            self._content = self._redis.info("memory")["used_memory"]
            self._read_at = time.monotonic()
        if free < (needed := self._content + 2 * size + RESERVE_BYTES):
            sizes = f"{free / 1e6:,.0f} MB are free, and writing needs {needed / 1e6:,.0f}"
            raise Unavailable(f"the data folder's disk is too full: {sizes}; delete a sketch, or free some space")
