"""The leading eigenvectors of a Gram matrix that is known only by its products, a block of vectors at a time.

SciPy's `eigsh` takes one vector at a time, and would unpack all the cells for each. This is block Lanczos with full
reorthogonalisation and thick restarts.
"""

from collections.abc import Callable

import numpy as np

from sketch_core.linalg import EPSILON, descending_eigh
from sketch_core.transformed.kernels import LANES

# The basis holds so many times the wanted vectors, and a few blocks. Fewer would need many more restarts.
_BASIS_PER_VECTOR = 3
_SPARE_BLOCKS = 5
# A wider block needs fewer passes over the cells, but more vectors in all.
_VECTORS_PER_PANEL = 32
_MOST_PANELS = 8
# Only a spectrum with no gaps at all takes so many steps, and any of its leading vectors are then as good as the best.
_MOST_STEPS = 300
_EQUAL = 1e-7


def leading_vectors(gram_times: Callable[[np.ndarray], np.ndarray], size: int, k: int, tolerance: float) -> np.ndarray:
    """(size, k) orthonormal columns, each with a residual of at most `tolerance` times its eigenvalue."""
    block = LANES * (1 + min(k // _VECTORS_PER_PANEL, _MOST_PANELS - 1))
    while True:
        values, vectors = _lanczos(gram_times, size, k, tolerance, block)
        # A block finds no more copies of a repeated eigenvalue than it has vectors.
        is_repeated = values[block - 1 :] >= (1 - _EQUAL) * values[: max(k - block + 1, 0)]
        if not (is_repeated & (values[block - 1 :] > (1 + _EQUAL) * values[-1])).any():
            return vectors
        block *= 2


def _lanczos(
    gram_times: Callable[[np.ndarray], np.ndarray], size: int, k: int, tolerance: float, block: int
) -> tuple[np.ndarray, np.ndarray]:
    most = _BASIS_PER_VECTOR * k + _SPARE_BLOCKS * block
    if size <= most + block:
        columns = [gram_times(np.eye(size, min(block, size - at), -at)) for at in range(0, size, block)]
        return descending_eigh(np.hstack(columns), k)

    rng = np.random.default_rng(0)
    basis = np.empty((most, size))
    projected = np.zeros((most, most))
    newest = np.linalg.qr(rng.standard_normal((size, block)))[0].T
    used = 0
    for _ in range(_MOST_STEPS + k // block):
        basis[used : used + block] = newest
        used += block
        images = np.ascontiguousarray(gram_times(newest.T).T)
        overlaps = images @ basis[:used].T
        projected[used - block : used, :used] = overlaps
        projected[:used, used - block : used] = overlaps.T
        images -= overlaps @ basis[:used]
        values, vectors = descending_eigh(projected[:used, :used])
        rounding = 50 * EPSILON * values[0]
        lengths, turn = descending_eigh(images @ images.T)
        residuals = np.linalg.norm((turn * np.sqrt(lengths)).T @ vectors[-block:, :k], axis=0)
        if used >= k + block and (residuals <= tolerance * values[:k] + rounding).all():
            break
        newest = _next_block(images, lengths, turn, rounding, basis[:used], rng)
        if used + block > most:
            kept = k + (most - k) // 3
            _turn(basis, vectors[:, :kept])
            projected[:kept, :kept] = np.diag(values[:kept])
            vectors = np.eye(kept)
            used = kept
    return values[:k], basis[:used].T @ vectors[:, :k]


def _next_block(
    images: np.ndarray,
    lengths: np.ndarray,
    turn: np.ndarray,
    rounding: float,
    basis: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Orthonormal rows outside the basis that span `images`, whose Gram matrix has the eigenpairs (lengths, turn)."""
    if lengths[-1] > max(1e-10 * lengths[0], (1e3 * rounding) ** 2):
        rows = (turn / np.sqrt(lengths)).T @ images
    else:
        # The space has closed on itself in some directions. Random ones take their place.
        _, sizes, rows = np.linalg.svd(images, full_matrices=False)
        is_lost = sizes <= rounding
        rows[is_lost] = rng.standard_normal((int(is_lost.sum()), rows.shape[1]))
        rows -= rows @ basis.T @ basis
        rows = np.linalg.qr(rows.T)[0].T
    rows -= rows @ basis.T @ basis
    return np.linalg.inv(np.linalg.cholesky(rows @ rows.T)) @ rows


def _turn(basis: np.ndarray, vectors: np.ndarray) -> None:
    """Puts vectorsᵀ·basis at the top of the basis, a strip at a time so as not to hold it twice."""
    for start in range(0, basis.shape[1], 4096):
        strip = basis[:, start : start + 4096]
        strip[: vectors.shape[1]] = vectors.T @ strip[: len(vectors)]
