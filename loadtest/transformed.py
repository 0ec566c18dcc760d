"""Liang et al.'s experiment, error ratio against memory: python -m loadtest.transformed [--data FOLDER] [-n 2000]"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

import sketch_core as sc
from loadtest import inputs
from sketch_core.linalg import truncated_svd
from sketch_core.transformed import multipass_factors
from sketch_core.transformed.transforms import parse_transform

K = 10


def synthetic(n: int, inverse: Callable[[np.ndarray], np.ndarray], parts: int) -> tuple[np.ndarray, Any]:
    """A Gaussian matrix whose columns have the norms 4/i, through `inverse`; each cell arrives in equal parts."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((n, n))
    a = inverse(a * (rng.permutation(4 / np.arange(1, n + 1)) / np.linalg.norm(a, axis=0)))
    order = rng.permutation(n * n)

    def batches() -> Iterator[Any]:
        for cells in inputs.runs_of(order, 2**20) * parts:
            yield *np.divmod(cells, n), a.ravel()[cells] / parts

    return a, batches


def compare(label: str, a: np.ndarray, batches: Any, f: str, shares: list[float]) -> Iterator[list[str]]:
    n = len(a)
    m = parse_transform(f).of_values(a)
    energy = np.vdot(m, m)
    least = energy - (truncated_svd(m, K)[1] ** 2).sum()

    def ratio(left: Any) -> str:
        return f"{np.sqrt((energy - ((left.T @ m) ** 2).sum()) / least):.3f}"

    for share in shares:
        memory = int(share * 8 * n * n)
        sketch = sc.TransformedSketch((n, n), memory, f)
        for batch in batches():
            sketch.update(*batch)
        several = multipass_factors(batches, (n, n), K, f, memory)
        uniform = truncated_svd(m[:, np.random.default_rng(0).permutation(n)[: int(share * n)]], K)[0]
        sparse_share = f"{12 * np.count_nonzero(a) / (8 * n * n):.0%}"
        yield [
            label,
            f"{n:,}",
            sparse_share,
            f"{share:.1%}",
            ratio(sketch.factors(K).left),
            ratio(several.left),
            ratio(uniform),
        ]


def main() -> None:
    arguments = inputs.parser(__doc__)
    arguments.add_argument("-n", type=int, default=2000, choices=range(2000, 10_001), metavar="2000..10000")
    arguments.add_argument("--shares", type=float, nargs="+", default=[0.025, 0.05, 0.1], help="of 8n² bytes")
    arguments.add_argument("--parts", type=int, default=5, help="updates for each generated cell")
    options = arguments.parse_args()
    n = options.n
    stream = inputs.word_pairs(options.data, options.n)

    def rows() -> Iterator[list[str]]:
        yield from compare("LOGDATA", *synthetic(n, np.expm1, options.parts), "log1p", options.shares)
        yield from compare("SQRTDATA", *synthetic(n, np.square, options.parts), "sqrt", options.shares)
        i, j, delta = map(np.concatenate, zip(*stream, strict=True))
        yield from compare(
            "text", sp.coo_array((delta, (i, j)), (n, n)).toarray(), stream.__iter__, "log1p", options.shares
        )

    headings = ["data", "n", "exact CSR", "memory", "one pass", "three passes", "uniform columns"]
    inputs.print_table("Error ratio at rank 10; sizes as a share of 8n² bytes", headings, rows())


if __name__ == "__main__":
    main()
