"""Scoring each row before it is learned.

Rows are scored in *steps*, each against the model of all the rows before it. A step's length depends on the stream
alone, so the batching does not matter. A row past the threshold raises an alarm, and is learned with the weight
(threshold / distance)²: it then moves the model no more than a row at the threshold would.
"""

import copy
import math

import numpy as np

from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.monitor import kernels
from sketch_core.covariance.monitor.distances import LARGEST_VALUE, Mahalanobis
from sketch_core.covariance.options import KEPT_ALARMS, CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.results import Alarms
from sketch_core.snapshot import State, damaged

BLAMED_COLUMNS = 3
# A step adds this share to the rows that the sketch remembers, and half as much while those are few...
_STEP_SHARE = 1 / 8
_FEW_ROWS = 2048
# ...but has at least so many rows, and d² / `_COLUMNS_PER_ROW` up to the second number, to be worth a new model...
_LEAST_STEPS = 16, 4096
_COLUMNS_PER_ROW = 32
# ...and at most so many.
_LONGEST_STEP = 8192
# No row is flagged before the threshold rests on so many.
_LEAST_SCORED = 8
# The median of a step's first so many distances is its usual one.
_SAMPLED = 256
# Measured: a low-rank model overstates distances like an exact one of up to so many times `size` columns.
_OVERFIT_SIZES = 6
# For rows that are mostly all the same.
_LEAST_USUAL = 0.1
# Far beyond what a model can make of values that are cut off.
_LARGEST_DISTANCE = 1e30
_ROW, _TIME, _DISTANCE, _THRESHOLD, _COLUMNS = range(5)


class Monitor:
    """Its attributes are replaced and never changed in place, so a shallow copy is independent."""

    def __init__(self, spec: CovarianceOptions) -> None:
        assert spec.monitor
        self._spec = spec
        self._rate = spec.monitor.rate
        self._warm_up = spec.monitor.warm_up
        self.count = 0
        """Of all rows."""
        self.total = 0
        """Of all alarms."""
        # The first half of the warm-up is only learned, and the second sets the threshold.
        self.step_left = max(self._warm_up // 2, 2)
        self._model: Mahalanobis | None = None
        self._histogram = np.zeros(kernels.BINS)
        self._levels = np.zeros(1 + kernels.RECENT_STRETCHES)
        self._scored = 0
        self._threshold = math.inf
        """Over the usual distance."""
        self._usual = 0.0
        """Zero until the first step has shown it."""
        self._sample = np.empty(0)
        self._alarms = np.empty((0, _COLUMNS + min(BLAMED_COLUMNS, spec.dim)))

    def copy(self) -> "Monitor":
        return copy.copy(self)

    def begin_step(self, whole: Segment) -> None:
        self._model = Mahalanobis.of_segment(whole)
        remembered = min(whole.count, whole.remembered)
        self._follow_usual(min(whole.count, 2 * whole.remembered))
        least = min(
            max(self._spec.dim**2 // _COLUMNS_PER_ROW, _LEAST_STEPS[0]),
            _LEAST_STEPS[1],
            max(self.count // 4, _LEAST_SCORED),
        )
        share = _STEP_SHARE / 2 if remembered < _FEW_ROWS else _STEP_SHARE
        self.step_left = min(max(int(share * remembered), least), _LONGEST_STEP)
        if self.count < self._warm_up:
            self.step_left = min(self.step_left, self._warm_up - self.count)
        elif self._threshold == math.inf and self._scored >= _LEAST_SCORED:
            self._threshold = kernels.quantile(self._histogram, self._rate)

    def weighed(self, piece: GivenRows, times: np.ndarray) -> GivenRows:
        """The next rows of the step, with the weights at which to learn them."""
        first = self.count
        self.count += piece.count
        self.step_left -= piece.count
        if self._model is None:
            return piece
        distances = self._model.distances(piece.rows)
        is_armed = first >= self._warm_up
        if len(self._sample) < _SAMPLED:
            self._sample = np.concatenate([self._sample, distances[: _SAMPLED - len(self._sample)]])
        if not self._usual:
            return piece
        ratios = distances / self._usual
        thresholds = np.empty(piece.count)
        self._histogram = self._histogram.copy()
        self._levels = self._levels.copy()
        self._threshold = kernels.follow_quantile(
            ratios, self._histogram, self._levels, self._scored, self._threshold, self._rate, is_armed, thresholds
        )
        self._scored += piece.count
        if not is_armed or not len(flagged := np.flatnonzero(ratios > thresholds)):
            return piece
        self.total += len(flagged)
        alarms = np.empty((len(flagged), self._alarms.shape[1]))
        alarms[:, _ROW] = first + flagged
        alarms[:, _TIME] = times[flagged]
        alarms[:, _DISTANCE] = distances = distances[flagged]
        alarms[:, _THRESHOLD] = thresholds = thresholds[flagged] * self._usual
        gains = self._model.gains_from_mending(piece.rows[flagged[-KEPT_ALARMS:]])
        alarms[-KEPT_ALARMS:, _COLUMNS:] = kernels.largest(gains, alarms.shape[1] - _COLUMNS)
        self._remember(alarms[-KEPT_ALARMS:])
        weights = np.ones(piece.count) if piece.weights is None else piece.weights.copy()
        # Past the cut-off, the true distance is unknown.
        weights[flagged] *= (distances < LARGEST_VALUE / 100) * (thresholds / distances) ** 2
        return GivenRows(piece.rows, weights)

    def absorb(self, later: "Monitor") -> None:
        shifted = later._alarms.copy()
        shifted[:, _ROW] += self.count
        self._remember(shifted)
        if later._scored > self._scored:
            self._histogram = later._histogram
            self._levels = later._levels
            self._usual = later._usual
        self._scored = max(self._scored, later._scored)
        self._threshold = math.inf  # the next step works it out
        self.total += later.total
        self.count += later.count
        self.step_left = 0 if self.count >= self._warm_up // 2 + 2 else self.step_left

    def alarms(self, after: int, names: list[str] | None) -> Alarms:
        found = self._alarms[self._alarms[:, _ROW] > after]
        columns = found[:, _COLUMNS:].astype(np.int64)
        blamed = None
        if names:
            blamed = [[names[at] if at < len(names) else str(at) for at in row] for row in columns.tolist()]
        rows, times, distances, thresholds = found[:, :_COLUMNS].T.copy()
        return Alarms(rows.astype(np.int64), times, distances, thresholds, columns, self.total, blamed)

    @property
    def nbytes(self) -> int:
        return (
            self._histogram.nbytes
            + self._levels.nbytes
            + self._sample.nbytes
            + self._alarms.nbytes
            + (self._model.nbytes if self._model else 0)
        )

    def state(self) -> State:
        fields = {"total": self.total, "step_left": self.step_left, "scored": self._scored, "usual": self._usual}
        threshold = {} if self._threshold == math.inf else {"threshold": self._threshold}
        state = State(
            fields | threshold,
            {"histogram": self._histogram, "levels": self._levels, "sample": self._sample, "alarms": self._alarms},
            version=3,
        )
        if self._model:
            state.put("model", self._model.state())
        return state

    def restore(self, state: State, count: int) -> None:
        self.count = count
        self.total = state.integer("total", 0, count)
        self.step_left = state.integer("step_left", 0, max(self._warm_up, _LONGEST_STEP))
        self._scored = state.integer("scored", 0, count)
        self._threshold = state.number("threshold", 0, 1e11) if "threshold" in state.fields else math.inf
        self._usual = state.number("usual", 0, _LARGEST_DISTANCE)
        self._sample = state.array("sample", np.float64, (None,))[:_SAMPLED]
        self._histogram = state.array("histogram", np.float64, self._histogram.shape)
        self._levels = state.array("levels", np.float64, self._levels.shape)
        self._alarms = alarms = state.array("alarms", np.float64, (None, self._alarms.shape[1]))
        if "model" in state.fields:
            self._model = Mahalanobis.restore(state.part("model"), self._spec.dim, self._spec.model_columns)
        rows = alarms[:, _ROW]
        columns = alarms[:, _COLUMNS:]
        is_inside = ((rows >= 0) & (rows <= count)).all() and ((columns >= 0) & (columns < self._spec.dim)).all()
        if (
            len(alarms) > KEPT_ALARMS
            or not is_inside
            or 0 < self._usual < _LEAST_USUAL
            or (self._sample > _LARGEST_DISTANCE).any()
            or not self._levels.min() >= 0
            or not 0 <= self._histogram.min() <= self._histogram.max() <= 2**62
        ):
            raise damaged("the monitor's alarms or counts are out of range")

    def _follow_usual(self, rows: float) -> None:
        """A model of few `rows` overstates all distances, by about √(1 + columns / rows), and so do past thresholds.

        The usual distance may change by as much as a step can change that. In a long stream it stays put.
        """
        sample = np.sort(self._sample)
        self._sample = np.empty(0)
        if not len(sample):
            return
        median = max(float(sample[len(sample) // 2]), _LEAST_USUAL)
        columns = self._spec.dim if self._spec.keeps_gram else _OVERFIT_SIZES * self._spec.size
        is_young = self.count < 4 * rows
        slack = 1 + is_young * 3 * _STEP_SHARE * columns / max(rows - 1.5 * columns, 1e-9)
        self._usual = min(max(median, self._usual / slack), self._usual * slack) if self._usual else median

    def _remember(self, alarms: np.ndarray) -> None:
        self._alarms = np.concatenate([self._alarms[max(len(self._alarms) + len(alarms) - KEPT_ALARMS, 0) :], alarms])
