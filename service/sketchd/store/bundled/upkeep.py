"""Keeping the bundled Redis's folder free of erased data, near its content's size, and able to take a delete."""

import contextlib
import logging
import os
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

from sketchd.store import erasures
from sketchd.store.bundled import logfiles
from sketchd.store.disk import RESERVE_BYTES

log = logging.getLogger(__name__)

# The log is written anew once its waste passes both the content and this, which keeps rewrites rare in a small store.
_LEAST_WASTE_BYTES = 32 * 2**20
_URGENT_WASTE_BYTES = 2**20
# Given back when something else fills the disk. It is enough for hundreds of deletes, and to rewrite a small store.
_BALLAST_BYTES = 8 * 2**20

# After a rewrite, an erasure waits a second for so many bytes of content, so that deletes cannot keep the disk busy.
_PURGED_BYTES_PER_SECOND = 8 * 2**20
# Each attempt forks and opens another log file, so the pause after a failure starts at this, and doubles.
_FIRST_PAUSE_SECONDS = 1
# For both of those waits. docs/operations.md promises it.
_LONGEST_WAIT_SECONDS = 600


class _Attempt(NamedTuple):
    """How things stood just before a rewrite."""

    files: list[Path]
    erasures: bytes | None


class Rewriter:
    """Has the log rewritten. Redis's own rule knows nothing of erasures, nor whether the disk has room for a copy.

    One serves through all restarts of Redis, since a rewrite may be what kills it.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._attempt: _Attempt | None = None
        self._ended_at = -float("inf")
        self._pause = 0

    def step(self, client: Any) -> None:
        # Both before the state: if no rewrite is running after this, none is writing these files or misses an erasure.
        leftovers = logfiles.temporary_files(self._folder)
        erased = client.get(erasures.ERASURES_KEY)
        state = client.info("persistence", "memory")
        if state["aof_rewrite_in_progress"] or state["aof_rewrite_scheduled"] or "aof_current_size" not in state:
            return
        for path in leftovers:
            path.unlink(missing_ok=True)
        if self._attempt is not None:
            self._conclude(client, self._attempt)
        elif self._is_due(state["used_memory"], state["aof_current_size"], is_marked=erased is not None):
            self._attempt = _Attempt(logfiles.listed_files(self._folder), erased)
            client.bgrewriteaof()

    def _is_due(self, content: int, stored: int, *, is_marked: bool) -> bool:
        rested = time.monotonic() - self._ended_at
        free = shutil.disk_usage(self._folder).free
        if rested < self._pause or free <= content:
            return False
        if is_marked and rested >= min(content / _PURGED_BYTES_PER_SECOND, _LONGEST_WAIT_SECONDS):
            return True
        is_tight = free < 2 * (content + RESERVE_BYTES)
        return stored - content > (_URGENT_WASTE_BYTES if is_tight else max(content, _LEAST_WASTE_BYTES))

    def _conclude(self, client: Any, attempt: _Attempt) -> None:
        """By the files: the status that Redis gives is "ok" after any restart."""
        self._attempt = None
        self._ended_at = time.monotonic()
        if set(attempt.files) & set(logfiles.listed_files(self._folder)):
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE_SECONDS), _LONGEST_WAIT_SECONDS)
            log.error("the bundled Redis failed to rewrite its log (see redis.log); next try in %d s", self._pause)
            return
        self._pause = 0
        if attempt.erasures is not None:
            erasures.settle(client, attempt.erasures)


def adjust_ballast(folder: Path) -> None:
    ballast = folder / "ballast"
    free = shutil.disk_usage(folder).free
    if free < RESERVE_BYTES // 2:
        ballast.unlink(missing_ok=True)
    elif free > 4 * RESERVE_BYTES and not ballast.exists():
        with contextlib.suppress(OSError):
            ballast.touch(0o600)
            ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # zeros would take no room on a disk that compresses
