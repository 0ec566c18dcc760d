"""Which sketches a worker keeps in memory. Every method is thread-safe."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sketchd.model.addresses import Address
from sketchd.workers.reading.gathered import Gathered
from sketchd.workers.reading.views import View
from sketchd.workers.writing.replica import Replica


@dataclass
class Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    """Held while the replica is changed or copied."""
    replica: Replica | Gathered | None = None
    latest: View | None = None
    answered: View | None = None
    """The latest view on which a query has finished, and which so has its factors at hand."""
    max_age: float = 0.0
    """The most that has been asked for. A view is kept for so long after it has fallen behind."""
    contended_until: float = 0.0
    """Until then, another front end is likely to write to the sketch again."""
    users: int = 0
    used: float = 0.0
    nbytes: int = 0

    def drop_stale_views(self) -> None:
        current = self.replica.head if self.replica else None
        for name in "latest", "answered":
            view = getattr(self, name)
            if not view or view.head is current:
                continue
            if time.monotonic() - view.current_at > self.max_age or (current and not view.head.may_stand_for(current)):
                setattr(self, name, None)

    def held_bytes(self) -> int:
        """A current view shares nearly all its memory with the replica, and any view the replica's caches."""
        replica = self.replica
        views = {id(view): view for view in (self.latest, self.answered) if view}.values()
        stale = sum(view.head.summary["bytes"] for view in views if not replica or view.head is not replica.head)
        shared = replica.sketch.cached_bytes if replica else 0
        cached = shared + sum(max(view.cached_bytes - shared, 0) for view in views)
        return (replica.nbytes if replica else 0) + stale + cached


class Slots:
    def __init__(self, capacity: int) -> None:
        self.held_bytes = 0
        self._capacity = capacity
        self._slots: dict[Address, Slot] = {}  # least recently used first
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._slots)

    @contextmanager
    def using(self, address: Address) -> Iterator[Slot]:
        with self._lock:
            slot = self._slots.pop(address) if address in self._slots else Slot()
            self._slots[address] = slot
            slot.users += 1
            slot.used = time.monotonic()
        try:
            yield slot
        finally:
            with self._lock:
                if slot.users == 1:  # else a write may have the replica out of its slot
                    self._recount(slot)
                if self.held_bytes > self._capacity:
                    self._evict(0)
                slot.users -= 1
                if not (slot.users or slot.replica or slot.latest or slot.answered):
                    del self._slots[address]

    def tidy(self, used_before: float) -> None:
        with self._lock:
            self._evict(used_before)

    def _recount(self, slot: Slot) -> None:
        slot.drop_stale_views()
        nbytes = slot.held_bytes()
        self.held_bytes += nbytes - slot.nbytes
        slot.nbytes = nbytes

    def _evict(self, used_before: float) -> None:
        """Drop what was last used before that time, and then more until the rest fits."""
        dropped = []
        for address, slot in self._slots.items():
            if slot.used >= used_before and self.held_bytes <= self._capacity:
                break
            if not slot.users:
                dropped.append(address)
                self.held_bytes -= slot.nbytes
        for address in dropped:
            del self._slots[address]
