"""SketchPCA beside scikit-learn, at the sizes to which people reduce: python -m loadtest.reducing [--data FOLDER]"""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import PCA, TruncatedSVD
from threadpoolctl import threadpool_limits

import sketch_core as sc
from loadtest import inputs
from sketch_core.sklearn import SketchPCA

# Width, rows and k.
SHAPES = (384, 100_000, 128), (768, 60_000, 128), (1536, 40_000, 256), (3072, 20_000, 256)
HASHED_WIDTH, HASHED_K = 2**20, 50


def fit(model: Any, rows: Any) -> np.ndarray:
    """The components are read too, since a sketch finds them only when asked."""
    return np.asarray(model.fit(rows).components_)


def embeddings() -> Iterator[list[Any]]:
    for width, count, k in SHAPES:
        rows, ratios = inputs.embeddings(count, width), []
        ours, peer = SketchPCA(k), PCA(k, svd_solver="covariance_eigh")
        for threads in 1, 2:
            with threadpool_limits(threads):
                our_time, peer_time = inputs.best_times(partial(fit, ours, rows), partial(fit, peer, rows), rounds=2)
            ratios.append(f"{peer_time / our_time:.2g}×")
        error = np.abs(ours.explained_variance_ / peer.explained_variance_ - 1).max()
        yield [f"{count:,} × {width:,}", k, *ratios, f"{error:.1%}"]


def hashed_text(folder: Path | None) -> Iterator[list[Any]]:
    words = inputs.sparse_rows(folder, 30_000)
    buckets = np.random.default_rng(0).choice(HASHED_WIDTH, words.shape[1], replace=False)
    rows = sp.csr_array((words.data, buckets[words.indices], words.indptr), (words.shape[0], HASHED_WIDTH))
    rows.sort_indices()
    variance = (words.power(2).mean(axis=0) - words.mean(axis=0) ** 2).sum()
    for model in SketchPCA(HASHED_K), TruncatedSVD(HASHED_K):
        tracemalloc.start()
        seconds, components = inputs.timed(partial(fit, model, rows), 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        captured = (rows @ components.T).var(axis=0).sum() / variance
        yield [type(model).__name__, seconds, peak / 1e6, f"{captured:.2%}"]


def main() -> None:
    folder = inputs.parser(__doc__).parse_args().data
    sc.FrequentDirections.warm_up()
    headings = ["rows", "k", "one thread", "two threads", "worst error in a variance"]
    inputs.print_table("Speed over that of PCA(svd_solver='covariance_eigh')", headings, embeddings())
    headings = ["method", "seconds", "peak MB", "variance captured"]
    inputs.print_table(f"Text hashed to {HASHED_WIDTH:,} columns, at k = {HASHED_K}", headings, hashed_text(folder))


if __name__ == "__main__":
    main()
