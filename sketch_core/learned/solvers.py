"""Tall least squares: the choice of a method, and the published iterations with a sketched Hessian.

A sketch sets only the speed. Whether an answer is right is judged by the true gradient, in a way that holds for any
sketch, so one that is blind to part of A cannot pass off a wrong answer as converged.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sketch_core import allowance
from sketch_core.errors import SketchError
from sketch_core.learned.conjugate import Iterate, conjugate_iterates
from sketch_core.learned.hessians import Hessian, factor
from sketch_core.learned.problem import Problem, as_choice, as_positive
from sketch_core.learned.solution import Solution
from sketch_core.linear.embeddings import as_matrix, magnitude
from sketch_core.validation import as_count

SOLVERS = ("auto", "hessian", "preconditioned")
ITERATIONS = 200
TOLERANCE = 1e-9
MAX_ITERATIONS = 1000
# The system is preconditioned, so a few steps do.
_NEWTON_STEPS = 5
# A residual of so many times the first has diverged.
_RUNAWAY = 1e3


def solve(
    a: Any,
    b: Any,
    sketch: Any,
    constraint: str | None = None,
    radius: float | None = None,
    solver: str = "auto",
    step: float | None = None,
    iterations: int = ITERATIONS,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Minimise ‖a·x − b‖ with any sketching matrix. Check the result's `converged`.

    - `a`: (n, d), dense or sparse, with up to 2,000 columns.
    - `b`: (n,) or (n, m).
    - `sketch`: (size, n), dense or sparse. A CountSketch of 20d rows works well.
    - `constraint`, `radius`: keep the "l1" or "nuclear" norm of x within this.
    - `solver`: "auto" is the fastest: conjugate gradients, preconditioned by the sketch. It uses aᵀa instead under a
      constraint, or where that is faster or the sketch is poor. "hessian" is the iterative Hessian sketch of Pilanci
      and Wainwright (2016), and "preconditioned" is Newton's method with no constraint. Both keep to the sketch.
    - `step`: by default, lengths are chosen so that the residual falls. A fixed one gives the published iterations,
      which diverge if the sketch distorts a too much. With it, "auto" means "hessian".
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
    if as_choice(solver, SOLVERS, "solver") == "preconditioned" and problem.ball is not None:
        raise SketchError("preconditioned takes no constraint; use auto or hessian", "solver")
    step = None if step is None else as_positive(step, "step", 1)
    iterations = as_count(iterations, "iterations", 1, MAX_ITERATIONS)
    tolerance = as_positive(tolerance, "tolerance", 1)
    name = min(sketches, key=lambda name: problem.distortion(sketches[name]) if len(sketches) > 1 else 0)

    best_residual = math.inf
    history: list[float] = []
    for iterate in _iterates(problem, sketches[name], solver, step, tolerance):
        allowance.current().go_on()
        history.append(min(1e20, iterate.residual))
        if iterate.converged or history[-1] <= best_residual:
            best, best_residual = iterate.x, history[-1]
        if iterate.converged or history[-1] > _RUNAWAY * history[0] or len(history) > iterations:
            break
    return Solution(
        x=best.reshape(problem.shape) * problem.x_scale,
        converged=iterate.converged,
        # In a ball the iterates cannot run far, and divergence shows as a residual that has climbed again.
        diverged=history[-1] > best_residual + 1e-6 * history[0],
        iterations=len(history) - 1,
        residual=best_residual * problem.b_scale,
        history=np.array(history) * problem.b_scale,
        sketch=name,
        bypassed=iterate.bypassed,
    )


def _iterates(problem: Problem, sketch: Any, solver: str, step: float | None, tolerance: float) -> Iterator[Iterate]:
    if solver != "auto" or step is not None:
        # A trace of the reference turns a direction that the sketch lost into a huge step, which is noticed.
        hessian = factor(np.vstack([problem.sketched(sketch), 1e-4 * problem.reference.root]), problem.units)
        advance = _newton_step if solver == "preconditioned" else _hessian_step
        return _descend(problem, hessian, advance, step, tolerance)
    if problem.ball is None:
        return conjugate_iterates(problem, sketch, tolerance)
    # With the exact Hessian, the small problem in the ball is the whole problem, and one full step solves it.
    return _descend(problem, problem.reference, _hessian_step, 1 if problem.exact else None, tolerance)


def _descend(
    problem: Problem, hessian: Hessian, advance: Callable[..., np.ndarray], step: float | None, tolerance: float
) -> Iterator[Iterate]:
    """x = 0, and then x after each step, without end."""
    bypassed = hessian is problem.reference
    x = np.zeros((problem.shape[0], problem.b.shape[1]))
    while True:
        errors, descent = problem.errors_and_descent(x)
        residuals = np.linalg.norm(errors, axis=0)
        # The published iterations go on to the tolerance, even one that rounding puts out of reach.
        slack = float(np.linalg.norm(problem.rounding(hessian, x, residuals))) if bypassed else 0
        yield Iterate(x, float(np.linalg.norm(residuals)), problem.is_solved(x, descent, tolerance, slack), bypassed)
        x = x + advance(problem, hessian, x, descent, step)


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
        return hessian.inverse_root.T @ problem.products(hessian.inverse_root @ z)[1]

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
