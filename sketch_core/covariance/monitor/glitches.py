"""Keeping gross glitches out of the warm-up, which has no threshold yet. One would blind its column for good."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.monitor.distances import standardized_chunks
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.snapshot import State
from sketch_core.validation import Rows

OPENING_ROWS = 16
"""The first so many rows have none before them, and are judged against each other."""
# A value is a glitch if it is so many deviations off...
_GLITCH_SPREADS = 30
# ...in a column that moves in this share of the rows, and so has a deviation that can be trusted.
_LIVELY_SHARE = 0.2
# More glitches than so many, and one for each step, are how the stream is.
_MOST_GLITCHES = 8


@dataclass(frozen=True, eq=False)
class Screen:
    mean: np.ndarray
    gains: np.ndarray
    """Zero for a column that is not judged."""
    left: int
    """How many more rows it may keep out."""

    @classmethod
    def of_segment(cls, whole: Segment, moving_shares: np.ndarray, earlier: "Screen | None") -> "Screen":
        assert whole.mean
        is_judged = whole.varies() & (moving_shares >= _LIVELY_SHARE) & (whole.norms > 1e-150)
        gains = np.divide(math.sqrt(whole.weight), whole.norms, out=np.zeros(len(is_judged)), where=is_judged)
        return cls(whole.mean.high, gains, min(earlier.left + 1, _MOST_GLITCHES) if earlier else _MOST_GLITCHES)

    def sifted(self, rows: Rows) -> tuple["Screen", np.ndarray]:
        """Also gives the places of the glitches."""
        largest = [np.abs(chunk).max(axis=1) for chunk in standardized_chunks(rows, self.mean, self.gains, 0.0, 0.0)]
        glitches = np.flatnonzero(np.concatenate(largest) > _GLITCH_SPREADS)[: self.left]
        return replace(self, left=self.left - len(glitches)), glitches

    @property
    def nbytes(self) -> int:
        return self.mean.nbytes + self.gains.nbytes

    def state(self) -> State:
        return State({"left": self.left}, {"mean": self.mean, "gains": self.gains})

    @classmethod
    def restore(cls, state: State, width: int) -> "Screen":
        mean, gains = (state.array(name, np.float64, (width,)) for name in ("mean", "gains"))
        return cls(mean, gains, state.integer("left", 0, _MOST_GLITCHES))


def without_glitches(opening: GivenRows) -> GivenRows | None:
    """The opening rows with no weight on those that are glitches, if there are any. It can tell up to two a column."""
    rows = (opening.rows if isinstance(opening.rows, np.ndarray) else opening.rows.toarray()).astype(np.float64)
    deviations = np.abs(rows - np.median(rows, axis=0))
    ranked = np.sort(deviations, axis=0)
    is_lively = ranked[len(ranked) // 2] > 0
    is_glitch = (is_lively & (deviations > _GLITCH_SPREADS * ranked[-3])).any(axis=1)
    if not is_glitch.any():
        return None
    return GivenRows(opening.rows, opening.all_weights() * ~is_glitch, times=opening.times)
