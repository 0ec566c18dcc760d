"""Alarms for single rows: the threshold that a share of them pass, and the latest rows that did."""

import math
from dataclasses import replace

import numpy as np

from sketch_core.covariance.monitor import kernels
from sketch_core.covariance.monitor.distances import LARGEST_VALUE, Mahalanobis
from sketch_core.covariance.options import KEPT_ALARMS, STEP_SHARE, CovarianceOptions
from sketch_core.results import Alarms
from sketch_core.snapshot import State, damaged
from sketch_core.validation import Rows

BLAMED_COLUMNS = 3
LEAST_SCORED = 8
"""No row is flagged before the threshold rests on so many."""
# The median of a step's first so many distances is its usual one.
_SAMPLED = 256
# Measured: a low-rank model overstates distances like an exact one of up to so many times `size` columns.
_OVERFIT_SIZES = 6
# For rows that are mostly all the same.
_LEAST_USUAL = 0.1
# Far beyond what a model can make of values that are cut off.
_LARGEST_DISTANCE = 1e30
# The model is lost if so many rows that no incident holds are all so many times past the threshold.
_LOST_ROWS = 14
_LOST_THRESHOLDS = 5
_ROW, _TIME, _DISTANCE, _THRESHOLD, _COLUMNS = range(5)


def names_of(columns: np.ndarray, names: list[str] | None) -> list[list[str]] | None:
    if not names:
        return None
    return [[names[at] if at < len(names) else str(at) for at in row] for row in columns.tolist()]


class Alarmer:
    """Its attributes are replaced and never changed in place, so a shallow copy is independent."""

    def __init__(self, spec: CovarianceOptions) -> None:
        assert spec.monitor
        self._spec = spec
        self._rate = spec.monitor.rate
        self._warm_up = spec.monitor.warm_up
        self.total = 0
        """Of all alarms."""
        self._histogram = np.zeros(kernels.BINS)
        self._levels = np.zeros(1 + kernels.RECENT_STRETCHES)
        self._scored = 0
        self._threshold = math.inf
        """Over the usual distance."""
        self._usual = 0.0
        """Zero until the first step has shown it."""
        self._sample = np.empty(0)
        self._alarms = np.empty((0, _COLUMNS + min(BLAMED_COLUMNS, spec.dim)))

    @property
    def is_lost(self) -> bool:
        """Whether the last step's rows were so far off that, at their weights, the sketch would never learn them."""
        is_known = len(self._sample) >= _LOST_ROWS and self._usual > 0
        return is_known and self._sample.min() > _LOST_THRESHOLDS * self._threshold * self._usual

    def begin_step(self, count: int, modelled: float) -> None:
        """After `count` rows, with a model of about so many."""
        self._follow_usual(count, modelled)
        if count >= self._warm_up and self._threshold == math.inf and self._scored >= LEAST_SCORED:
            self._threshold = kernels.quantile(self._histogram, self._rate)

    def judge(
        self,
        model: Mahalanobis,
        taming: np.ndarray,
        rows: Rows,
        numbers: np.ndarray,
        times: np.ndarray,
        is_held: np.ndarray,
        is_armed: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives the places of the rows that raise an alarm, and the share of its weight that each should keep.

        A row counts with the lesser of its distance and that with its columns scaled by any `taming`.
        """
        distances = judged = model.distances(rows)
        if len(taming) and len(far := np.flatnonzero(distances > self._usual)):
            judged = distances.copy()
            judged[far] = np.minimum(distances[far], replace(model, gains=model.gains * taming).distances(rows[far]))
        learned = judged[~is_held] if is_held.any() else judged
        if len(self._sample) < _SAMPLED:
            self._sample = np.concatenate([self._sample, learned[: _SAMPLED - len(self._sample)]])
        if not self._usual:
            return np.empty(0, np.int64), np.empty(0)
        thresholds = self._follow_threshold(learned, is_armed)
        # A held row meets the threshold that the next learned one will.
        thresholds = thresholds[:-1] if learned is judged else thresholds[np.cumsum(~is_held) - ~is_held]
        if not is_armed or not len(flagged := np.flatnonzero(judged / self._usual > thresholds)):
            return np.empty(0, np.int64), np.empty(0)
        self.total += len(flagged)
        alarms = np.empty((len(flagged), self._alarms.shape[1]))
        alarms[:, _ROW] = numbers[flagged]
        alarms[:, _TIME] = times[flagged]
        alarms[:, _DISTANCE] = distances = distances[flagged]
        alarms[:, _THRESHOLD] = thresholds = thresholds[flagged] * self._usual * (distances / judged[flagged])
        gains = model.gains_from_mending(rows[flagged[-KEPT_ALARMS:]])
        alarms[-KEPT_ALARMS:, _COLUMNS:] = kernels.largest(gains, alarms.shape[1] - _COLUMNS)
        self._remember(alarms[-KEPT_ALARMS:])
        # Past the cut-off, the true distance is unknown.
        return flagged, (distances < LARGEST_VALUE / 100) * (thresholds / distances) ** 2

    def absorb(self, later: "Alarmer", shift: int) -> None:
        """Whose rows' numbers are too low by `shift`."""
        shifted = later._alarms.copy()
        shifted[:, _ROW] += shift
        self._remember(shifted)
        if later._scored > self._scored:
            self._histogram = later._histogram
            self._levels = later._levels
            self._usual = later._usual
        self._scored = max(self._scored, later._scored)
        self._threshold = math.inf  # the next step works it out
        self.total += later.total

    def alarms(self, after: int, names: list[str] | None) -> Alarms:
        found = self._alarms[self._alarms[:, _ROW] > after]
        columns = found[:, _COLUMNS:].astype(np.int64)
        rows, times, distances, thresholds = found[:, :_COLUMNS].T.copy()
        return Alarms(
            rows.astype(np.int64), times, distances, thresholds, columns, self.total, names_of(columns, names)
        )

    @property
    def nbytes(self) -> int:
        return self._histogram.nbytes + self._levels.nbytes + self._sample.nbytes + self._alarms.nbytes

    def state(self) -> State:
        fields = {"total": self.total, "scored": self._scored, "usual": self._usual}
        threshold = {} if self._threshold == math.inf else {"threshold": self._threshold}
        arrays = {"histogram": self._histogram, "levels": self._levels, "sample": self._sample, "alarms": self._alarms}
        return State(fields | threshold, arrays)

    def restore(self, state: State, count: int) -> None:
        self.total = state.integer("total", 0, count)
        self._scored = state.integer("scored", 0, count)
        self._threshold = state.number("threshold", 0, 1e11) if "threshold" in state.fields else math.inf
        self._usual = state.number("usual", 0, _LARGEST_DISTANCE)
        self._sample = state.array("sample", np.float64, (None,))[:_SAMPLED]
        self._histogram = state.array("histogram", np.float64, self._histogram.shape)
        self._levels = state.array("levels", np.float64, self._levels.shape)
        self._alarms = alarms = state.array("alarms", np.float64, (None, self._alarms.shape[1]))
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

    def _follow_threshold(self, distances: np.ndarray, is_armed: bool) -> np.ndarray:
        """Gives the threshold that each of them met, and then the one for the next."""
        thresholds = np.empty(len(distances) + 1)
        self._histogram = self._histogram.copy()
        self._levels = self._levels.copy()
        # After an idle warm-up, the usual distance says nothing.
        ordinary = 1.0 if self._usual > _LEAST_USUAL else math.sqrt(self._spec.dim) / self._usual
        self._threshold = thresholds[-1] = kernels.follow_quantile(
            distances / self._usual,
            self._histogram,
            self._levels,
            self._scored,
            self._threshold,
            self._rate,
            ordinary if is_armed else math.inf,
            thresholds,
        )
        self._scored += len(distances)
        return thresholds

    def _follow_usual(self, count: int, rows: float) -> None:
        """A model of few `rows` overstates all distances, by about √(1 + columns / rows), and so do past thresholds.

        The usual distance may change by as much as a step can change that. In a long stream it stays put.
        """
        sample = np.sort(self._sample)
        self._sample = np.empty(0)
        if not len(sample):
            return
        median = max(float(sample[len(sample) // 2]), _LEAST_USUAL)
        columns = self._spec.dim if self._spec.keeps_gram else _OVERFIT_SIZES * self._spec.size
        is_young = count < 4 * rows
        slack = 1 + is_young * 3 * STEP_SHARE * columns / max(rows - 1.5 * columns, 1e-9)
        self._usual = min(max(median, self._usual / slack), self._usual * slack) if self._usual else median

    def _remember(self, alarms: np.ndarray) -> None:
        self._alarms = np.concatenate([self._alarms[max(len(self._alarms) + len(alarms) - KEPT_ALARMS, 0) :], alarms])
