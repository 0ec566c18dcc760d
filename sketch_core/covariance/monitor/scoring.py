"""Scoring each row before it is learned, and deciding at what weight it is.

Rows are scored in *steps*, each against the model of all the rows before it. A step's length depends on the stream
alone, and not on the batching. A row past the threshold raises an alarm, and is learned with the weight
(threshold / distance)²: it then moves the model no more than a row at the threshold would. A row that an incident
holds is not learned at all.
"""

import copy
from collections.abc import Callable

import numpy as np

from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.monitor.alarms import LEAST_SCORED, Alarmer
from sketch_core.covariance.monitor.distances import NO_READING, Mahalanobis, tamed
from sketch_core.covariance.monitor.glitches import OPENING_ROWS, Screen, without_glitches
from sketch_core.covariance.monitor.incidents.detector import Detector, Watched
from sketch_core.covariance.options import STEP_SHARE, CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.snapshot import State, damaged

# A step adds `STEP_SHARE` to the rows that the sketch remembers, and half as much while those are so few...
_FEW_ROWS = 2048
# ...but has at least so many rows, and d² / `_COLUMNS_PER_ROW` up to the second number, to be worth a new model...
_LEAST_STEPS = 16, 4096
_COLUMNS_PER_ROW = 32
# ...and at most so many.
_LONGEST_STEP = 8192
# After the normal has moved, so many rows are learned in full, in steps of at most the second number.
_SETTLING_ROWS = 512
_SETTLING_STEP = 128
# A sketch that has lost half its weight, in a pause or an incident, needs so many new rows to be worth a new model.
_REBUILDING_ROWS = 500
# After so many times the rows that it remembers, a sketch's mean has followed a move of the normal.
_FOLLOWING_MEMORIES = 3


class Monitor:
    """Its parts replace their attributes and never change them in place, so shallow copies of them are independent."""

    def __init__(self, spec: CovarianceOptions) -> None:
        assert spec.monitor
        self._spec = spec
        self._warm_up = spec.monitor.warm_up
        # The first half of the warm-up is only learned, and the second sets the threshold.
        self._unscored = max(self._warm_up // 2, 2)
        self.count = 0
        """Of all rows."""
        self.step_left = min(self._unscored, OPENING_ROWS)
        self.alarmer = Alarmer(spec)
        self.detector = Detector(spec)
        self._model: Mahalanobis | None = None
        self._taming = np.empty(0)
        """If any column rests but for rare jumps: what to scale each by, so that those do not take all the alarms."""
        self._model_weight = 0.0
        self._unmodelled = 0
        """The rows that have been learned since the model was made."""
        self._settling = 0
        """The rows that are still to be learned in full."""
        self.opening: GivenRows | None = None
        """The first rows, until they have been searched for glitches."""
        self._screen: Screen | None = None

    def copy(self) -> "Monitor":
        twin = copy.copy(self)
        twin.alarmer = copy.copy(self.alarmer)
        twin.detector = copy.copy(self.detector)
        return twin

    def mended_opening(self) -> GivenRows | None:
        """Between two steps: all the rows so far, if a glitch among them means that they must be learned anew."""
        opening = self.opening
        mended = opening and opening.count == self.count == OPENING_ROWS and without_glitches(opening)
        if not mended:
            return None
        self.detector = Detector(self._spec)
        return mended

    def begin_step(self, whole: Segment) -> None:
        self.opening = None
        earlier, self._screen = self._screen, None
        if OPENING_ROWS <= self.count < self._warm_up:
            self._screen = Screen.of_segment(whole, self.detector.rests.moves / max(self.detector.seen, 1), earlier)
        if self.count < self._unscored:
            self.step_left = min(max(self.count, OPENING_ROWS), self._unscored - self.count)
            return
        if self.alarmer.is_lost:
            self._settling = _SETTLING_ROWS
        is_eroded = whole.weight < self._model_weight / 2 and self._unmodelled < _REBUILDING_ROWS
        if not self._model or (self._unmodelled and not is_eroded):
            self._renew_model(whole)
        self.alarmer.begin_step(self.count, min(whole.count, 2 * whole.remembered))

        remembered = min(whole.count, whole.remembered)
        least = min(
            max(self._spec.dim**2 // _COLUMNS_PER_ROW, _LEAST_STEPS[0]),
            _LEAST_STEPS[1],
            max(self.count // 4, LEAST_SCORED),
        )
        share = STEP_SHARE / 2 if remembered < _FEW_ROWS else STEP_SHARE
        self.step_left = min(max(int(share * remembered), least), _LONGEST_STEP)
        if self._settling:
            self.step_left = min(self.step_left, _SETTLING_STEP)
        if self.count < self._warm_up:
            self.step_left = min(self.step_left, self._warm_up - self.count)

    def centred(self, model: Mahalanobis, whole: Segment) -> Mahalanobis:
        """About the new normal, while the sketch's own mean is still largely that of the old one."""
        detector = self.detector
        is_behind = detector.since_move < _FOLLOWING_MEMORIES * min(whole.count, whole.remembered)
        return model.about(detector.normal.mean_row) if detector.normal and detector.has_moved and is_behind else model

    def weighed(
        self, piece: GivenRows, times: np.ndarray, is_gap: np.ndarray | None, is_late: np.ndarray | None
    ) -> GivenRows:
        """The next rows of the step, with the weights at which to learn them, and the likeliest value in each gap.

        It takes fewer than all if the step ends early. Rows that are too late to count are not scored.
        """
        rows = piece.rows
        if self._model and is_gap is not None:
            rows = self._model.completed(rows, is_gap)
        factors = np.ones(piece.count)
        is_scored = np.ones(piece.count, bool) if is_late is None else ~is_late
        if self._screen:
            self._screen, glitches = self._screen.sifted(rows)
            factors[glitches] = 0
            is_scored[glitches] = False
        numbers = np.arange(piece.count, dtype=np.float64) + self.count
        watched = Watched(rows, numbers, np.array(times), is_gap, piece.weights)
        count = piece.count
        if is_scored.all():
            factors = self._factors(watched)
            count = len(factors)
        elif len(places := np.flatnonzero(is_scored)):
            found = self._factors(watched.part(places))
            factors[places[: len(found)]] = found
            count = count if self.detector.since_move else int(places[len(found) - 1]) + 1

        taken = GivenRows(rows, piece.weights, times=piece.times).part(0, count)
        if (factors[:count] != 1).any():
            taken = GivenRows(taken.rows, taken.all_weights() * factors[:count], times=taken.times)
        if self.count + count <= OPENING_ROWS <= self._unscored:
            self.opening = GivenRows.joined([self.opening, taken] if self.opening else [taken])
        self.count += count
        self.step_left -= count
        if is_scored.any():
            self._follow_move()
        return taken

    def accept(self, first_row: int | None) -> bool:
        if is_accepted := self.detector.accept(first_row):
            self._follow_move()
        return is_accepted

    def absorb(self, later: "Monitor") -> None:
        if not later.count:
            return
        self.alarmer.absorb(later.alarmer, self.count)
        self.detector = self.detector.followed_by(later.detector, self.count)
        self.count += later.count
        self.step_left = 0
        self._model = self.opening = None

    @property
    def nbytes(self) -> int:
        parts = self.alarmer, self.detector, self._model, self._taming, self.opening, self._screen
        return sum(part.nbytes for part in parts if part is not None)

    def state(self) -> State:
        state = self.alarmer.state()
        state.fields |= {"step_left": self.step_left, "model_weight": self._model_weight}
        state.fields |= {"unmodelled": self._unmodelled, "settling": self._settling}
        state.arrays["taming"] = self._taming
        parts = {"model": self._model, "detector": self.detector, "opening": self.opening, "screen": self._screen}
        for name, part in parts.items():
            if part:
                state.put(name, part.state())
        return state

    def restore(self, state: State, count: int, whole: Callable[[], Segment]) -> None:
        dim = self._spec.dim
        self.count = count
        self.step_left = state.integer("step_left", 0, max(self._warm_up, _LONGEST_STEP))
        self.alarmer.restore(state, count)
        if "model" in state.fields:
            self._model = Mahalanobis.restore(state.part("model"), dim, self._spec.model_columns)
        if "detector" not in state.fields:  # format 3
            self._unmodelled = 1
            if count >= max(self._warm_up, OPENING_ROWS):
                self.detector.start_from(whole())
            return
        self.detector.restore(state.part("detector"), count)
        self._model_weight = state.number("model_weight", 0)
        self._unmodelled = state.integer("unmodelled", 0, _REBUILDING_ROWS)
        self._settling = state.integer("settling", 0, _SETTLING_ROWS)
        self._taming = state.array("taming", np.float64, (None,)).clip(0, 1)
        if "screen" in state.fields:
            self._screen = Screen.restore(state.part("screen"), dim)
        if "opening" in state.fields:
            self.opening = GivenRows.restore(state.part("opening"), dim, self._spec.is_timed)
        if len(self._taming) not in (0, dim) or (
            self.opening and not 0 < self.opening.count <= min(count, OPENING_ROWS)
        ):
            raise damaged("the monitor's first rows or scales have the wrong shape")

    def _factors(self, watched: Watched) -> np.ndarray:
        """What to multiply each row's weight by. There are fewer if the normal has moved."""
        is_armed = self.count >= self._warm_up
        is_held = self.detector.watch(watched, is_armed)
        factors = 1.0 - is_held
        learned = int(factors.sum())
        self._unmodelled = min(self._unmodelled + learned, _REBUILDING_ROWS)
        if self._model:
            watched = watched if len(is_held) == len(watched.numbers) else watched.part(slice(len(is_held)))
            flagged, shares = self.alarmer.judge(
                self._model, self._taming, watched.rows, watched.numbers, watched.times, is_held, is_armed
            )
            if self._settling and len(flagged):
                is_reading = (shares > 0) | (abs(watched.rows[flagged]).max() < NO_READING)
                shares[is_reading & (np.cumsum(~is_held)[flagged] <= self._settling)] = 1
            factors[flagged] *= shares
        self._settling = max(self._settling - learned, 0)
        return factors

    def _follow_move(self) -> None:
        """If the normal has just moved, the sketch must learn it quickly, and rows are judged about it meanwhile."""
        if self.detector.since_move or not self.detector.normal:
            return
        self._model = self._model and self._model.about(self.detector.normal.mean_row)
        self._settling = _SETTLING_ROWS
        self.step_left = min(self.step_left, _SETTLING_STEP)

    def _renew_model(self, whole: Segment) -> None:
        self._model = self.centred(Mahalanobis.of_segment(whole), whole)
        self._model_weight = whole.weight
        self._unmodelled = 0
        self._taming = np.empty(0)
        if (jumps := self.detector.rests.jumps).any():
            with np.errstate(over="ignore"):
                taming = tamed(np.minimum(jumps * whole.signal_gains(), 1e6) ** 2)
            self._taming = taming if taming.min() < 1 else self._taming
