"""Values for fixed positions: in closed form from one matrix, or by descent on a loss."""

from collections.abc import Callable, Sequence

import numpy as np

from sketch_core.learned.losses import Loss
from sketch_core.linalg import thin_svd, truncated_svd
from sketch_core.linear.embeddings import bucket_matrix

Progress = Callable[[float], None]
# Adam's decay rates. The second is below the usual 0.999, since a run has only some hundred steps.
_BETA_1 = 0.9
_BETA_2 = 0.99
_WARM_UP_STEPS = 10


def top_vectors(a: np.ndarray, buckets: np.ndarray) -> np.ndarray:
    """For each bucket, the top left singular vector of its rows: the values that keep most of their energy."""
    values = np.ones(len(a))
    for bucket in np.unique(buckets):
        members = buckets == bucket
        if (block := a[members]).any():
            values[members] = truncated_svd(block / np.abs(block).max(), 1)[0][:, 0]
    return values


def drawn_vectors(a: np.ndarray, buckets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each bucket, a left singular vector of its rows, drawn by squared singular value."""
    values = np.zeros(len(a))
    for bucket in np.unique(buckets):
        members = buckets == bucket
        left, weights, _ = thin_svd(a[members])
        odds = weights**2 + 1e-300
        values[members] = left[:, rng.choice(len(odds), p=odds / odds.sum())]
    return values


def two_vectors(a: np.ndarray, buckets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The top vector for even buckets and a drawn one for odd ones, which keeps one non-zero in each column."""
    return np.where(buckets % 2, drawn_vectors(a, buckets, rng), top_vectors(a, buckets))


def descend(
    losses: Sequence[Loss],
    buckets: np.ndarray,
    values: np.ndarray,
    size: int,
    steps: int,
    rate: float,
    rng: np.random.Generator,
    progress: Progress,
) -> np.ndarray:
    """Adam on one matrix a step. `rate` is relative to the typical value, and falls to zero."""
    sketch = bucket_matrix(buckets, values, size)
    rate *= np.sqrt(np.mean(values**2))
    mean, square = np.zeros_like(values), np.zeros_like(values)
    order = np.concatenate([rng.permutation(len(losses)) for _ in range(steps // len(losses) + 1)])
    for step in range(1, steps + 1):
        gradient = losses[order[step]](sketch)[1]
        # At unit length, one odd matrix cannot swamp the averages, and the data's scale does not matter.
        gradient /= np.linalg.norm(gradient) or 1
        mean += (1 - _BETA_1) * (gradient - mean)
        square += (1 - _BETA_2) * (gradient**2 - square)
        move = mean / (1 - _BETA_1**step) / (np.sqrt(square / (1 - _BETA_2**step)) + 1e-8)
        sketch.data -= rate * min(step / _WARM_UP_STEPS, 1 - (step - 1) / steps) * move
        progress(step / steps)
    return sketch.data
