"""Least squares on f(A): Algorithm 4 of Liang et al., with the sample's bias taken out.

The paper solves with an estimate of S·f(A) for a sketch S. The noise of an estimated matrix adds to the diagonal of
its Gram matrix and so pulls the solution toward zero; the sample also tells how much, and that is subtracted here.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr

from sketch_core import allowance
from sketch_core.errors import LimitError
from sketch_core.linalg import descending_eigh
from sketch_core.results import Regression
from sketch_core.transformed.estimates.transformed_cells import TransformedCells, require_representable
from sketch_core.validation import require_affordable

# The normal equations then take 128 MiB. An exact sketch that is wider is solved by LSMR.
MAX_COLUMNS = 4096
# The Gram matrix, its eigenvectors, its inverse, and the products that give the variances.
_NORMAL_COPIES = 7
_ITERATIONS = 2000
_LSMR_OUT_OF_ITERATIONS = 7


def regress(cells: TransformedCells, b: np.ndarray, ridge: float, sketch_size: int | None, seed: int) -> Regression:
    """argmin ‖f(A)x − b‖² + ridge·‖x‖², on `sketch_size` combinations of the rows if that is given."""
    width = cells.shape[1]
    unit = float(np.abs(b).max()) or 1.0
    b = b / unit
    damping = min(math.sqrt(ridge) / cells.unit, 1e150)
    matrix = sp.csr_array(cells.matrix(cells.values * cells.weights))
    noise = sp.csr_array(cells.matrix(cells.variances))
    exact = cells.exact and sketch_size is None
    if width > MAX_COLUMNS:
        if not exact:
            raise LimitError(f"a sampled matrix may have at most {MAX_COLUMNS} columns, not {width}", "solve")
        x, stop, *_ = lsmr(_interruptible(matrix), b, damping, atol=1e-13, btol=1e-13, conlim=1e14, maxiter=_ITERATIONS)
        if stop == _LSMR_OUT_OF_ITERATIONS:
            raise LimitError(f"did not converge in {_ITERATIONS} iterations; give a larger one", "ridge")
        variance = np.zeros(width)
    else:
        require_affordable(width**2, "solve", _NORMAL_COPIES)
        x, variance = _solve_normal_equations(matrix, noise, b, damping**2, sketch_size, seed)
    residual = math.sqrt(max(float(((matrix @ x - b) ** 2).sum() - (noise @ x**2).sum()), 0))
    with np.errstate(over="ignore", invalid="ignore"):
        x, stderr = (require_representable(part * unit / cells.unit) for part in (x, np.sqrt(variance)))
    return Regression(x, stderr=stderr, residual=residual * unit, exact=exact)


def _interruptible(matrix: sp.csr_array) -> LinearOperator:
    def times(vector: np.ndarray) -> np.ndarray:
        allowance.current().go_on()
        return matrix @ vector

    return LinearOperator(matrix.shape, times, matrix.T.dot, dtype=np.float64)


def _solve_normal_equations(
    matrix: sp.csr_array, noise: sp.csr_array, b: np.ndarray, ridge: float, sketch_size: int | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and the variance that sampling and sketching give each coefficient, to first order."""
    height = len(b)
    rows = matrix
    target = b
    if sketch_size is not None:
        rng = np.random.default_rng(seed)
        places = rng.integers(sketch_size, size=height), np.arange(height)
        count_sketch = sp.csr_array((rng.choice([-1.0, 1.0], height), places), (sketch_size, height))
        rows, target = count_sketch @ matrix, count_sketch @ b
    bias = noise.sum(axis=0)
    values, vectors = descending_eigh((rows.T @ rows).toarray() - np.diag(bias))
    # The inverse of a matrix with noise s is too large by about s²/λ³; λ / (λ² + s²) takes that out, and stays bounded.
    squares = matrix.power(2)
    values = values + ridge
    jitter = (noise.T @ squares.sum(axis=1) + (squares - noise).T @ noise.sum(axis=1)) @ vectors**2
    known = values > values.max() * 1e-15 * len(values)
    damping = np.maximum(jitter[known], 0) / values[known]
    vectors = vectors[:, known]
    values = values[known] + damping
    inverse = (vectors / values) @ vectors.T
    x = inverse @ (rows.T @ target)
    if not bias.any():  # one step of iterative refinement
        x += inverse @ (rows.T @ (target - rows @ x) - ridge * x)
    errors = b - matrix @ x
    spread = noise @ x**2 + (errors @ errors / sketch_size if sketch_size else 0)
    middle = (matrix.T @ (sp.diags_array(spread) @ matrix)).toarray() + np.diag(noise.T @ errors**2)
    # Where the noise rivals the signal, that correction is itself in doubt.
    doubt = vectors @ (damping / (values - damping) * (vectors.T @ x))
    return x, np.maximum(((inverse @ middle) * inverse).sum(axis=1), 0) + doubt**2
