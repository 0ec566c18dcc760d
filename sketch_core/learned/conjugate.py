"""Least squares by conjugate gradients on AᵀA, with the cheapest preconditioner that is good enough.

The recurrence drifts from the true gradient if A is badly conditioned. So an answer counts only once the true gradient
confirms it, and otherwise the iteration restarts from there. That refinement makes it about as accurate as QR.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.learned.hessians import Hessian, factor, factor_gram, gram_terms
from sketch_core.learned.problem import Problem, column_lengths
from sketch_core.linalg import reciprocals
from sketch_core.linear.embeddings import magnitude

# Measured: an iteration takes about as long for each entry of A as so many terms of a Gram matrix.
_DENSE_PASS_TERMS = 35
_SPARSE_PASS_TERMS = 100
# So many columns of b share the time of reading A.
_COLUMNS_IN_A_PASS = 4
# SciPy copies a column-major A before it sketches it, which takes as long as so many iterations.
_TRANSPOSING_PASSES = 12
# A sketch of 4d rows needs some 30 iterations. One that needs more than this is left.
_PATIENCE = 50
# The mean of ‖Az‖² / ‖SAz‖² is 4/3 for a good sketch of 4d rows.
_MOST_UNDERSTATED = 4
# A small ‖A(x − x*)‖ can hide a wrong x, so its relative error must also be within so many tolerances.
_X_TOLERANCES = 1e3
# What rounding really leaves lies between these multiples of its estimate, by the order of the rows.
_LEAST_ROUNDING = 0.1
_MOST_ROUNDING = 1e3
# b's largest value is near 1. The squares of a distance below this underflow.
_NEGLIGIBLE = 1e-140


class Iterate(NamedTuple):
    x: np.ndarray
    residual: float
    converged: bool
    bypassed: bool


class Preconditioner(NamedTuple):
    """A Hessian BᵀB with ‖Bz‖ ≤ `gain`·‖Az‖ for every z, which turns a gradient into a bound on the error.

    `guess` is a first direction. It is None unless B is the caller's sketch of A.
    """

    hessian: Hessian
    gain: float = 1
    guess: np.ndarray | None = None


def conjugate_iterates(problem: Problem, sketch: Any, tolerance: float) -> Iterator[Iterate]:
    """x = 0, and then x after each iteration, without end."""
    x = np.zeros((problem.shape[0], problem.b.shape[1]))
    if _is_worth_trying(problem, sketch, tolerance) and (sketched := _from_sketch(problem, sketch)):
        for iterate in itertools.islice(_iterates(problem, sketched, x, tolerance), _PATIENCE + 1):
            yield iterate
        # The first iterate of a restart would repeat the last.
        yield from itertools.islice(
            _iterates(problem, Preconditioner(problem.reference), iterate.x, tolerance), 1, None
        )
    else:
        yield from _iterates(problem, Preconditioner(problem.reference), x, tolerance)


def _is_worth_trying(problem: Problem, sketch: Any, tolerance: float) -> bool:
    """Whether the sketch promises an answer sooner than the reference does."""
    if problem.is_small:
        return True
    size, height = sketch.shape
    width, columns = problem.shape[0], problem.b.shape[1]
    if size <= width:
        return False
    # Each iteration multiplies the error by about √(d / size).
    iterations = 2 * math.log(tolerance) / math.log(width / size)
    sketching = sketch.size / height
    if iterations + sketching > _PATIENCE:
        return False
    passes = sketching + iterations * max(1, columns / _COLUMNS_IN_A_PASS)
    if sp.issparse(problem.a):
        terms = passes * _SPARSE_PASS_TERMS * problem.a.size
    else:
        terms = (passes + (0 if problem.is_row_major else _TRANSPOSING_PASSES)) * _DENSE_PASS_TERMS * problem.a.size
    if terms + size * width**2 < gram_terms(problem.a):
        return True
    # AᵀA is faster, if it will do. A few rows mostly show that it will not, and save the time of finding out.
    sample = problem.a[:: max(height // (2 * width), 1)]
    return not (factor_gram(sample, problem.units) and problem.exact)


def _from_sketch(problem: Problem, sketch: Any) -> Preconditioner | None:
    """None if the sketch has lost part of A."""
    sketch = sketch / magnitude(sketch)
    column_length = math.sqrt((sketch * sketch).sum() / sketch.shape[1])
    if not column_length:
        return None
    sketch = sketch / column_length
    sketched = problem.sketched(sketch)
    hessian = factor(sketched, problem.units)
    if np.square(problem.products(hessian.probes())[0]).sum(axis=0).mean() > _MOST_UNDERSTATED:
        return None
    # ‖S‖₂² ≤ ‖S‖₁·‖S‖∞, whatever S is.
    gain = math.sqrt(abs(sketch).sum(axis=0).max() * abs(sketch).sum(axis=1).max())
    # The solution of the sketched problem, which saves the more iterations the better A fits b.
    guess = hessian.inverse_root @ (hessian.inverse_root.T @ (sketched.T @ (sketch @ problem.b)))
    return Preconditioner(hessian, gain, guess)


def _iterates(problem: Problem, preconditioner: Preconditioner, x: np.ndarray, tolerance: float) -> Iterator[Iterate]:
    """`x`, and then x after each iteration. Each column has its own recurrence, and rests once it is solved."""
    hessian, gain, guess = preconditioner
    bypassed = guess is None
    allowed = tolerance * column_lengths(problem.b) / gain

    def assess(x: np.ndarray, errors: np.ndarray, descent: np.ndarray) -> tuple[np.ndarray, ...]:
        """The preconditioned step, about ‖A(x − x*)‖, rounding's part in that, and which columns are solved."""
        whitened = hessian.inverse_root.T @ descent
        step = hessian.inverse_root @ whitened
        distance = column_lengths(whitened)
        rounding = problem.rounding(hessian, x, column_lengths(errors))
        is_near = (distance <= allowed) & (column_lengths(step) <= _X_TOLERANCES * tolerance * column_lengths(x))
        return step, distance, rounding, is_near | (distance <= _LEAST_ROUNDING * rounding + _NEGLIGIBLE)

    solved = np.zeros(x.shape[1], bool)
    last_distance = np.full(x.shape[1], np.inf)
    while True:
        errors, descent = problem.errors_and_descent(x)
        direction, distance, rounding, resting = assess(x, errors, descent)
        has_stalled = (distance > last_distance / 2) & (distance <= _MOST_ROUNDING * rounding)
        solved = resting = solved | resting | has_stalled
        last_distance = distance
        yield Iterate(x, float(np.linalg.norm(errors)), bool(solved.all()), bypassed)
        if guess is not None:
            # The guess is no gradient, so the next direction must not build on it.
            direction, distance, guess = guess, np.zeros_like(distance), None
        while True:
            direction = direction * ~resting
            image, curvature = problem.products(direction)
            length = np.vecdot(descent.T, direction.T) * reciprocals(column_lengths(image) ** 2)
            x = x + length * direction
            errors = errors - length * image
            descent = descent - length * curvature
            previous = distance
            step, distance, _, seems_solved = assess(x, errors, descent)
            resting = resting | seems_solved
            if resting.all():
                break
            yield Iterate(x, float(np.linalg.norm(errors)), False, bypassed)
            direction = step + (distance * reciprocals(previous)) ** 2 * direction
