"""Positions for a subspace embedding: rows of high leverage get buckets of their own (Li et al., 6 and B.1)."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sketch_core.errors import SketchError
from sketch_core.linear.embeddings import dense, magnitude, random_buckets
from sketch_core.validation import Rows, require_affordable

# Of the buckets. The rest must still embed all the light rows.
HEAVY_SHARE = 0.3
# Wider rows are matched on so many random coordinates, which roughly keep their distances.
_PROJECTIONS = 16


def heavy_rows(bases: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The rows most often heavy, with leverage past five times the mean, in matrices with these column bases."""
    scores = np.array([(basis**2).sum(axis=1) for basis in bases])
    times_heavy = (scores >= 5 * scores.mean(axis=1, keepdims=True)).sum(axis=0)
    return np.lexsort((-scores.sum(axis=0), -times_heavy))[:count]


def isolating(heavy: np.ndarray, size: int, height: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Buckets and values that keep the heavy rows alone in the first buckets, and hash the others to the rest."""
    buckets, values = random_buckets(size - len(heavy), height, rng)
    buckets += len(heavy)
    buckets[heavy] = np.arange(len(heavy))
    values[heavy] = 1
    return buckets, values


def matched_order(a: Rows, landmarks: np.ndarray, heavy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row of `a`, the training row that it stands for. Row `heavy[i]` looked like `landmarks[i]`."""
    height, width = a.shape
    if not len(heavy):
        return np.arange(height)
    if width != landmarks.shape[1]:
        raise SketchError(f"must have {landmarks.shape[1]} columns for its rows to be matched, not {width}", "a")
    require_affordable(len(heavy) * height, "a")
    scale = max(magnitude(a), magnitude(landmarks))
    a, landmarks = a / scale, landmarks / scale
    units = np.maximum(dense(abs(a).max(axis=0)), np.abs(landmarks).max(axis=0)) + 1e-150
    view = (np.eye(width) if width <= _PROJECTIONS else rng.standard_normal((width, _PROJECTIONS))) / units[:, None]
    found = linear_sum_assignment(cdist(landmarks @ view, a @ view, "sqeuclidean"))[1]
    order = np.arange(height)
    order[np.setdiff1d(heavy, found)] = np.setdiff1d(found, heavy)
    order[found] = heavy
    return order
