"""Some leading eigenvectors of a large Gram matrix, and all its eigenvalues, from one reduction to tridiagonal form.

LAPACK's own drivers give either all the vectors, or only the values of those that are asked for. All products are
SciPy's: NumPy has its own BLAS, and the idle threads of one slow the other.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs
from scipy.linalg.blas import dgemm, dsymm
from scipy.linalg.lapack import dtpttr

# LAPACK works on blocks of up to so many columns, given room for that.
_BLOCK = 64
# Divide and conquer finds all the tridiagonal matrix's vectors in the time that others take for one in so many.
_ALL_VECTORS_SHARE = 12


def leading_eigenpairs(triangle: np.ndarray, count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues and their vectors, as columns; and all the eigenvalues. Both lists descend.

    The `triangle` is the matrix's lower one, row by row. The reduction works in `dtype`. After float32, a Rayleigh-Ritz
    step gives the leading values float64's digits.
    """
    width = math.isqrt(2 * len(triangle))
    unpack, reduce, rotate = get_lapack_funcs(("tpttr", "sytrd", "ormqr"), dtype=dtype)
    # Read backward, it is the lower triangle by columns, with the coordinates reversed. That saves a transposition.
    matrix = unpack(width, triangle[::-1].astype(dtype), uplo="L")[0]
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
        every, vectors = np.linalg.eigh(dtpttr(width, triangle)[0], "U")
        return every[::-1][:count], vectors[:, ::-1][:, :count], np.maximum(every[::-1], 0)
    every = np.maximum(every[::-1], 0).astype(np.float64)
    vectors = vectors[:, ::-1][:, :count].astype(dtype)
    vectors[1:] = rotate("L", "N", reflectors[1:, :-1], scales, vectors[1:], _BLOCK * (count + _BLOCK + 2))[0]
    vectors = vectors[::-1]
    if dtype == np.float64:
        return every[:count], vectors, every
    vectors = np.asfortranarray(vectors, np.float64)
    images = dsymm(1.0, dtpttr(width, triangle)[0], vectors)
    values, rotation = eigh(*(dgemm(1.0, vectors, right, trans_a=True) for right in (images, vectors)))
    return values[::-1], dgemm(1.0, vectors, rotation[:, ::-1]), every
