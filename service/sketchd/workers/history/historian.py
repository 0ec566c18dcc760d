"""A worker's thread that adds a point to the history of each sketch that has been written to, in its spare time."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from sketch_core import Sketch
from sketchd.errors import NotFound, Unavailable
from sketchd.model.addresses import Address
from sketchd.store.heads import Head
from sketchd.store.sketches import SketchStore
from sketchd.workers.history import drift
from sketchd.workers.writing.replica import bytes_with_names

log = logging.getLogger(__name__)

# A burst of writes then makes one point.
_FIRST_DELAY_SECONDS = 1
_LEAST_PERIOD_SECONDS = 2
# A sketch rests so many times as long as its last point took...
_SKETCH_REST = 50
# ...and the thread so many times, up to some seconds, so that many sketches together cost little too.
_THREAD_REST = 30
_LONGEST_THREAD_REST_SECONDS = 2
# Factoring a larger sketch would take seconds, and memory that its writes may need.
MOST_FACTORED_BYTES = 16 * 2**20
_FACTORS = 8
_KEPT_VALUES = 5
_COUNTS = "rows", "updates", "alarms", "incidents", "open_incidents"


class Historian:
    def __init__(self, store: SketchStore, frozen: Callable[[Address, Head], tuple[Sketch, Head]]) -> None:
        self._store = store
        self._frozen = frozen
        self._due: dict[Address, float] = {}
        """When each sketch that has changed may get its next point."""
        self._rests: dict[Address, float] = {}
        self._has_work = threading.Event()
        self._lock = threading.Lock()
        threading.Thread(target=self._run, name="historian", daemon=True).start()

    def note_write(self, address: Address) -> None:
        if address not in self._due:
            with self._lock:
                self._due[address] = max(time.monotonic() + _FIRST_DELAY_SECONDS, self._rests.pop(address, 0))
            self._has_work.set()

    def _run(self) -> None:
        while self._has_work.wait():
            time.sleep(_FIRST_DELAY_SECONDS / 4)
            with self._lock:
                now = time.monotonic()
                ready = [address for address, due in self._due.items() if due <= now]
                self._rests = {address: end for address, end in self._rests.items() if end > now}
                if not self._due:
                    self._has_work.clear()
            for address in ready:
                self._visit(address)

    def _visit(self, address: Address) -> None:
        started = time.thread_time()
        with self._lock:
            del self._due[address]
        try:
            self._add_point(address)
        except (NotFound, Unavailable):
            pass  # its next write brings another turn
        except Exception:
            log.exception("a point of the history of %s was left out", address)
        cost = time.thread_time() - started
        end = time.monotonic() + max(_SKETCH_REST * cost, _LEAST_PERIOD_SECONDS)
        with self._lock:
            (self._due if address in self._due else self._rests)[address] = end
        time.sleep(min(_THREAD_REST * cost, _LONGEST_THREAD_REST_SECONDS))

    def _add_point(self, address: Address) -> None:
        head = self._store.whole_head(address)
        last, baselines = self._store.history.latest(address)
        # Each shard's worker comes here.
        if last and last["version"] == head.version:
            return
        point: dict[str, Any] = {}
        new_baselines = None
        if head.summary["bytes"] <= MOST_FACTORED_BYTES:
            sketch, head = self._frozen(address, head)
            rank = min(_FACTORS, sketch.spec.default_rank(), sketch.shape[1])
            if (
                rank
                and bytes_with_names(sketch) <= MOST_FACTORED_BYTES
                and rank * _lines(sketch) * 8 <= MOST_FACTORED_BYTES
            ):
                factors = sketch.factors(rank)
                point["singular_values"] = [_rounded(value) for value in factors.singular_values[:_KEPT_VALUES]]
                # The columns of an open sketch's shards have no lasting order.
                if factors.singular_values.any() and not (sketch.spec.is_open and head.shards > 1):
                    amount, new_baselines = drift.measure(factors, head.updated, baselines)
                    point["drift"] = round(amount, 5)
        counts = {name: head.summary[name] for name in _COUNTS if name in head.summary}
        point = {"time": round(head.updated, 3), "version": head.version} | counts | point
        self._store.history.append(address, head.uid, point, new_baselines)


def _lines(sketch: Sketch) -> int:
    return (sketch.shape[0] or 0) + sketch.shape[1]


def _rounded(value: float) -> float:
    return float(f"{value:.6g}") if math.isfinite(value) else 0.0
