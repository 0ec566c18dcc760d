"""The covariance methods in their papers' experiments: python -m loadtest.methods [--data FOLDER] [--plot FILE]"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from loadtest import inputs
from loadtest.inputs import print_table, timed
from loadtest.library import SIZE, error_judge, sketched
from sketch_core import FrequentDirections
from sketch_core.covariance.engines.methods import ENGINES

SIZES, ENTRIES = (20, 50, 100), (5, 50, 250)


def signal_plus_noise(height: int = 5000, width: int = 1000, rank: int = 50) -> np.ndarray:
    """Liberty's A = SDU + N/ζ, with ζ = 10."""
    rng = np.random.default_rng(0)
    space = np.linalg.qr(rng.standard_normal((width, rank)))[0].T
    return (
        rng.standard_normal((height, rank)) * (1 - np.arange(rank) / rank) @ space
        + rng.standard_normal((height, width)) / 10
    )


def measured(rows: Any, sizes: tuple[int, ...] = (SIZE,)) -> dict[str, list[tuple[float, float]]]:
    """For each method and size, the milliseconds taken and the error over the least possible."""
    judge = error_judge(rows)
    runs = {method: [timed(partial(sketched, rows, size, method), 2) for size in sizes] for method in ENGINES}
    return {
        method: [(1000 * t, judge(b, size)) for (t, b), size in zip(found, sizes, strict=True)]
        for method, found in runs.items()
    }


def main() -> None:
    arguments = inputs.parser(__doc__)
    arguments.add_argument("--plot", type=Path)
    options = arguments.parse_args()
    FrequentDirections.warm_up()
    liberty = measured(signal_plus_noise(), SIZES)
    ghashami = [measured(inputs.head_and_tail_rows(10_000, 1000, entries)) for entries in ENTRIES]
    documents = measured(inputs.sparse_rows(options.data))
    headings = ["method", "signal + noise", *(f"{entries} entries a row" for entries in ENTRIES), "documents"]
    cells = {m: [liberty[m][1], *(found[m][0] for found in ghashami), documents[m][0]] for m in ENGINES}
    rows = ([f"`{method}`", *(f"{ms:,.0f} ms, {error:,.2f}" for ms, error in found)] for method, found in cells.items())
    print_table("Time, and error over the least possible, at size 50", headings, rows)
    if options.plot:
        figure = Figure((10, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        for method in ENGINES:
            left.semilogy(SIZES, [error for _, error in liberty[method]], "o-", label=method)
            right.loglog(ENTRIES, [found[method][0][0] for found in ghashami], "o-")
        left.set(title="Signal plus noise", xlabel="size", ylabel="error / least possible")
        right.set(title="Head-and-tail rows", xlabel="entries a row", ylabel="milliseconds")
        figure.legend(loc="outside right center", frameon=False)
        figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
