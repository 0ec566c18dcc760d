"""Bounding what a projection leaves of a block, by Lanczos from random starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsterf

from sketch_core.covariance.algebra.row_operator import RowOperator

# Callers stop as soon as a bound is good enough; this only ends a run that gets nowhere.
_STEPS = 60
# Among smaller floats, 1% can be less than one step, and a bisection would never end.
_LEAST_BOUND = 1e-300

FAILURE_PROBABILITY = 1e-9
"""Of any of one stream's randomised bounds being wrong."""


def failure_share(trial: int) -> float:
    """For the trial-th randomised bound of a stream, from 1. The shares sum to `FAILURE_PROBABILITY`."""
    return FAILURE_PROBABILITY / (trial * (trial + 1))


@dataclass(frozen=True)
class Bracket:
    """What Lanczos knows so far of the largest eigenvalue: at least `low`, and with high probability below `high()`."""

    runs: list[tuple[list[float], list[float]]]
    """The diagonal and off-diagonal of each start's tridiagonal matrix."""
    threshold: float
    low: float

    def excludes(self, value: float) -> bool:
        """Whether an eigenvalue of `value` or more would mean that every start had all but missed its vector."""
        return value > self.low and all(self._missed(value, *run) for run in self.runs)

    def high(self, known: float) -> float:
        """The least such value, to 1%, given one that is `known` to be a bound."""
        low = max(self.low, known * 1e-18, _LEAST_BOUND)
        while known > 1.01 * low:
            middle = math.sqrt(low) * math.sqrt(known)
            low, known = (low, middle) if self.excludes(middle) else (middle, known)
        return known

    def _missed(self, value: float, diagonal: list[float], off_diagonal: list[float]) -> bool:
        """The Lanczos polynomials p_j are orthonormal under the start's spectral measure, so its weight on an
        eigenvalue λ is at most 1 / Σ p_j(λ)². Beyond the largest Ritz value that sum only grows.
        """
        before = 0.0
        current = 1.0
        total = 1.0
        coupling = 0.0
        for alpha, beta in zip(diagonal, off_diagonal, strict=True):
            if beta <= 0:
                return True
            before, current = current, ((value - alpha) * current - coupling * before) / beta
            coupling = beta
            total += current * current
            if total >= self.threshold:
                return True
        return False


def lanczos(
    apply: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, failure: float, steps: int = _STEPS
) -> Iterator[Bracket]:
    """Ever tighter brackets on the top eigenvalue of a symmetric operator. All hold, but with probability `failure`.

    `starts` are independent Gaussian rows. All must be unlucky for a bracket to fail, so more of them need fewer steps.
    """
    count, width = starts.shape
    # A uniform unit vector is within t of orthogonal to a fixed one with probability below t·√(2·width/π).
    threshold = 2 * width / (math.pi * failure ** (2 / count))
    vectors = starts / np.sqrt(np.vecdot(starts, starts))[:, None]
    previous = vectors
    betas = np.zeros(count)
    runs: list[tuple[list[float], list[float]]] = [([], []) for _ in range(count)]
    for _ in range(steps):
        images = apply(vectors) - betas[:, None] * previous
        alphas = np.vecdot(images, vectors)
        images -= alphas[:, None] * vectors
        betas = np.sqrt(np.vecdot(images, images))
        low = 0.0
        for (diagonal, off_diagonal), alpha, beta in zip(runs, alphas.tolist(), betas.tolist(), strict=True):
            diagonal.append(alpha)
            low = max(low, float(dsterf(diagonal, off_diagonal)[0][-1]) if off_diagonal else alpha)
            off_diagonal.append(beta)
        yield Bracket(runs, threshold, low)
        if betas.min() <= 1e-140:
            return
        previous = vectors
        vectors = images / betas[:, None]


def residual_brackets(
    block: RowOperator, residual_times: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator, trial: int
) -> Iterator[Bracket]:
    """For the norm of what is left of a block, given its product with a few rows. It is a stream's trial-th bound."""
    return lanczos(residual_times, rng.standard_normal((block.lanczos_starts, block.width)), failure_share(trial))
