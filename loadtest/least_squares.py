"""The least-squares solvers beside NumPy, scikit-learn and the normal equations, in time and in error.

python -m loadtest.least_squares [--rows N] [--columns D]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.linear_model import Lasso

from loadtest.inputs import print_table, timed
from sketch_core.learned import solve
from sketch_core.linear import count_sketch

Jobs = dict[str, Callable[[], np.ndarray]]
TARGETS = 5


def matrix(height: int, width: int, condition: float) -> np.ndarray:
    """Its weak directions are mixed into all columns, so that no scaling of them helps."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((width, width)))[0]
    return rng.standard_normal((height, width)) @ (np.geomspace(1, 1 / condition, width)[:, None] * turn)


def ours(a: np.ndarray, b: np.ndarray, rows_per_column: int = 20, **options: Any) -> np.ndarray:
    return solve(a, b, count_sketch(rows_per_column * a.shape[1], len(a)), **options).x


def normal_equations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(a.T @ a), a.T @ b)
    except np.linalg.LinAlgError:
        return np.full(a.shape[1], np.nan)


def compared(case: str, jobs: Jobs, exact: np.ndarray | None = None) -> Iterator[list[Any]]:
    """The first job is the peer. Its answer counts as exact if none is given."""
    peer_time = 0.0
    for name, job in jobs.items():
        seconds, x = timed(job, 2)
        peer_time = peer_time or seconds
        exact = x if exact is None else exact
        error = np.linalg.norm(x - exact) / np.linalg.norm(exact)
        yield [case, name, seconds, f"{peer_time / seconds:.2g}×", "fails" if np.isnan(error) else f"{error:.0e}"]


def free(height: int, width: int) -> Iterator[list[Any]]:
    rng = np.random.default_rng(1)
    for condition, noise in (1e4, 1e-4), (1e4, 1), (1e9, 1e-9):
        a = matrix(height, width, condition)
        b = a @ rng.standard_normal(width) + noise * rng.standard_normal(height)
        jobs: Jobs = {
            "numpy.linalg.lstsq": partial(lambda a, b: np.linalg.lstsq(a, b)[0], a, b),
            "normal equations": partial(normal_equations, a, b),
            "auto": partial(ours, a, b),
            "auto, sketch of 2d rows": partial(ours, a, b, 2),
            "hessian": partial(ours, a, b, solver="hessian"),
        }
        yield from compared(f"condition {condition:.0e}, noise {noise:g}", jobs)


def lasso(height: int, width: int) -> Iterator[list[Any]]:
    def fitted(a: np.ndarray, b: np.ndarray, alpha: float, precompute: bool, tolerance: float = 1e-9) -> np.ndarray:
        model = Lasso(alpha, fit_intercept=False, precompute=precompute, tol=tolerance, max_iter=100_000)
        return model.fit(a, b).coef_

    rng = np.random.default_rng(2)
    for condition, share in (1, 0.1), (10, 0.8):
        a = matrix(height, width, condition)
        b = a @ (rng.standard_normal(width) * (rng.random(width) < share)) + rng.standard_normal(height)
        alpha = 0.01 * np.abs(a.T @ b).max() / height
        exact = fitted(a, b, alpha, True, 1e-13)
        # The ball is the one in which the penalised solution lies, and both stop at a duality gap of 1e-9·‖b‖².
        ball: dict[str, Any] = {"constraint": "l1", "radius": np.abs(exact).sum()}
        jobs: Jobs = {
            "Lasso(precompute=True)": partial(fitted, a, b, alpha, True),
            "Lasso": partial(fitted, a, b, alpha, False),
            "auto": partial(ours, a, b, **ball),
            "hessian": partial(ours, a, b, solver="hessian", **ball),
        }
        yield from compared(f"condition {condition}, {np.count_nonzero(exact)} non-zero", jobs, exact)


def nuclear(height: int, width: int) -> Iterator[list[Any]]:
    def thresholded() -> np.ndarray:
        """Proximal gradient steps on the normal equations, until x stands still."""
        gram, moments = a.T @ a, a.T @ b
        step = 1 / np.linalg.eigvalsh(gram)[-1]
        penalty = 0.1 * np.linalg.norm(moments, 2)
        x = np.zeros_like(moments)
        for _ in range(10_000):
            left, values, right = np.linalg.svd(x + step * (moments - gram @ x), full_matrices=False)
            x, previous = left * np.maximum(values - step * penalty, 0) @ right, x
            if np.linalg.norm(x - previous) <= 1e-13 * np.linalg.norm(x):
                break
        return x

    rng = np.random.default_rng(3)
    a = matrix(height, width, 10)
    b = a @ rng.standard_normal((width, 2)) @ rng.standard_normal((2, TARGETS)) + rng.standard_normal((height, TARGETS))
    ball: dict[str, Any] = {"constraint": "nuclear", "radius": np.linalg.norm(thresholded(), "nuc")}
    jobs: Jobs = {
        "proximal gradient on AᵀA": thresholded,
        "auto": partial(ours, a, b, **ball),
        "hessian": partial(ours, a, b, solver="hessian", **ball),
    }
    return compared(f"condition 10, {TARGETS} targets", jobs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=500, help="at most 500")
    options = parser.parse_args()
    headings = "case", "method", "seconds", "speed beside the first", "relative error of x"
    for title, table in ("Least squares", free), ("LASSO", lasso), ("Nuclear ball", nuclear):
        print_table(f"{title}, {options.rows:,} × {options.columns}", headings, table(options.rows, options.columns))


if __name__ == "__main__":
    main()
