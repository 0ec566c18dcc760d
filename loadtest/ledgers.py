"""What the fault run writes to each kind of sketch, and how it judges the answers.

Every batch has a number and leaves a trace that is its alone, so an answer tells how often each was counted.
"""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

import sketch_core as sc
from sketch_core.covariance.options import KEPT_ALARMS, KEPT_INCIDENTS
from sketchd import Client, RemoteSketch

MAX_BATCHES = 40_000
VERDICTS = "lost", "doubled", "altered", "wrong_names", "wrong_alarms", "wrong_incidents"
"""A sound run has none of these. An altered batch counts no whole number of times, or after it has expired."""
_SIDE = math.isqrt(MAX_BATCHES)
_START = 1_767_225_600
_TICK_SECONDS = 60
_BATCHES_PER_TICK = 4
# A window has so many slices. With one time in each, none is ever partly expired, and the answer is exact.
_WINDOW_TICKS = 24
# The oldest batch of the longest run keeps a thousandth of its weight, and a tick changes that by 7 parts in 10,000.
_HALF_LIFE_TICKS = 1000
_TOLERANCE = 1e-5
_MONITORED_ROWS = 40
_MONITORED_COLUMNS = 5
# Of every so many batches, the last two have a fault.
_FAULT_BATCHES = 8


class Ledger(ABC):
    """What one sketch must hold, by batch number."""

    spec: ClassVar[dict[str, Any]]
    is_ordered = False
    """Whether the judge must know the order of the batches, which leaves room for one writer only."""

    def __init__(self, client: Client, name: str, **options: Any) -> None:
        self.sketch = client.create(name, self.spec | options)
        self.answers = 0
        self.is_sent = np.zeros(MAX_BATCHES, bool)
        self.acknowledged_at = np.full(MAX_BATCHES, np.inf)
        self._shown_at = np.full(MAX_BATCHES, np.inf)
        """An answer shows only what is committed, so that too must never be lost."""

    def batch(self, number: int) -> Any:
        """The arguments of `push_rows` as a dict, or of `push_updates` as a tuple. It counts as sent from now on."""
        batch = self._batch(number)
        self.is_sent[number] = True
        return batch

    def judge(self, sketch: RemoteSketch, max_age: float = 0) -> Counter[str]:
        is_due = np.minimum(self.acknowledged_at, self._shown_at) < time.monotonic() - max_age
        outcome = Counter(answers=1)
        for counts in self._counts(sketch, max_age, is_due, outcome):
            whole = np.rint(counts)
            is_live = self._is_live(whole > 0)
            outcome.update(
                lost=int((whole < (is_due & is_live)).sum()),
                doubled=int((whole > self.is_sent).sum()),
                altered=int((~(np.abs(counts - whole * is_live) < _TOLERANCE)).sum()),
            )
            self._shown_at[(whole > 0) & np.isinf(self._shown_at)] = time.monotonic()
        self.answers += 1
        return outcome

    def coverage(self) -> Counter[str]:
        """How much there has been to judge."""
        return Counter(acknowledged=int(np.isfinite(self.acknowledged_at).sum()))

    @abstractmethod
    def _batch(self, number: int) -> Any: ...

    @abstractmethod
    def _counts(
        self, sketch: RemoteSketch, max_age: float, is_due: np.ndarray, outcome: Counter[str]
    ) -> Iterator[np.ndarray]:
        """For each query, how often its answer counts each batch. Other verdicts are added to `outcome`."""

    def _is_live(self, is_shown: np.ndarray) -> np.ndarray:
        """Which batches have not expired, for an answer that shows these."""
        return np.ones(MAX_BATCHES, bool)


class Cells(Ledger):
    """Batch b adds 1 to both cells of column b."""

    spec: ClassVar = {"kind": "transformed", "shape": (2, MAX_BATCHES), "memory": "16MiB"}

    def _batch(self, number: int) -> Any:
        return [0, 1], [number, number], [1, 1]

    def _counts(
        self, sketch: RemoteSketch, max_age: float, is_due: np.ndarray, outcome: Counter[str]
    ) -> Iterator[np.ndarray]:
        yield sketch.left_product([0.5, 0.5], "identity", max_age=max_age).value


class Names(Ledger):
    """Batch b brings a new row and a new column. Their cell is b + 1, so a name on another's line shows."""

    spec: ClassVar = {"kind": "transformed", "memory": "16MiB", "f": "identity"}
    _NAMES: ClassVar = {"rows": 'Zoë, "{}"', "columns": " 茶/{}\n"}

    def __init__(self, client: Client, name: str, **options: Any) -> None:
        super().__init__(client, name, **options)
        self._numbers: dict[tuple[str, str], int] = {}

    def _batch(self, number: int) -> Any:
        names = {axis: pattern.format(number) for axis, pattern in self._NAMES.items()}
        self._numbers |= dict.fromkeys(names.items(), number)
        return [names["rows"]], [names["columns"]], [number + 1]

    def _counts(
        self, sketch: RemoteSketch, max_age: float, is_due: np.ndarray, outcome: Counter[str]
    ) -> Iterator[np.ndarray]:
        for axis in self._NAMES:
            norms = sketch.norms(axis, max_age=max_age)
            counts = np.zeros(MAX_BATCHES)
            for name, norm in zip(norms.row_names or norms.column_names or [], norms.value, strict=True):
                number = self._numbers.get((axis, name))
                if number is None or counts[number] or not norm:  # never sent, there twice, or without its cell
                    outcome["wrong_names"] += 1
                else:
                    counts[number] = norm / (number + 1)
            yield counts


class Rows(Ledger):
    """Batch b is the row e_(b mod side) + e_(side + b div side), so its weight is one entry of AᵀA."""

    spec: ClassVar = {"kind": "covariance", "dim": 2 * _SIDE, "size": 2 * _SIDE}

    def _batch(self, number: int) -> Any:
        # Now and then enough zero rows to force a snapshot, so that faults meet both kinds of commit.
        rows = np.zeros((500 if number % 37 == 0 else 1, 2 * _SIDE))
        rows[0, [number % _SIDE, _SIDE + number // _SIDE]] = 1
        return {"rows": rows}

    def _counts(
        self, sketch: RemoteSketch, max_age: float, is_due: np.ndarray, outcome: Counter[str]
    ) -> Iterator[np.ndarray]:
        yield self._unfaded(sketch.covariance(max_age=max_age)[_SIDE:, :_SIDE].ravel())

    def _unfaded(self, weights: np.ndarray) -> np.ndarray:
        return weights


class TimedRows(Rows):
    """Time goes by with the batches. One that a fault holds up arrives late, but never too late to count."""

    def __init__(self, client: Client, name: str, **options: Any) -> None:
        super().__init__(client, name, **options)
        self._ticks = np.zeros(MAX_BATCHES, np.int64)
        self._stamping = threading.Lock()

    def batch(self, number: int) -> Any:
        with self._stamping:
            under_way = self._ticks[self.is_sent & np.isinf(self.acknowledged_at)]
            tick = min(self.is_sent.sum() // _BATCHES_PER_TICK, self._ticks.max() + 1)
            self._ticks[number] = min(tick, under_way.min(initial=tick) + _WINDOW_TICKS // 2)
            return super().batch(number) | {"times": float(_START + _TICK_SECONDS * self._ticks[number])}

    def _ages(self, is_shown: np.ndarray) -> np.ndarray:
        """In ticks. A sketch's clock is the time of the latest batch that it shows."""
        return self._ticks[is_shown].max(initial=0) - self._ticks


class Window(TimedRows):
    spec: ClassVar = Rows.spec | {"window": f"{_WINDOW_TICKS * _TICK_SECONDS}s"}

    def coverage(self) -> Counter[str]:
        return super().coverage() + Counter(expired=int((self.is_sent & ~self._is_live(self.is_sent)).sum()))

    def _is_live(self, is_shown: np.ndarray) -> np.ndarray:
        return self._ages(is_shown) < _WINDOW_TICKS


class Fading(TimedRows):
    spec: ClassVar = Rows.spec | {"half_life": f"{_HALF_LIFE_TICKS * _TICK_SECONDS}s"}

    def _unfaded(self, weights: np.ndarray) -> np.ndarray:
        return weights * 2 ** (self._ages(weights > _TOLERANCE) / _HALF_LIFE_TICKS)


class Monitored(Ledger):
    """A twin in the library takes each batch once, and the sketch must raise the twin's alarms and incidents, and
    no others.

    Without a half-life, the rows bring no times. An alarm then has the server's, which a replay must not change.
    """

    spec: ClassVar = {
        "kind": "covariance",
        "dim": _MONITORED_COLUMNS,
        "center": True,
        "standardize": True,
        "monitor": {"rate": 0.05, "warm_up": 2 * _MONITORED_ROWS},
    }
    is_ordered = True

    def __init__(self, client: Client, name: str, **options: Any) -> None:
        super().__init__(client, name, **options)
        self._twin = sc.FrequentDirections(**{key: v for key, v in (self.spec | options).items() if key != "kind"})
        self._is_timed = "half_life" in options
        self._alarms: list[np.ndarray] = []
        """All the twin's, as `_table` gives them."""
        self._totals = [0]
        """Of its alarms, after so many batches."""
        self._times: dict[int, float] = {}
        """Of each alarm, by its row."""
        self._incidents: list[np.ndarray] = []
        """All the twin's, as `_incident_table` gives them, in their latest state."""
        self._latest_incidents = [(0, np.empty(0))]
        """After so many batches: how many there were, and the last as it then stood."""

    def coverage(self) -> Counter[str]:
        return super().coverage() + Counter(alarms=len(self._alarms), incidents=len(self._incidents))

    def _batch(self, number: int) -> Any:
        batch = {"rows": np.random.default_rng(number).standard_t(4, (_MONITORED_ROWS, _MONITORED_COLUMNS))}
        if number % _FAULT_BATCHES >= _FAULT_BATCHES - 2:
            batch["rows"][:, number // _FAULT_BATCHES % _MONITORED_COLUMNS] += 20
        first = number * _MONITORED_ROWS
        if self._is_timed:
            batch["times"] = _START + first + np.arange(_MONITORED_ROWS, dtype=float)
        self._twin.update(**batch)
        raised = self._twin.alarms(after=first - 1)
        self._alarms.extend(_table(raised))
        self._totals.append(raised.total)
        incidents = self._twin.incidents()
        table = _incident_table(incidents)
        changed = table[len(table) - incidents.total + max(len(self._incidents) - 1, 0) :]
        self._incidents[incidents.total - len(changed) :] = list(changed.copy())
        self._latest_incidents.append((incidents.total, table[-1:].flatten()))
        if self._is_timed:
            self._times |= zip(raised.row.tolist(), raised.time.tolist(), strict=True)
        return batch

    def _counts(
        self, sketch: RemoteSketch, max_age: float, is_due: np.ndarray, outcome: Counter[str]
    ) -> Iterator[np.ndarray]:
        found = sketch.alarms(max_age=max_age)
        expected = np.array(self._alarms[max(found.total - KEPT_ALARMS, 0) : found.total]).ravel()
        table = _table(found).ravel()
        times = found.time.tolist()
        outcome["wrong_alarms"] += not (
            found.total in self._totals[int(is_due.sum()) :]
            and table.shape == expected.shape
            and np.allclose(table, expected, rtol=0, atol=_TOLERANCE)
            and times == list(map(self._times.setdefault, found.row.tolist(), times))
        )
        outcome["wrong_incidents"] += not self._has_had(sketch.incidents(max_age=max_age), int(is_due.sum()))
        yield (sketch.info()["rows"] / _MONITORED_ROWS - np.arange(MAX_BATCHES)).clip(0, 1)

    def _has_had(self, found: sc.Incidents, batches: int) -> bool:
        """Whether the twin has had just these incidents, after so many `batches` or more."""
        earlier = self._incidents[max(found.total - KEPT_INCIDENTS, 0) : max(found.total - 1, 0)]
        table = _incident_table(found).ravel()
        lasts = (last for total, last in self._latest_incidents[batches:] if total == found.total)
        expected = (np.concatenate([*earlier, last]) for last in lasts)
        return any(one.shape == table.shape and np.allclose(table, one, rtol=0, atol=_TOLERANCE) for one in expected)


def _incident_table(found: sc.Incidents) -> np.ndarray:
    return np.column_stack([found.first_row, found.last_row, np.log(found.peak), found.is_open, found.columns[:, 0]])


def _table(alarms: sc.Alarms) -> np.ndarray:
    return np.column_stack([alarms.row, np.log(alarms.distance), np.log(alarms.threshold), alarms.columns])


SKETCHES: dict[str, tuple[type[Ledger], dict[str, Any]]] = {
    "rows": (Rows, {}),
    "cells": (Cells, {}),
    "shards": (Cells, {"shards": 2}),
    "open": (Names, {}),
    "open-shards": (Names, {"shards": 2}),
    "window": (Window, {}),
    "fading": (Fading, {}),
    "monitored": (Monitored, {}),
    "monitored-fading": (Monitored, {"half_life": "10m"}),
}
"""By name: the ledger, and what is added to its spec."""
