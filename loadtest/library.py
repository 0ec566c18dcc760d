"""The library beside its peers, and its growth: python -m loadtest.library [--data FOLDER]"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from gensim.models import LsiModel
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import IncrementalPCA
from sklearn.utils.extmath import randomized_svd

import sketch_core as sc
from loadtest import inputs
from loadtest.inputs import print_table, runs_of, timed

SIZE = 50


def sketched(rows: Any, size: int = SIZE, method: Any = "auto", batch: int = 2000) -> np.ndarray:
    sketch = sc.FrequentDirections(rows.shape[1], size, method)
    for block in runs_of(rows, batch):
        sketch.update(block)
    return sketch.sketch()


def textbook_fd(rows: np.ndarray) -> np.ndarray:
    b = rows[:0]
    for block in runs_of(rows, SIZE):
        _, values, right = np.linalg.svd(np.vstack([b, block]), full_matrices=False)
        b = np.sqrt(values[:SIZE] ** 2 - (values[SIZE] ** 2 if len(values) > SIZE else 0))[:, None] * right[:SIZE]
    return b


def incremental_pca(rows: np.ndarray) -> None:
    """It centres the rows, so its error is of another matrix and is not shown."""
    model = IncrementalPCA(SIZE)
    for block in runs_of(rows, 1000):
        model.partial_fit(block)


def gensim_lsi(rows: Any) -> np.ndarray:
    names = {column: str(column) for column in range(rows.shape[1])}
    projection = LsiModel(sp.csc_matrix(rows.T), SIZE, names, random_seed=0).projection
    return (projection.u * projection.s).T


def gram_of(rows: Any) -> np.ndarray:
    gram = rows.T @ rows
    return gram.toarray() if sp.issparse(gram) else gram


def exact_gram(rows: Any) -> np.ndarray:
    values, vectors = eigsh(sum(map(gram_of, runs_of(rows, 2000))), SIZE)
    return (vectors * np.sqrt(values)).T


def in_memory_svd(rows: Any) -> np.ndarray:
    _, values, right = randomized_svd(rows, SIZE, random_state=0)
    return values[:, None] * right


def error_judge(rows: Any) -> Callable[[np.ndarray, int], float]:
    """‖AᵀA − BᵀB‖₂ over the least that a B of that size can have."""
    gram = gram_of(rows)
    spectrum = np.linalg.eigvalsh(gram)[::-1]
    return lambda b, size: abs(eigsh(gram - b.T @ b, 1, tol=1e-4, return_eigenvectors=False)[0]) / spectrum[size]


def beside_peers(label: str, rows: Any) -> Iterator[list[Any]]:
    peers: dict[str, Any] = {"gensim LSI": gensim_lsi}
    peers = peers if sp.issparse(rows) else {"textbook FD": textbook_fd, "IncrementalPCA": incremental_pca}
    peers |= {"exact AᵀA, then its top 50": exact_gram, "randomized SVD, all rows in memory": in_memory_svd}
    judge = error_judge(rows)
    ours, b = timed(partial(sketched, rows), 5)
    yield [label, "**sketchd**", rows.shape[0] / ours, "", judge(b, SIZE)]
    for name, peer in peers.items():
        seconds, b = timed(partial(peer, rows), 2)
        yield ["", name, rows.shape[0] / seconds, f"{seconds / ours:.3g}×", "" if b is None else judge(b, SIZE)]


def multiply_share(rows: np.ndarray) -> float:
    """The update's two products of each row with 64 directions, against the float32 rate of large square products."""
    square = np.ones((2000, 2000), np.float32)
    peak = 2 * 2000**3 / timed(lambda: square @ square)[0]
    return 4 * rows.size * 64 / timed(partial(sketched, rows), 5)[0] / peak


def fed(stream: list[Any], memory: int) -> sc.Sketch:
    sketch = sc.TransformedSketch((2000, 2000), memory)
    for batch in stream:
        sketch.update(*batch)
    return sketch


def growth() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((4000, 5000)) / np.arange(1, 5001) ** 0.6
    narrow = np.ascontiguousarray(rows[:, :500])
    base = timed(partial(sketched, narrow))[0]
    yield ["rows, 4,000 to 40,000", timed(partial(sketched, np.tile(narrow, (10, 1))))[0] / base]
    yield ["width, 500 to 5,000", timed(partial(sketched, rows))[0] / base]


def main() -> None:
    folder = inputs.parser(__doc__).parse_args().data
    sc.FrequentDirections.warm_up()
    sc.TransformedSketch.warm_up()
    dense = inputs.dense_rows(folder)
    stream = inputs.word_pairs(folder, 2000)
    cases = {"dense": dense, "short, drifting": inputs.drifting_rows(), "sparse": inputs.sparse_rows(folder)}
    rows = (row for name, a in cases.items() for row in beside_peers(f"{name}, {a.shape[0]:,} × {a.shape[1]:,}", a))
    print_table("Covariance, size 50", ["rows", "method", "rows/s", "sketchd's speed", "error / least possible"], rows)
    print(f"\nShare of the matrix-multiply rate on the dense rows: {multiply_share(dense):.0%}")

    count = sum(len(batch[0]) for batch in stream)
    exact = timed(lambda: sum(sp.csr_array((delta, (i, j)), (2000, 2000)) for i, j, delta in stream))[0]
    times = {
        label: timed(partial(fed, stream, size), 2)[0]
        for label, size in (("3.2 MB", 3_200_000), ("128 MiB, exact", 2**27))
    }
    rates = [
        [f"sketchd, {label}", count / seconds / 1e6, f"{exact / seconds:.3g}×"] for label, seconds in times.items()
    ]
    print_table(
        "Updates, 2,000 × 2,000",
        ["method", "million/s", "speed"],
        [*rates, ["exact SciPy sum", count / exact / 1e6, "1×"]],
    )
    print_table("Growth", ["ten times the", "times the time"], growth())


if __name__ == "__main__":
    main()
