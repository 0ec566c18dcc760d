"""Random sketching matrices, each with E[SᵀS] = I, and the checks for a matrix at hand."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError
from sketch_core.validation import Rows, as_count, as_numbers, as_rows

Seed = int | np.random.Generator


def bucket_matrix(buckets: np.ndarray, values: np.ndarray, size: int) -> sp.csc_array:
    """The matrix whose column i holds `values[i]` in row `buckets[i]`."""
    return sp.csc_array((values, buckets, np.arange(len(buckets) + 1)), shape=(size, len(buckets)), copy=True)


def random_buckets(size: int, height: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return rng.integers(0, size, height), rng.choice([-1.0, 1.0], height)


def count_sketch(size: int, height: int, seed: Seed = 0) -> sp.csc_array:
    """A sparse `size` × `height` matrix with one random sign in each column. `seed` is a number or a generator.

    >>> count_sketch(2, 5).nnz
    5
    """
    return sparse_jl_sketch(size, height, seed, nonzeros=1)


def sparse_jl_sketch(size: int, height: int, seed: Seed = 0, nonzeros: int = 4) -> sp.csc_array:
    """A sparse `size` × `height` matrix: `nonzeros` CountSketches, one above the other, drawn from `seed`.

    >>> sparse_jl_sketch(8, 5).nnz
    20
    """
    size = as_count(size, "size")
    height = as_count(height, "height")
    rng = np.random.default_rng(seed)
    layers = min(as_count(nonzeros, "nonzeros"), size)
    sizes = np.diff(np.arange(layers + 1) * size // layers)
    return sp.vstack([bucket_matrix(*random_buckets(n, height, rng), n) for n in sizes], "csc") / math.sqrt(layers)


def gaussian_sketch(size: int, height: int, seed: Seed = 0) -> np.ndarray:
    """A dense `size` × `height` matrix of normal numbers with the variance 1 / size, drawn from `seed`.

    >>> gaussian_sketch(2, 5).shape
    (2, 5)
    """
    shape = as_count(size, "size"), as_count(height, "height")
    return np.random.default_rng(seed).standard_normal(shape) / math.sqrt(size)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def as_matrix(matrix: Any, place: str, height: int | None = None) -> Rows:
    """A finite float64 matrix, dense or CSR, that is not empty. It may share memory with `matrix`."""
    if not sp.issparse(matrix):
        matrix = as_numbers(matrix, place)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise SketchError(f"must be a matrix with rows and columns, not an array of shape {matrix.shape}", place)
    if height is not None and matrix.shape[0] != height:
        raise SketchError(f"must have {height} rows to fit the sketching matrix, not {matrix.shape[0]}", place)
    return as_rows(matrix, matrix.shape[1], place)


def magnitude(matrix: Any) -> float:
    """A power of two near the largest entry. Dividing by it is exact, and keeps squares from overflowing."""
    largest = max(float(matrix.max()), -float(matrix.min()))
    return math.ldexp(1.0, max(math.frexp(largest)[1] - 1, -1000))
