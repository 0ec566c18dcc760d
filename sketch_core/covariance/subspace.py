"""Finding the few combinations of a block's rows that hold most of it."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from sketch_core.covariance.blocks import Block
from sketch_core.linalg import descending_eigh


def whitener(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """T for which `columns` · T is orthonormal, and about how much T magnifies the rounding in `columns`.

    Directions that are lost in that rounding are left out.
    """
    wide = columns.astype(np.float64, copy=False)
    gram = wide.T @ wide
    norms = np.sqrt(gram.diagonal())
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-30 * norms.max(initial=0))
    gram *= np.outer(scale, scale)
    floor = 1e-10 if columns.dtype == np.float32 else 1e-13
    factor, failed = dpotrf(gram, lower=True)
    if not failed:
        inverse = dtrtri(factor, lower=True)[0]
        if (spread := float(np.vdot(inverse, inverse))) < 1 / floor:
            return scale[:, None] * inverse.T, math.sqrt(spread / len(gram))
    values, vectors = descending_eigh(gram)
    values = values[values > floor * len(gram)]
    magnification = math.sqrt(float((1 / values).mean())) if len(values) else 1.0
    return scale[:, None] * vectors[:, : len(values)] / np.sqrt(values), magnification


def orthonormal(columns: np.ndarray, tolerance: float = 1.5) -> tuple[np.ndarray, np.ndarray]:
    """Y and a well-conditioned T for which Y · T is an orthonormal basis of the span of `columns`."""
    for _ in range(3):
        transform, magnification = whitener(columns) if columns.size else (np.zeros((columns.shape[1], 0)), 1.0)
        if magnification <= tolerance:
            break
        columns = columns @ transform.astype(columns.dtype)
    else:
        columns = np.linalg.qr(columns)[0]
        transform = np.eye(columns.shape[1])
    return columns, transform


def project(block: Block, directions: np.ndarray) -> np.ndarray:
    """P = ZᵀX in float64, for an orthonormal basis Z of X · directionsᵀ. Then XᵀX − PᵀP is RᵀR, for R = X − ZP."""
    columns, transform = orthonormal(block.times(directions.astype(block.matrix.dtype).T), tolerance=3)
    return transform.T @ block.combine(columns)


def power_step(block: Block, projection: np.ndarray) -> np.ndarray:
    """A better P from an earlier one."""
    columns, transform = orthonormal(projection.T, tolerance=1e3)
    return project(block, (columns @ transform).T)
