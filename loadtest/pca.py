"""PCA beside the exact method and IncrementalPCA, in speed and in error: python -m loadtest.pca [--data FOLDER]"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import ssyrk
from sklearn.decomposition import PCA, IncrementalPCA

import sketch_core as sc
from loadtest import inputs
from loadtest.inputs import print_table, runs_of
from loadtest.library import SIZE, gram_of

# Widths, each with rows enough for the exact method to take a good part of a second.
SHAPES = (384, 120_000), (768, 50_000), (1536, 24_000), (4096, 8000)
best_times = partial(inputs.best_times, rounds=5)


def fed(rows: Any, batch: int = 1000, **spec: Any) -> sc.FrequentDirections:
    sketch = sc.FrequentDirections(rows.shape[1], **spec)
    for block in runs_of(rows, batch):
        sketch.update(block)
    return sketch


def float32_gram(rows: np.ndarray, batch: int) -> None:
    """The peer: one triangle of AᵀA, summed in place. Its time leaves out the eigenvectors, and ours does not."""
    total = np.zeros((rows.shape[1],) * 2, np.float32, order="F")
    for block in runs_of(rows, batch):
        total = ssyrk(1.0, block.T, 1.0, total, overwrite_c=True)


def speeds() -> Iterator[list[Any]]:
    def factored(rows: np.ndarray, batch: int, center: bool) -> None:
        fed(rows, batch, size=SIZE, center=center).factors(10)

    for width, count in SHAPES:
        rows = inputs.embeddings(count, width)
        large, plain, centred = best_times(
            partial(float32_gram, rows, 1000), *(partial(factored, rows, 1000, center) for center in (False, True))
        )
        small, in_small = best_times(partial(float32_gram, rows, 100), partial(factored, rows, 100, False))
        ratios = (f"{ratio:.2g}×" for ratio in (large / plain, large / centred, small / in_small))
        memory = fed(rows[:4000], size=SIZE).nbytes / (4 * width**2)
        yield [f"{width:,}", count / plain, *ratios, f"{memory:.0%}"]


def variance_errors(label: str, rows: Any) -> list[Any]:
    """The worst relative error in the variance of 32 centred factors, at the default size of 64."""

    def error(values: np.ndarray, of: Any) -> str:
        mean = np.asarray(of.mean(axis=0)).ravel()
        true = np.linalg.eigvalsh(gram_of(of) - of.shape[0] * np.outer(mean, mean))[::-1]
        return f"{np.abs(values[:32] ** 2 / true[:32] - 1).max():.1%}"

    def ours(sketch: sc.FrequentDirections, of: Any = rows) -> str:
        return error(sketch.factors(32).singular_values, of)

    whole = fed(rows, center=True)
    merged, *others = (fed(rows[shard::16], center=True) for shard in range(16))
    for other in others:
        merged.merge(other)
    peer = IncrementalPCA(32)
    for block in runs_of(rows, 1000):
        peer.partial_fit(block.toarray() if sp.issparse(block) else block)
    windowed = ours(fed(rows, center=True, window=4100), rows[-4100:])
    own = error(np.linalg.norm(whole.sketch(), axis=1), rows)
    return [label, ours(whole), ours(merged), windowed, own, error(peer.singular_values_, rows)]


def projections() -> Iterator[list[Any]]:
    rows = inputs.embeddings(4200, 768)
    model = PCA(10).fit(rows)
    for label, spec in ("whole stream", {}), ("window of 2,000", {"window": 2000}):
        project = partial(fed(rows, center=True, **spec).project, k=10)
        ours, peer = best_times(*(lambda f=f: [f(row[None]) for row in rows[:200]] for f in (project, model.transform)))
        yield [label, 1e6 * ours / 200, f"{peer / ours:.2g}×"]


def main() -> None:
    folder = inputs.parser(__doc__).parse_args().data
    sc.FrequentDirections.warm_up()
    headings = ["width", "rows/s", "batches of 1,000", "the same, centred", "batches of 100", "memory"]
    print_table(f"float32 rows at size {SIZE}, against an exact float32 Gram matrix", headings, speeds())
    cases = {
        "dense": inputs.dense_rows(folder),
        "embeddings": inputs.embeddings(12_000, 1536).astype(float),
        "sparse": inputs.sparse_rows(folder),
    }
    headings = ["rows", "sketchd", "16 shards", "window of 4,100", "B's own", "IncrementalPCA"]
    print_table("Worst error in a variance", headings, (variance_errors(*case) for case in cases.items()))
    print_table("Projecting one row of 768", ["sketch", "µs", "against scikit-learn's PCA"], projections())


if __name__ == "__main__":
    main()
