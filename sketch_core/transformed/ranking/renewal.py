"""Keeping a recommender nearly up to date, without making writes or answers wait for it.

A sketch shares its models with its copies, so one that a copy has made serves the sketch and all later copies too. That
is sound while they are all stages of one history. A copy that takes updates of its own therefore goes its own way.
"""

import contextlib
import copy
import threading
import time
from dataclasses import dataclass, field

import numpy as np

from sketch_core import allowance
from sketch_core.errors import SketchError
from sketch_core.transformed.engines.engine import CellEngine
from sketch_core.transformed.ranking.cooccurrence import Cooccurrence
from sketch_core.transformed.transforms import Transform

MOST_LAG = 0.1
"""The largest share of a sketch's updates that its model may lack. That costs up to 4% of the recall."""
# A renewal starts after so many updates for each cell, and has until `MOST_LAG` to finish.
_RENEWAL_SHARE = 0.03
# In a slow stream, it also starts after a minute, but takes no more than this share of the time.
_RENEWAL_SECONDS = 60
_RENEWAL_DUTY = 0.02
# A model of so few cells takes a few milliseconds, and is never behind.
_FEW_CELLS = 2048
# Callers ask with few different f.
_MOST_MODELS = 2
_CANCELLED = 1e-9
_POLL_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class _Stage:
    model: Cooccurrence
    updates: int
    """How many the sketch had taken."""
    emptying: np.ndarray
    """(d,): how much must have been taken back from each column, in all, for nothing to be left of it."""


@dataclass
class _History:
    stages: dict[Transform, _Stage] = field(default_factory=dict)
    """The latest for each f. The dict is replaced, and never changed."""
    is_wanted: bool = False
    renewal: threading.Thread | None = None
    renewal_bytes: int = 0
    started_at_updates: int = 0
    due_at: float = 0.0
    """By the monotonic clock."""


class _WhileProgramRuns(allowance.Allowance):
    def go_on(self) -> None:
        if not threading.main_thread().is_alive():
            raise SketchError("the program is ending")


class Models:
    """One sketch's recommenders. Each lacks at most `MOST_LAG` of its updates, and has none that it lacks."""

    def __init__(self) -> None:
        self._history = _History()
        self._inherited: dict[Transform, _Stage] | None = None
        """For a copy, the stages as of its making: the history's may pass it."""
        self._taken_back = np.empty(0)
        """From each column, on balance, by the batches with a negative delta since a model was first wanted."""

    @property
    def nbytes(self) -> int:
        stages = {*self._history.stages.values(), *(self._inherited or {}).values()}
        held = sum(stage.model.nbytes + stage.emptying.nbytes for stage in stages)
        return held + self._history.renewal_bytes + self._taken_back.nbytes

    def copy(self, updates: int) -> "Models":
        twin = copy.copy(self)
        twin._inherited = self._stages(updates)
        twin._taken_back = self._taken_back.copy()
        return twin

    def before_change(self, updates: int) -> None:
        if self._inherited is not None:
            self._history = _History(self._stages(updates), self._history.is_wanted)
            self._inherited = None

    def note(self, columns: np.ndarray, deltas: np.ndarray, width: int) -> None:
        if self._history.is_wanted and deltas.min() < 0:
            self._taken_back = self._taken_back_from(width)
            np.subtract.at(self._taken_back, columns.astype(np.int64), deltas)

    def current(
        self, engine: CellEngine, shape: tuple[int, int], updates: int, f: Transform
    ) -> tuple[Cooccurrence, np.ndarray]:
        """A model, and for each of its columns whether that still has anything to be offered for."""
        history = self._history
        stage = self._fresh_enough(updates, f)
        while not stage and (renewal := history.renewal) and renewal.is_alive():
            allowance.current().go_on()
            renewal.join(_POLL_SECONDS)
            stage = self._fresh_enough(updates, f)
        if not stage or self._is_due(stage, updates):
            size = Cooccurrence.peak_bytes(engine.most_cells(), shape)
            allowance.current().take_memory(size, "query")
            history.is_wanted = True
            history.started_at_updates = updates
            frozen = history, engine.copy(), self._taken_back_from(shape[1]).copy(), updates, f
            if stage:
                history.renewal_bytes = size
                history.renewal = threading.Thread(target=_renew, args=frozen, name="recommender")
                history.renewal.start()
            stage = stage or _built(*frozen)
        if self._inherited is not None:
            self._inherited = _with(self._inherited, f, stage)
        if not len(self._taken_back):
            return stage.model, np.ones(stage.model.width, bool)
        return stage.model, self._taken_back_from(shape[1])[: stage.model.width] < stage.emptying

    def _stages(self, updates: int) -> dict[Transform, _Stage]:
        stages = dict(self._inherited or {})
        for f, stage in self._history.stages.items():
            if (stages[f].updates if f in stages else 0) <= stage.updates <= updates:
                stages = _with(stages, f, stage)
        return stages

    def _fresh_enough(self, updates: int, f: Transform) -> _Stage | None:
        stage = self._stages(updates).get(f)
        most_lag = MOST_LAG * updates if stage and stage.model.cell_count > _FEW_CELLS else 0
        return stage if stage and updates - stage.updates <= most_lag else None

    def _is_due(self, stage: _Stage, updates: int) -> bool:
        history = self._history
        if updates == stage.updates or (history.renewal and history.renewal.is_alive()):
            return False
        # From the last start and not from its success, so that a renewal that fails is not tried at each query.
        lag = updates - max(stage.updates, history.started_at_updates)
        return lag > _RENEWAL_SHARE * stage.model.cell_count or (lag > 0 and time.monotonic() > history.due_at)

    def _taken_back_from(self, width: int) -> np.ndarray:
        missing = width - len(self._taken_back)
        return np.pad(self._taken_back, (0, missing)) if missing else self._taken_back


def _renew(history: _History, *frozen: object) -> None:
    """If it fails, the query that at last cannot do without a new model meets the same error."""
    try:
        with contextlib.suppress(Exception), allowance.granted(_WhileProgramRuns()):
            _built(history, *frozen)  # type: ignore[arg-type]
    finally:
        history.renewal_bytes = 0


def _built(history: _History, engine: CellEngine, taken_back: np.ndarray, updates: int, f: Transform) -> _Stage:
    started = time.monotonic()
    model = Cooccurrence.of(engine.estimator(f), engine.most_cells())
    history.due_at = started + max((time.monotonic() - started) / _RENEWAL_DUTY, _RENEWAL_SECONDS)
    left = np.maximum(model.column_totals, 0) * (1 - _CANCELLED)
    stage = _Stage(model, updates, np.nextafter(taken_back + left, np.inf))
    if f not in history.stages or history.stages[f].updates <= updates:
        history.stages = _with(history.stages, f, stage)
    return stage


def _with(stages: dict[Transform, _Stage], f: Transform, stage: _Stage) -> dict[Transform, _Stage]:
    others = [(other, held) for other, held in stages.items() if other != f]
    return dict([*others, (f, stage)][-_MOST_MODELS:])
