"""Scoring a row on the cells that it has.

The distance of those cells alone is the least that any values in the gaps would give the whole row. The values that
give it are also the likeliest ones.
"""

from collections.abc import Callable

import numpy as np

# Conjugate gradients need one step for each gap. With more gaps than this, the distance has long stopped falling.
_MOST_STEPS = 64
# A row is done when mending single gaps could gain less than this share of what it could at first.
_TOLERANCE = 1e-10


def completed(
    values: np.ndarray, is_gap: np.ndarray, pull_of: Callable[[np.ndarray], np.ndarray], precisions: np.ndarray
) -> np.ndarray:
    """Standardized `values`, with a row along the last axis, and with the likeliest value in each gap.

    `pull_of` multiplies rows by the inverse of their covariance, and `precisions` is the diagonal of that.
    """
    values = np.where(is_gap, 0, values).astype(np.float64)
    residual = -pull_of(values) * is_gap
    direction = residual / precisions
    gain = _dot(residual, direction)
    enough = _TOLERANCE * gain
    for _ in range(min(int(is_gap.sum(axis=-1).max()), _MOST_STEPS)):
        if not (is_going := gain > enough).any():
            break
        pull = pull_of(direction) * is_gap
        curvature = _dot(direction, pull)
        is_going &= curvature > 0
        length = np.divide(gain, curvature, out=np.zeros_like(gain), where=is_going)
        values += length * direction
        residual -= length * pull
        earlier = gain
        gain = _dot(residual, residual / precisions) * is_going
        direction = (
            residual / precisions + np.divide(gain, earlier, out=np.zeros_like(gain), where=is_going) * direction
        )
    return values


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vecdot(left, right)[..., None]
