"""Least squares with a sketched Hessian: the iterative Hessian sketch, and Newton's method with a preconditioner.

A sketch sets only the speed. Whether an answer is right is judged by the true gradient, measured with a separate,
generous random sketch T, so a sketch that is blind to part of A cannot pass off a wrong answer as converged.
"""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sketch_core import allowance
from sketch_core.errors import LimitError, SketchError, quoted
from sketch_core.learned.constraints import BALLS, Ball
from sketch_core.learned.solution import Solution
from sketch_core.linalg import numerical_rank, thin_svd
from sketch_core.linear.embeddings import as_matrix, dense, magnitude, sparse_jl_sketch
from sketch_core.validation import Rows, as_count, as_floats, require_affordable

SOLVERS = ("hessian", "preconditioned")
ITERATIONS = 200
TOLERANCE = 1e-9
# These limits bound one call's time: it takes SVDs of the sketched matrix, and a ball a solve for each step.
MAX_ITERATIONS = 1000
MAX_COLUMNS = 2000
MAX_CONSTRAINED_COLUMNS = 500
MAX_CONSTRAINED_UNKNOWNS = 2500
# The system is preconditioned, so a few steps do.
_NEWTON_STEPS = 5
# A residual of so many times the first has diverged.
_RUNAWAY = 1e3


def as_choice(value: Any, choices: Collection[str], place: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SketchError(f"must be one of {', '.join(choices)}, not {quoted(value)}", place)
    return value


def _as_positive(value: Any, place: str, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value <= 0 or not value <= high:
        raise SketchError(f"must be a number above 0 and at most {high:g}, not {quoted(value)}", place)
    return float(value)


class Hessian:
    """(SA)ᵀSA as ``root.T @ root``, and its pseudo-inverse as ``inverse_root @ inverse_root.T``."""

    def __init__(self, sketched: np.ndarray) -> None:
        # Columns in tiny units must not be mistaken for rounding.
        units = np.abs(sketched).max(axis=0)
        units[units < 1e-150] = 1
        _, values, right = thin_svd(sketched / units)
        rank = numerical_rank(values, 4 * max(sketched.shape))
        self.root = values[:rank, None] * right[:rank] * units
        self.inverse_root = (right[:rank] / units).T / values[:rank]


class Problem:
    """min ‖Ax − b‖ over a ball or over everything, checked, and scaled so that A and b are near 1."""

    def __init__(self, a: Any, b: Any, height: int, constraint: Any, radius: Any) -> None:
        a = as_matrix(a, "a", height)
        b = as_floats(dense(b), "b")
        width = a.shape[1]
        if b.ndim not in (1, 2) or len(b) != height or not b.size:
            raise SketchError(f"must have the shape ({height},) or ({height}, m), not {b.shape}", "b")
        if width > MAX_COLUMNS:
            raise LimitError(f"has {width:,} columns, past the solvers' limit of {MAX_COLUMNS:,}", "a")
        self.shape = (width, *b.shape[1:])
        require_affordable(math.prod(self.shape), "b")
        a_scale = magnitude(a)
        self.b_scale = magnitude(b)
        self.x_scale = self.b_scale / a_scale
        if not 1e-280 < self.x_scale < 1e280 or self.b_scale > 1e280:
            raise SketchError("is too large, or too far from a in scale; rescale the data", "b")
        self.a: Rows = a / a_scale
        self.b = b.reshape(height, -1) / self.b_scale
        self.ball = self._ball(constraint, radius)
        rows = 20 * width + 200
        self._reference = dense(self.a if height <= rows else sparse_jl_sketch(rows, height, 101, 8) @ self.a)
        self._inverse_root = Hessian(self._reference).inverse_root

    def _ball(self, constraint: Any, radius: Any) -> Ball | None:
        if constraint is None:
            if radius is not None:
                raise SketchError("goes with a constraint: give both or neither", "radius")
            return None
        ball = BALLS[as_choice(constraint, BALLS, "constraint")]
        if radius is None:
            raise SketchError(f"is required by the constraint {constraint}", "radius")
        if constraint == "l1" and self.b.shape[1] > 1:
            raise SketchError(f"must be one column under the constraint l1, not {self.b.shape[1]}", "b")
        if self.shape[0] > MAX_CONSTRAINED_COLUMNS or math.prod(self.shape) > MAX_CONSTRAINED_UNKNOWNS:
            most = f"{MAX_CONSTRAINED_COLUMNS} rows and {MAX_CONSTRAINED_UNKNOWNS:,} values"
            raise LimitError(f"takes an x of at most {most}, not one of shape {self.shape}", "constraint")
        return ball(min(_as_positive(radius, "radius", 1e300) / self.x_scale, 1e100))

    def sketched(self, sketch: Any) -> np.ndarray:
        require_affordable(sketch.shape[0] * self.shape[0], "a")
        return dense(sketch @ self.a)

    def distortion(self, sketched: np.ndarray) -> float:
        """Z₂/Z₁ of Li et al., Algorithm 6: about the factor by which one iteration multiplies the error."""
        values = np.linalg.svd(sketched @ self._inverse_root, compute_uv=False)
        if len(values) < self._inverse_root.shape[1] or values.min(initial=1) < 1e-8:
            return math.inf
        return float(np.abs(values**2 - 1).max(initial=0) / values.min(initial=1) ** 2)

    def hessian(self, sketched: np.ndarray) -> Hessian:
        # A trace of T turns a direction that the sketch lost into a huge step, which is noticed, instead of none.
        return Hessian(np.vstack([sketched, 1e-4 * self._reference]))

    def is_solved(self, x: np.ndarray, descent: np.ndarray, tolerance: float) -> bool:
        """Whether ‖A(x − x*)‖ ≤ tolerance·‖b‖ or, in a ball, the duality gap is at most tolerance·‖b‖²."""
        length = np.linalg.norm(self.b)
        if np.linalg.norm(self._inverse_root.T @ descent) <= tolerance * length:
            return True
        if self.ball is None:
            return False
        return bool(self.ball.radius * self.ball.dual_norm(descent) - np.vdot(descent, x) <= tolerance * length**2)


def solve(
    a: Any,
    b: Any,
    sketch: Any,
    constraint: str | None = None,
    radius: float | None = None,
    solver: str = "hessian",
    step: float | None = None,
    iterations: int = ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Minimise ‖a·x − b‖ with any sketching matrix. Check the result's `converged`.

    - `a`: (n, d), dense or sparse, with up to 2,000 columns.
    - `b`: (n,) or (n, m).
    - `sketch`: (size, n), dense or sparse.
    - `constraint`, `radius`: keep the "l1" or "nuclear" norm of x within this.
    - `solver`: "hessian", the iterative Hessian sketch of Pilanci and Wainwright (2016); or "preconditioned", Newton's
      method with no constraint.
    - `step`: by default, lengths are chosen so that the residual falls. A fixed one gives the published iterations,
      which diverge if the sketch distorts a too much.
    - `iterations`, `tolerance`: stop after so many, or once ‖a·(x − x*)‖ is about tolerance·‖b‖.

    Raises `SketchError` for bad input.

    >>> from sketch_core.linear import gaussian_sketch
    >>> a = np.random.default_rng(0).normal(size=(500, 2))
    >>> solve(a, a @ [3, -1], gaussian_sketch(30, 500)).x.round(6)
    array([ 3., -1.])
    """
    sketch = as_matrix(sketch, "sketch")
    if magnitude(sketch) > 1e100:
        raise SketchError("holds values past 1e100; scale it down", "sketch")
    problem = Problem(a, b, sketch.shape[1], constraint, radius)
    return solve_with_best(problem, {"given": sketch}, solver, step, iterations, tolerance)


def solve_with_best(
    problem: Problem, sketches: Mapping[str, Any], solver: Any, step: Any, iterations: Any, tolerance: Any
) -> Solution:
    """Iterate with the sketch that distorts A least."""
    advance = _hessian_step if as_choice(solver, SOLVERS, "solver") == "hessian" else _newton_step
    if advance is _newton_step and problem.ball is not None:
        raise SketchError("preconditioned takes no constraint; use hessian", "solver")
    step = None if step is None else _as_positive(step, "step", 1)
    iterations = as_count(iterations, "iterations", 1, MAX_ITERATIONS)
    tolerance = _as_positive(tolerance, "tolerance", 1)
    sketched = {name: problem.sketched(sketch) for name, sketch in sketches.items()}
    name = min(sketched, key=lambda name: problem.distortion(sketched[name]))
    hessian = problem.hessian(sketched[name])

    best = x = np.zeros((problem.shape[0], problem.b.shape[1]))
    history: list[float] = []
    for done in range(iterations + 1):
        allowance.current().go_on()
        errors = problem.b - problem.a @ x
        history.append(min(1e20, float(np.linalg.norm(errors))))
        if history[-1] > _RUNAWAY * history[0]:
            converged = False
            break
        descent = problem.a.T @ errors
        converged = problem.is_solved(x, descent, tolerance)
        if converged or history[-1] == min(history):
            best = x
            residual = history[-1]
        if converged or done == iterations:
            break
        x = x + advance(problem, hessian, x, descent, step)
    # In a ball the iterates cannot run far, and divergence shows as a residual that has climbed again.
    diverged = not converged and history[-1] > residual + 1e-6 * history[0]
    x = best.reshape(problem.shape) * problem.x_scale
    scale = problem.b_scale
    return Solution(x, converged, diverged, done, residual * scale, np.array(history) * scale, name)


def _hessian_step(
    problem: Problem, hessian: Hessian, x: np.ndarray, descent: np.ndarray, step: float | None
) -> np.ndarray:
    """Towards the minimiser of ½‖SA·move‖² − ⟨descent, move⟩ (Pilanci and Wainwright, 2016)."""
    gradient = hessian.inverse_root.T @ descent
    move = hessian.inverse_root @ gradient
    ball = problem.ball
    longest = math.inf
    if ball is not None:
        longest = 1
        if ball.norm(x + move) > ball.radius:
            move = ball.nearest(hessian.root, hessian.root @ x + gradient, x) - x
    if step is None:
        # The exact line search where there is no ball, and never past it where there is one.
        actual = np.linalg.norm(problem.a @ move)
        step = min(longest, float(np.linalg.norm(hessian.root @ move) / actual) ** 2) if actual else 0
    return step * move


def _newton_step(
    problem: Problem, hessian: Hessian, x: np.ndarray, descent: np.ndarray, step: float | None
) -> np.ndarray:
    """A few steps on the Newton system (AR)ᵀAR·z = Rᵀ·descent, where SAR is orthonormal (Li et al., B.3)."""

    def hessian_times(z: np.ndarray) -> np.ndarray:
        return hessian.inverse_root.T @ (problem.a.T @ (problem.a @ (hessian.inverse_root @ z)))

    direction = residual = hessian.inverse_root.T @ descent
    z = np.zeros_like(residual)
    initial_norm = np.vdot(residual, residual)
    for _ in range(_NEWTON_STEPS):
        left = np.vdot(residual, residual)
        if not 1e-28 * initial_norm < left < 1e12 * initial_norm:
            break
        if step is not None:
            direction = hessian_times(residual)
        product = hessian_times(direction)
        # Gradient descent with a fixed step, else conjugate gradients.
        length = left / np.vdot(direction, product) if step is None else step
        z = z + length * direction
        residual = residual - length * product
        direction = residual + np.vdot(residual, residual) / left * direction
    return hessian.inverse_root @ z
