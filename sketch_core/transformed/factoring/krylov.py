"""The leading eigenvectors of a Gram matrix that is known only by its products, a block of vectors at a time.

SciPy's `eigsh` takes one vector at a time, and would unpack all the cells for each. This is block Lanczos with full
reorthogonalisation and thick restarts.
"""

from collections.abc import Callable
from typing import NamedTuple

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
# Eigenvalues this close, relatively, may be copies of one.
_EQUAL = 1e-7
# Past so many steps, a start from nothing is as fast.
_MOST_REFINEMENTS = 12
# At least so many vectors past k are given, for a later start.
_GUARD_VECTORS = 6

GramTimes = Callable[[np.ndarray], np.ndarray]


class Leading(NamedTuple):
    """Descending eigenvalues, and orthonormal columns. Those past the k that were asked for are only rough."""

    values: np.ndarray
    vectors: np.ndarray


def leading_vectors(gram_times: GramTimes, size: int, k: int, tolerance: float) -> Leading:
    """Each of the first k has a residual of at most `tolerance` times its eigenvalue."""
    block = LANES * (1 + min(k // _VECTORS_PER_PANEL, _MOST_PANELS - 1))
    while True:
        found = _lanczos(gram_times, size, k, tolerance, block)
        values = found.values[:k]
        # A block finds no more copies of a repeated eigenvalue than it has vectors.
        is_repeated = values[block - 1 :] >= (1 - _EQUAL) * values[: max(k - block + 1, 0)]
        if not (is_repeated & (values[block - 1 :] > (1 + _EQUAL) * values[-1])).any():
            return found
        block *= 2


def refined_vectors(gram_times: GramTimes, start: np.ndarray, k: int, tolerance: float) -> Leading | None:
    """As `leading_vectors`, from vectors that hold the top k roughly; `None` if they are too rough to be of use.

    It is block Davidson with no preconditioner: each step adds the main directions of the residuals.
    """
    size, count = start.shape
    block = LANES * (1 + min(k // _VECTORS_PER_PANEL, _MOST_PANELS - 1))
    most = min(count + _MOST_REFINEMENTS * block, size)
    basis, images = np.empty((2, most, size))
    projected = np.zeros((most, most))
    rng = np.random.default_rng(0)
    newest = _orthonormal_rows(start.T)
    used = 0
    while used + len(newest) <= most:
        added = slice(used, used + len(newest))
        used = added.stop
        basis[added] = newest
        images[added] = gram_times(newest.T).T
        projected[added, :used] = images[added] @ basis[:used].T
        projected[:used, added] = projected[added, :used].T
        values, vectors = descending_eigh(projected[:used, :used])
        residuals = vectors[:, :k].T @ images[:used] - (vectors[:, :k] * values[:k]).T @ basis[:used]
        residuals /= (tolerance * values[:k] + 50 * EPSILON * values[0])[:, None]
        lengths, rotation = descending_eigh(gram := residuals @ residuals.T, block)
        if gram.diagonal().max() <= 1:
            return Leading(values[:count], basis[:used].T @ vectors[:, :count])
        directions = rotation.T @ residuals
        newest = _next_block(directions, lengths, np.eye(len(lengths)), EPSILON, basis[:used], rng)
    return None


def _lanczos(gram_times: GramTimes, size: int, k: int, tolerance: float, block: int) -> Leading:
    most = _BASIS_PER_VECTOR * k + _SPARE_BLOCKS * block
    if size <= most + block:
        columns = [gram_times(np.eye(size, min(block, size - at), -at)) for at in range(0, size, block)]
        return Leading(*descending_eigh(np.hstack(columns), k))

    rng = np.random.default_rng(0)
    basis = np.empty((most, size))
    projected = np.zeros((most, most))
    newest = _orthonormal_rows(rng.standard_normal((size, block)).T)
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
        lengths, rotation = descending_eigh(images @ images.T)
        residuals = np.linalg.norm((rotation * np.sqrt(lengths)).T @ vectors[-block:, :k], axis=0)
        if used >= k + block and (residuals <= tolerance * values[:k] + rounding).all():
            break
        newest = _next_block(images, lengths, rotation, rounding, basis[:used], rng)
        if used + block > most:
            kept = k + (most - k) // 3
            _rotate(basis, vectors[:, :kept])
            projected[:kept, :kept] = np.diag(values[:kept])
            vectors = np.eye(kept)
            used = kept
    count = min(k + _GUARD_VECTORS + -(k + _GUARD_VECTORS) % LANES, used)
    return Leading(values[:count], basis[:used].T @ vectors[:, :count])


def _orthonormal_rows(rows: np.ndarray) -> np.ndarray:
    """Cholesky QR, for rows that are far from dependent."""
    return np.linalg.inv(np.linalg.cholesky(rows @ rows.T)) @ rows


def _next_block(
    images: np.ndarray,
    lengths: np.ndarray,
    rotation: np.ndarray,
    rounding: float,
    basis: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Orthonormal rows outside the basis that span `images`, whose Gram matrix's eigenpairs are given."""
    if lengths[-1] > max(1e-10 * lengths[0], (1e3 * rounding) ** 2):
        rows = (rotation / np.sqrt(lengths)).T @ images
    else:
        # The space has closed on itself in some directions. Random ones take their place.
        _, sizes, rows = np.linalg.svd(images, full_matrices=False)
        is_lost = sizes <= rounding
        rows[is_lost] = rng.standard_normal((int(is_lost.sum()), rows.shape[1]))
        rows -= rows @ basis.T @ basis
        rows = np.linalg.qr(rows.T)[0].T
    rows -= rows @ basis.T @ basis
    return _orthonormal_rows(rows)


def _rotate(basis: np.ndarray, vectors: np.ndarray) -> None:
    """Puts vectorsᵀ·basis at the top of the basis, a strip at a time so as not to hold it twice."""
    for start in range(0, basis.shape[1], 4096):
        strip = basis[:, start : start + 4096]
        strip[: vectors.shape[1]] = vectors.T @ strip[: len(vectors)]
