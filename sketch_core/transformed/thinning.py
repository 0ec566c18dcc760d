"""Choosing what to give up when memory is full: which columns stop being whole, and how far each row's rate falls."""

import numpy as np

LEVELS_PER_HALVING = 8
THRESHOLDS = np.ceil(2 ** (32 - np.arange(256) / LEVELS_PER_HALVING)).astype(np.uint64)
"""A cell of a row at level l is sampled if its 32 random bits are below THRESHOLDS[l]. Part of the stored format."""
RATES = THRESHOLDS / 2**32


def lowered_chances(
    chances: np.ndarray, draws: np.ndarray, energies: np.ndarray, costs: np.ndarray, budget: float
) -> np.ndarray:
    """Priority sampling of whole columns: each one's new chance, or 0 where it is evicted to fit the budget.

    A column stays while its draw is below its chance, and chances only fall, so the chance is the probability of
    having stayed throughout. A column's score is its energy plus that of a typical column: the few that dominate
    are certain to stay, and the rest are sampled almost uniformly, which real text needs. Empty columns cost nothing
    and are left alone.
    """
    if costs.sum() <= budget:
        return chances
    used = np.flatnonzero(costs)
    typical = np.quantile(energies[used], 0.5, weights=1 / chances[used], method="inverted_cdf")
    scores = energies[used] + typical + 1e-300
    priorities = scores / draws[used]
    order = np.argsort(-priorities, kind="stable")
    first_out = min(int(np.searchsorted(np.cumsum(costs[used][order]), budget, side="right")), len(order) - 1)
    lowered = chances.copy()
    lowered[used] = np.maximum(np.minimum(chances[used], scores / priorities[order[first_out]]), draws[used])
    lowered[used[order[first_out:]]] = 0
    return lowered


def depths_of(draws: np.ndarray) -> np.ndarray:
    """The deepest level at which each cell is still sampled."""
    above = np.minimum(LEVELS_PER_HALVING * (32 - np.log2(draws + 0.5)), 255).astype(np.int64)
    # The logarithm is right but for the rounding of the thresholds, which decide.
    unsure = (draws >= THRESHOLDS[above]) | (draws < THRESHOLDS[np.minimum(above + 1, 255)])
    above[unsure] = 255 - np.searchsorted(THRESHOLDS[::-1], draws[unsure], side="right")
    return above


def raised_levels(levels: np.ndarray, rows: np.ndarray, depths: np.ndarray, budget: int) -> np.ndarray:
    """The least levels at which at most `budget` of these cells are left, with the same cap for every row."""
    if len(rows) <= budget:
        return levels
    counts = np.bincount(rows, minlength=len(levels))
    rows_with_more = len(counts) - np.cumsum(np.bincount(counts))
    cap = int(np.searchsorted(np.cumsum(rows_with_more), budget, side="right"))
    deepest_first = np.sort(rows * 256 + (255 - depths))
    over = np.flatnonzero(counts > cap)
    first_out = 255 - deepest_first[(np.cumsum(counts) - counts)[over] + cap] % 256
    raised = levels.copy()
    raised[over] = np.minimum(first_out + 1, 255)
    return raised
