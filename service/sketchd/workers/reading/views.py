"""Frozen copies of committed sketches, on which queries run while writes go on."""

import secrets
import threading
import time
from dataclasses import dataclass

from sketch_core import Sketch
from sketch_core.snapshot import Buffer
from sketchd.errors import Busy, Unavailable
from sketchd.store.heads import Head
from sketchd.workers.calls import EXPORT_PIECE_BYTES, Download

# Each holds a snapshot in the worker's memory.
_EXPORTS_PER_TENANT = 2
_EXPORT_IDLE_SECONDS = 30


@dataclass
class View:
    sketch: Sketch
    head: Head
    current_at: float
    """The last moment, by this process's monotonic clock, at which it is known to have lacked no write."""
    cached_bytes: int = 0
    """The sketch's, as of its last query: asking the sketch itself would wait for one under way."""


@dataclass
class _Held:
    tenant: str
    parts: list[Buffer]
    used: float


class Downloads:
    """Snapshots too large for one message, which the front end fetches piece by piece."""

    def __init__(self) -> None:
        self._held: dict[str, _Held] = {}
        self._lock = threading.Lock()

    def keep(self, tenant: str, parts: list[Buffer]) -> Download:
        with self._lock:
            if sum(held.tenant == tenant for held in self._held.values()) >= _EXPORTS_PER_TENANT:
                raise Busy("too many of this tenant's large exports are under way")
            token = secrets.token_hex(8)
            self._held[token] = _Held(tenant, parts, time.monotonic())
        return Download(token, sum(map(len, parts)))

    def piece(self, token: str, start: int) -> bytes:
        if (held := self._held.get(token)) is None:
            raise Unavailable("the export was given up, or its worker was lost")
        held.used = time.monotonic()
        pieces = []
        for part in held.parts:
            pieces.append(memoryview(part)[max(start, 0) : max(start + EXPORT_PIECE_BYTES, 0)])
            start -= len(part)
        return b"".join(pieces)

    def drop(self, token: str) -> None:
        with self._lock:
            self._held.pop(token, None)

    def tidy(self) -> None:
        with self._lock:
            oldest = time.monotonic() - _EXPORT_IDLE_SECONDS
            self._held = {token: held for token, held in self._held.items() if held.used > oldest}
