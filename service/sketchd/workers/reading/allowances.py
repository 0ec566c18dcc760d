"""What a worker lets its queries take: a share of the server's memory, and time only while their callers wait."""

import contextlib
import threading
from collections.abc import Iterator

from sketch_core import allowance
from sketchd.errors import Unavailable
from sketchd.workers.calls import WorkerConfig

# Smaller queries never wait for room: all of a worker's threads together then hold less than the worker itself.
_SMALL_BYTES = 8 * 2**20


class Allowances:
    """Large queries share the worker's part of half the budget. One that needs more than that runs alone."""

    def __init__(self, config: WorkerConfig) -> None:
        self.config = config
        self.room_changed = threading.Condition()
        self._running: dict[int, _Grant] = {}

    @contextlib.contextmanager
    def granted(self, token: int) -> Iterator[None]:
        grant = _Grant(self)
        with self.room_changed:
            self._running[token] = grant
        try:
            with allowance.granted(grant):
                yield
        finally:
            with self.room_changed:
                self._running.pop(token, None)
                self.room_changed.notify_all()

    def withdraw(self, token: int) -> None:
        """The query ends at its next step, if it is running."""
        with self.room_changed:
            if grant := self._running.get(token):
                grant.is_withdrawn = True
                self.room_changed.notify_all()

    def has_room(self, size: int) -> bool:
        held = sum(grant.held for grant in self._running.values())
        return not held or held + size <= self.config.share()


class _Grant(allowance.Allowance):
    def __init__(self, allowances: Allowances) -> None:
        self.is_withdrawn = False
        self.held = 0
        self._allowances = allowances
        self._names = 0

    def go_on(self) -> None:
        if self.is_withdrawn:
            raise Unavailable("the query was given up, since its caller had left")

    def take_memory(self, size: int, place: str) -> None:
        if size <= max(self.held, _SMALL_BYTES):
            return
        allowances = self._allowances
        allowances.config.require_within_half("query", size, place)
        with allowances.room_changed:
            # Two queries that each waited for more, holding some, would wait for ever.
            self.held = 0
            allowances.room_changed.notify_all()
            allowances.room_changed.wait_for(lambda: self.is_withdrawn or allowances.has_room(size))
            self.held = size
        self.go_on()

    def take_names(self, size: int) -> None:
        self._names += size
        self._allowances.config.limits.require("answer_bytes", self._names, "answer")
