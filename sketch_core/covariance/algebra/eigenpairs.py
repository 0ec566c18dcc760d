"""Some leading eigenvectors of a large Gram matrix, and all its eigenvalues, from one reduction to tridiagonal form.

LAPACK's own drivers give either all the vectors, or only the values of those that are asked for.
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs

from sketch_core.linalg import descending_eigh

# LAPACK works on blocks of up to so many columns, given room for that.
_BLOCK = 64
# Divide and conquer finds all the tridiagonal matrix's vectors in the time that others take for one in so many.
_ALL_VECTORS_SHARE = 12


def leading_eigenpairs(gram: np.ndarray, count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues and their vectors, as columns; and all the eigenvalues. Both lists descend.

    The reduction works in `dtype`. After float32, a Rayleigh-Ritz step gives the leading values float64's digits.
    """
    width = len(gram)
    matrix = gram.astype(dtype).T  # symmetric, and so in the order that LAPACK wants
    reduce, rotate = get_lapack_funcs(("sytrd", "ormqr"), (matrix,))
    reflectors, diagonal, off_diagonal, scales, _ = reduce(matrix, lower=True, lwork=_BLOCK * width, overwrite_a=True)
    try:
        if _ALL_VECTORS_SHARE * count >= width:
            every, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stevd")
        else:
            tridiagonal = diagonal.astype(np.float64), off_diagonal.astype(np.float64)
            every = eigvalsh_tridiagonal(*tridiagonal, lapack_driver="sterf")
            chosen = width - count, width - 1
            vectors = eigh_tridiagonal(*tridiagonal, select="i", select_range=chosen, lapack_driver="stemr")[1]
    except np.linalg.LinAlgError:  # it fails on rare clusters of eigenvalues
        every, vectors = np.linalg.eigh(gram)
        return every[::-1][:count], vectors[:, ::-1][:, :count], np.maximum(every[::-1], 0)
    every = np.maximum(every[::-1], 0).astype(np.float64)
    vectors = vectors[:, ::-1][:, :count].astype(dtype)
    vectors[1:] = rotate("L", "N", reflectors[1:, :-1], scales, vectors[1:], _BLOCK * (count + _BLOCK + 2))[0]
    if dtype == np.float64:
        return every[:count], vectors, every
    vectors = vectors.astype(np.float64)
    vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
    values, rotation = descending_eigh(vectors.T @ (gram @ vectors))
    return values, vectors @ rotation, every
