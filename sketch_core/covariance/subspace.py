"""Finding the few combinations of a block's rows that hold most of it, and bounding what they leave."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dsterf, dtrtri

from sketch_core.covariance.blocks import Block
from sketch_core.linalg import descending_eigh

FAILURE_PROBABILITY = 1e-9
"""Of any of one stream's randomised bounds being wrong."""


def failure_share(trial: int) -> float:
    """For the trial-th randomised bound of a stream, from 1. The shares sum to `FAILURE_PROBABILITY`."""
    return FAILURE_PROBABILITY / (trial * (trial + 1))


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


@dataclass(frozen=True)
class Bracket:
    """What Lanczos knows so far of the largest eigenvalue: at least `low`, and with high probability below `high()`."""

    diagonal: list[float]
    off_diagonal: list[float]
    threshold: float
    low: float

    def excludes(self, value: float) -> bool:
        """Whether an eigenvalue of `value` or more would mean that the random start had all but missed its vector.

        The Lanczos polynomials p_j are orthonormal under the start's spectral measure, so the start's weight on an
        eigenvalue λ is at most 1 / Σ p_j(λ)², and that sum only grows beyond the largest Ritz value.
        """
        if value <= self.low:
            return False
        before, current, total, coupling = 0.0, 1.0, 1.0, 0.0
        for alpha, beta in zip(self.diagonal, self.off_diagonal, strict=True):
            if beta <= 0:
                return True
            before, current, coupling = current, ((value - alpha) * current - coupling * before) / beta, beta
            total += current * current
            if total >= self.threshold:
                return True
        return False

    def high(self, known: float) -> float:
        """The least such value, to 1%, given one that is `known` to be a bound."""
        low = max(self.low, known * 1e-18)
        while known > 1.01 * low and low > 0:
            middle = math.sqrt(low) * math.sqrt(known)
            low, known = (low, middle) if self.excludes(middle) else (middle, known)
        return known


def lanczos(
    apply: Callable[[np.ndarray], np.ndarray], width: int, rng: np.random.Generator, failure: float, steps: int
) -> Iterator[Bracket]:
    """Ever tighter brackets on the top eigenvalue of a symmetric operator. All hold, but with probability `failure`."""
    # A uniform unit vector is within t of orthogonal to a fixed one with probability below t·√(2·width/π).
    threshold = 2 * width / (math.pi * failure**2)
    vector = rng.standard_normal(width)
    vector /= math.sqrt(vector @ vector)
    previous, beta = vector, 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for _ in range(steps):
        image = apply(vector) - beta * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        low = float(dsterf(diagonal, off_diagonal)[0][-1]) if off_diagonal else diagonal[0]
        off_diagonal.append(beta := math.sqrt(image @ image))
        yield Bracket(diagonal, off_diagonal, threshold, max(low, 0.0))
        if beta <= 1e-140:
            return
        previous, vector = vector, image / beta


def residual_operator(block: Block, kept: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """v ↦ (XᵀX − keptᵀ·kept) v, in the block's precision."""
    dtype = block.matrix.dtype
    kept = kept.astype(dtype, copy=False)

    def apply(vector: np.ndarray) -> np.ndarray:
        vector = vector.astype(dtype, copy=False)
        return (block.gram_times(vector) - (kept @ vector) @ kept).astype(np.float64)

    return apply
