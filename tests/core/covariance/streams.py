"""Streams that are hard in different ways, and the exact answers."""

import numpy as np
import scipy.sparse as sp

import sketch_core as sc

HEIGHT, DIM, SIZE = 2400, 150, 16


def streams():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((HEIGHT, DIM))
    turn = np.linalg.qr(rng.standard_normal((DIM, DIM)))[0]
    drifting = np.vstack(
        [np.roll(part * 0.8 ** np.arange(DIM), 19 * n, 1) for n, part in enumerate(np.split(noise, 8))]
    )
    # Strong directions first, then a weak one for so long that it wins: truncation alone would never let it in.
    adversarial = np.vstack([np.eye(DIM)[:60] * 10, np.tile(np.eye(DIM)[-1], (HEIGHT - 60, 1)) * 0.5])
    return {
        "flat": noise,
        "decaying": noise / np.arange(1, DIM + 1) @ turn,
        "steep": noise * 0.4 ** np.arange(DIM) @ turn,
        "drifting": drifting @ turn,
        "adversarial": adversarial,
        "growing": noise * 0.9 ** np.arange(DIM) * 1.01 ** np.arange(HEIGHT)[:, None],
        "sparse": sp.csr_array(noise * (rng.random(noise.shape) < 0.5 / np.arange(1, DIM + 1) ** 0.7)),
    }


STREAMS = streams()


def embeddings(height, width, seed=0):
    """Rows whose variances fall like 1 / i, as those of text embeddings roughly do."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((width, width)))[0]
    return rng.standard_normal((height, width)) / np.arange(1, width + 1) ** 0.5 @ turn


def dense(rows):
    return rows.toarray() if sp.issparse(rows) else rows


def sketch_of(rows, batch=500, size=SIZE, **options):
    sketch = sc.FrequentDirections(rows.shape[1], size, **options)
    for start in range(0, rows.shape[0], batch):
        sketch.update(rows[start : start + batch])
    return sketch


def error_of(sketch, rows):
    rows, b = dense(rows), sketch.sketch()
    return np.linalg.norm(rows.T @ rows - b.T @ b, 2)


def energies(rows):
    return np.linalg.svd(dense(rows), compute_uv=False) ** 2


def guarantee(rows, size):
    """min over k of ‖A − A_k‖_F² / (size − k), and a little for rounding."""
    values = energies(rows)
    return min(values[k:].sum() / (size - k) for k in range(int(np.ceil(size)))) + 1e-11 * values.sum()
