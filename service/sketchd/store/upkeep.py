"""Keeping the bundled Redis's folder near the size of its content, and able to take a delete when the disk is full."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any

from sketchd.store.disk import RESERVE_BYTES

# The log is written anew once its waste passes both the content and this, which keeps rewrites rare in a small store.
_LEAST_WASTE_BYTES = 32 * 2**20
_URGENT_WASTE_BYTES = 2**20
# Given back when something else fills the disk. It is enough for hundreds of deletes, and to rewrite a small store.
_BALLAST_BYTES = 8 * 2**20


def rewrite_if_due(client: Any, folder: Path) -> None:
    """In place of Redis's own rule, which does not ask whether the disk has room for the new copy."""
    state = client.info("persistence", "memory")
    if state["aof_rewrite_in_progress"] or state["aof_rewrite_scheduled"] or "aof_current_size" not in state:
        return
    content = state["used_memory"]
    free = shutil.disk_usage(folder).free
    waste = state["aof_current_size"] - content
    is_tight = free < 2 * (content + RESERVE_BYTES)
    if free > content and waste > (_URGENT_WASTE_BYTES if is_tight else max(content, _LEAST_WASTE_BYTES)):
        client.bgrewriteaof()


def adjust_ballast(folder: Path) -> None:
    ballast = folder / "ballast"
    free = shutil.disk_usage(folder).free
    if free < RESERVE_BYTES // 2:
        ballast.unlink(missing_ok=True)
    elif free > 4 * RESERVE_BYTES and not ballast.exists():
        with contextlib.suppress(OSError):
            ballast.touch(0o600)
            ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # zeros would take no room on a disk that compresses
