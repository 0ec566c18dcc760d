"""Positions for low-rank approximation: similar rows share a bucket (Li et al., Algorithm 4)."""

from collections.abc import Sequence

import numpy as np

from sketch_core.linalg import descending_eigh, ridge_leverage_scores
from sketch_core.linear.embeddings import bucket_matrix

# Of k-means, and of rows tried for each first line. Many clusterings are screened, so each may be rough.
_ROUNDS = 8
_DRAWS = 8


def sample_rows(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Distinct rows, drawn in proportion to their scores; those without any come last."""
    return np.argsort(rng.exponential(size=len(scores)) / (scores + 1e-200))[:count]


def _directions(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def by_inner_product(a: np.ndarray, size: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn by ridge leverage score head the buckets, and every other row joins the one most parallel to it."""
    heads = sample_rows(ridge_leverage_scores(a, k), size, rng)
    buckets = np.abs(a @ _directions(a[heads]).T).argmax(axis=1)
    # A row that is empty in training may not be so later, and all such rows must not pile up in one bucket.
    empty = ~a.any(axis=1)
    buckets[empty] = rng.integers(0, size, empty.sum())
    buckets[heads] = np.arange(size)
    return buckets


def row_profiles(matrices: Sequence[np.ndarray], size: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """A short vector for each row index, whose inner products are those of the rows across all the matrices.

    The average matrix loses whatever moves or changes sign. This is the top of the matrices side by side.
    """
    height = len(matrices[0])
    basis = rng.standard_normal((height, min(height, 3 * size + 8)))
    for _ in range(2):
        basis = np.linalg.qr(sum(a @ (a.T @ basis) for a in matrices))[0]
    gram = np.zeros((basis.shape[1],) * 2)
    for a in matrices:
        inside = a.T @ basis
        gram += inside.T @ inside
    squares, rotation = descending_eigh(gram)
    return basis @ rotation * np.sqrt(squares)


def damped(profiles: np.ndarray, rank: int) -> np.ndarray:
    """Profiles whose strongest `rank` directions count about equally, so that the first cannot decide every bucket."""
    squares = (profiles**2).sum(axis=0)
    return profiles / np.sqrt(squares + squares[min(rank, len(squares) - 1)] + 1e-12 * squares[0] + 1e-300)


def clustered(profiles: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Buckets and values by k-means with lines for centres: turn each line to its rows, move each row to its line."""
    height = len(profiles)
    lines = _seed_lines(profiles, size, rng)
    buckets = rng.integers(0, size, height)
    values = np.ones(height)
    for _ in range(_ROUNDS):
        closeness = profiles @ lines.T
        buckets = np.where(closeness.any(axis=1), np.abs(closeness).argmax(axis=1), buckets)
        values = closeness[np.arange(height), buckets]
        lines = _directions(bucket_matrix(buckets, values, size) @ profiles)
    return buckets, values / (np.sqrt(np.bincount(buckets, values**2)[buckets]) + 1e-300)


def _seed_lines(profiles: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """As greedy k-means++ does: of a few rows drawn by their distance from the lines so far, add the most useful."""
    lengths = (profiles**2).sum(axis=1, keepdims=True)
    directions = _directions(profiles)
    distances = lengths
    heads = []
    for _ in range(size):
        drawn = sample_rows(distances[:, 0], _DRAWS, rng)
        after = np.minimum(distances, np.maximum(lengths - (profiles @ directions[drawn].T) ** 2, 0))
        best = after.sum(axis=0).argmin()
        distances = after[:, [best]]
        heads.append(drawn[best])
    return directions[heads]
