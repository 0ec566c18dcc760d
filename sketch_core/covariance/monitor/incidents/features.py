"""What incidents are judged on: each column's level over the last rows, and its step from the row before.

The level shows a shift that is small beside the noise. The step shows a jump in a slow column, and a counter's rate.
With a period, waves of the time come first, so that the others are judged by what is usual at that time.
"""

import numpy as np

from sketch_core.covariance.monitor.distances import LARGEST_VALUE
from sketch_core.covariance.options import LEVEL_ROWS, CovarianceOptions
from sketch_core.jit.compiled import compiled

LARGEST_READING = 1e100
"""Readings are cut off here, so that no square overflows."""


class Layout:
    """Neighbouring columns form groups. Features lie in arrays of (groups, rows, `width`).

    A group's features are a one, the waves, the levels and the steps. The last group is padded with zeros.
    """

    def __init__(self, spec: CovarianceOptions) -> None:
        assert spec.monitor
        self.dim = spec.dim
        self.period = spec.monitor.period_seconds
        self.groups, self.columns, self.width = spec.feature_shape
        self.known = self.width - 2 * self.columns
        """How many features come before the levels. They explain the others, and are not judged themselves."""
        self.levels = slice(self.known, self.known + self.columns)
        self.steps = slice(self.known + self.columns, self.width)

    def features(self, recent: np.ndarray, times: np.ndarray, centre: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(features − centre)·gains in float32, for the rows of `recent` that have a whole level's rows behind them."""
        found = np.empty((self.groups, len(times), self.width), np.float32)
        _fill_features(recent, centre, gains, self.known, found)
        if self.period:
            angles = np.outer(times % self.period * (2 * np.pi / self.period), np.arange(1, self.known // 2 + 1))
            waves = slice(1, self.known)
            found[..., waves] = np.hstack([np.sin(angles), np.cos(angles)]) - centre[:, None, waves]
        return found

    def gaps(self, is_gap: np.ndarray) -> np.ndarray:
        """Which features are missing, from the gaps of the same rows and of the one before them."""
        found = np.zeros((self.groups, len(is_gap) - 1, self.width), bool)
        found[..., self.levels] = self.grouped(is_gap[1:])
        found[..., self.steps] = self.grouped(is_gap[1:] | is_gap[:-1])
        return found

    def grouped(self, rows: np.ndarray) -> np.ndarray:
        """(m, dim) as (groups, m, columns)."""
        padded = np.zeros((len(rows), self.groups * self.columns), rows.dtype)
        padded[:, : self.dim] = rows
        return padded.reshape(len(rows), self.groups, self.columns).swapaxes(0, 1)

    def for_features(self, row: np.ndarray, for_level: float, for_step: float) -> np.ndarray:
        """(groups, width): each column's value times these, at its level and its step."""
        found = np.zeros((self.groups, self.width))
        values = self.grouped(row[None])[:, 0]
        found[:, self.levels] = for_level * values
        found[:, self.steps] = for_step * values
        return found

    def ungrouped(self, values: np.ndarray) -> np.ndarray:
        """(groups, columns) as (dim,)."""
        return values.reshape(-1)[: self.dim]


@compiled
def _fill_features(recent: np.ndarray, centre: np.ndarray, gains: np.ndarray, known: int, found: np.ndarray) -> None:
    """`recent` is (m + LEVEL_ROWS − 1, dim), and `centre` and `gains` are (groups, width). The waves are left alone."""
    groups, count, width = found.shape
    columns = (width - known) // 2
    for group in range(groups):
        first = group * columns
        used = min(columns, recent.shape[1] - first)
        for i in range(count):
            found[group, i, 0] = 1
            # Unsigned indices need no test for being negative, which lets the loop use vector registers.
            for j in range(np.uint64(used)):
                column = np.uint64(first) + j
                at = np.uint64(known) + j
                level = 0.0
                for back in range(LEVEL_ROWS):
                    level += recent[i + back, column] - centre[group, at]
                level *= gains[group, at] * (1 / LEVEL_ROWS)
                found[group, i, at] = min(max(level, -LARGEST_VALUE), LARGEST_VALUE)
            for j in range(np.uint64(used)):
                column = np.uint64(first) + j
                at = np.uint64(known + columns) + j
                step = recent[i + LEVEL_ROWS - 1, column] - recent[i + LEVEL_ROWS - 2, column]
                step = (step - centre[group, at]) * gains[group, at]
                found[group, i, at] = min(max(step, -LARGEST_VALUE), LARGEST_VALUE)
            for j in range(used, columns):
                found[group, i, known + j] = found[group, i, known + columns + j] = 0
