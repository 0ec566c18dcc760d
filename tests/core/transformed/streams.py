"""Count matrices, as streams of updates."""

import numpy as np
import scipy.sparse as sp

import sketch_core as sc


def stream(a, parts=(0.3, 0.7), seed=0):
    """Each cell in several parts, in a random order."""
    i, j = np.nonzero(a)
    order = np.random.default_rng(seed).permutation(len(i) * len(parts))
    columns = np.tile(i, len(parts)), np.tile(j, len(parts)), np.outer(parts, a[i, j]).ravel()
    return list(zip(*(np.array_split(column[order], 7) for column in columns), strict=True))


def events(shape, count, batches=10, seed=0):
    """Ones, between rows and columns of Zipf's popularity that mostly share one of eight topics."""
    rng = np.random.default_rng(seed)
    i, j = ((extent ** rng.random(count) - 1).astype(int) for extent in shape)
    j = np.where(rng.random(count) < 0.6, np.minimum(j - j % 8 + i % 8, shape[1] - 1), j)
    columns = rng.permutation(shape[0])[i], rng.permutation(shape[1])[j], np.ones(count)
    return list(zip(*(np.array_split(column, batches) for column in columns), strict=True))


def total(batches, shape):
    i, j, delta = map(np.concatenate, zip(*batches, strict=True))
    return sp.csr_array((delta, (i, j)), shape)


def sketch_of(batches, memory, shape, **options):
    sketch = sc.TransformedSketch(shape, memory, **options)
    for batch in batches:
        sketch.update(*batch)
        assert sketch.nbytes <= sketch.spec.memory
    assert len(sketch.to_bytes()) <= sketch.spec.memory
    return sketch


def coverage(estimate, truth):
    return (abs(estimate.value - truth) <= 2 * estimate.stderr + 1e-9).mean()


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
