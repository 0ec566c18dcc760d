"""Count matrices beside SciPy, and error against memory: python -m loadtest.counts [--data FOLDER] [--plot FILE]"""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import sketch_core as sc
from loadtest import inputs
from loadtest.inputs import Updates, best_times, print_table, runs_of, timed

WORDS = 30_000
K = 50
BYTES_PER_CELL = 2.1, 1.9, 1.6, 1.25, 0.9, 0.5, 0.25, 0.1, 0.05
ROOMY = 3.5
STARVED = 1.25


class Errors(NamedTuple):
    memory: int
    signed: float
    said: float
    covered: float
    unbiased: float
    positive: float
    factors: float
    values: float

    def row(self, cells: int) -> list[Any]:
        formats = ".2f", ".2f", ".0%", ".2f", ".3f", ".3f", ".0%"
        return [self.memory / 1e6, self.memory / cells, *map(format, self[1:], formats)]


def word_counts(folder: Path | None) -> list[Updates]:
    """Ones, with the words' numbers shuffled: users' ids are not in order of frequency."""
    numbers = np.random.default_rng(0).permutation(WORDS)
    return [(numbers[i], numbers[j], np.ones(len(i))) for i, j, _ in inputs.word_pairs(folder, WORDS, 70)]


def summed(stream: list[Updates]) -> Any:
    return sum(sp.csr_matrix((delta, (i, j)), (WORDS, WORDS)) for i, j, delta in stream)


def fed(stream: list[Updates], memory: float) -> Any:
    sketch = sc.TransformedSketch((WORDS, WORDS), int(memory))
    for batch in stream:
        sketch.update(*batch)
    return sketch


def speeds(stream: list[Updates], a: Any) -> Iterator[list[Any]]:
    m = a.log1p()
    sketch = fed(stream, ROOMY * a.nnz)
    stored = sketch.to_bytes()
    small = [piece for batch in stream for piece in zip(*(runs_of(part, 2000) for part in batch), strict=True)]
    jobs: dict[str, tuple[Any, Any]] = {
        "updates, exact": (partial(fed, stream, ROOMY * a.nnz), partial(summed, stream)),
        "updates, exact, in batches of 2,000": (partial(fed, small, ROOMY * a.nnz), partial(summed, stream)),
        "updates, sampled": (partial(fed, stream, STARVED * a.nnz), partial(summed, stream)),
        "updates, sampled, in batches of 2,000": (partial(fed, small, STARVED * a.nnz), partial(summed, stream)),
        # From its bytes, since a sketch keeps its factors, and a copy starts from them.
        f"{K} factors": (lambda: sc.from_bytes(stored).factors(K), partial(randomized_svd, m, K, random_state=0)),
    }
    for count in (1, 8, 32):
        b = np.ones((WORDS, count))
        jobs[f"f(A)B, m = {count}"] = partial(sketch.product, b), lambda b=b: a.log1p() @ b
        jobs[f"f(A)B, m = {count}, with f(A) at hand"] = partial(sketch.product, b), lambda b=b: m @ b
    for name, pair in jobs.items():
        ours, peer = best_times(*pair, rounds=3)
        yield [name, 1000 * ours, f"{peer / ours:.2g}×"]


def peak_share(stream: list[Updates], memory: float) -> float:
    b = np.ones((WORDS, 8))
    tracemalloc.start()
    fed(stream, memory).product(b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / memory


def growth(stream: list[Updates]) -> float:
    """How many times as long ten copies of the matrix take as one, side by side and arriving in turns."""
    some = stream[:12]
    cells = summed(some).nnz
    copies = [(i, j + copy * WORDS, delta) for i, j, delta in some for copy in range(10)]
    return (
        timed(partial(fed, copies, 10 * ROOMY * cells, (WORDS, 10 * WORDS)))[0]
        / timed(partial(fed, some, ROOMY * cells))[0]
    )


def errors(stream: list[Updates], m: Any) -> Iterator[Errors]:
    signed = np.random.default_rng(0).standard_normal((WORDS, 32))
    energy = m.data @ m.data
    values = svds(m, K, return_singular_vectors=False, rng=0)[::-1]

    def error(found: sc.Estimate, b: np.ndarray) -> float:
        return float(np.linalg.norm(found.value - m @ b) / np.linalg.norm(m @ b))

    for memory in (int(size * m.nnz) for size in BYTES_PER_CELL):
        sketch = fed(stream, memory)
        product = sketch.product(signed)
        found = sketch.factors(K)
        left = found.left * found.singular_values
        left_out = energy - 2 * np.vdot(left, m @ found.right.T) + np.vdot(left, left)
        yield Errors(
            memory,
            said=product.relative_error,
            signed=error(product, signed),
            unbiased=error(sketch.product(signed, unbiased=True), signed),
            positive=error(sketch.product(abs(signed)), abs(signed)),
            covered=(abs(product.value - m @ signed) <= 2 * product.stderr + 1e-9).mean(),
            factors=np.sqrt(left_out / (energy - values @ values)),
            values=abs(found.singular_values / values - 1).max(),
        )


def draw(found: list[Errors], csr_bytes: int, path: Path) -> None:
    figure = Figure((10, 3.8), layout="constrained")
    products, factors = figure.subplots(1, 2, sharex=True)
    megabytes = [each.memory / 1e6 for each in found]
    products.semilogx(megabytes, [each.signed for each in found], "o-", label="signed B")
    products.plot(megabytes, [each.positive for each in found], "o-", label="positive B")
    products.axhline(1, color="grey", linestyle=":", label="answering zero")
    products.set(title="f(A)B", ylabel="relative error")
    factors.plot(megabytes, [each.factors - 1 for each in found], "o-", label="error beyond the best")
    factors.plot(megabytes, [each.values for each in found], "o-", label="worst singular value")
    factors.set(title=f"Rank-{K} factors")
    for axes in (products, factors):
        axes.axvline(csr_bytes / 1e6, color="black", linestyle="--", label="SciPy's CSR")
        axes.set(xlabel="memory, MB", ylim=(0, 1.05))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(frameon=False, loc=(0.03, 0.62))
    figure.savefig(path, dpi=100)


def main() -> None:
    arguments = inputs.parser(__doc__)
    arguments.add_argument("--plot", type=Path)
    options = arguments.parse_args()
    sc.TransformedSketch.warm_up()
    stream = word_counts(options.data)
    a = summed(stream)
    csr_bytes = a.data.nbytes + a.indices.nbytes + a.indptr.nbytes
    print(f"{a.sum():,.0f} updates to {a.nnz:,} cells, which take {csr_bytes / 1e6:.0f} MB as CSR")
    print_table("Speed", ["job", "ms", "against SciPy"], speeds(stream, a))
    peaks = (peak_share(stream, size * a.nnz) for size in (ROOMY, STARVED))
    print("\nPeak memory over the budget, exact and sampled: {:.1f} and {:.1f}".format(*peaks))
    print(f"Ten times the cells take {growth(stream):.1f} times as long")

    found = list(errors(stream, a.log1p()))
    headings = ["MB", "bytes a cell", "signed B", "as stated", "within 2 stderr", "unbiased", "positive B"]
    headings += [f"rank {K} / best", "worst singular value"]
    print_table("Error", headings, (each.row(a.nnz) for each in found))
    if options.plot:
        draw(found, csr_bytes, options.plot)


if __name__ == "__main__":
    main()
