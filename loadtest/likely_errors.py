"""How often a variance is within its likely error: python -m loadtest.likely_errors [--data FOLDER] [--seed N]"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sketch_core as sc
from loadtest import inputs
from loadtest.library import gram_of

# The size, the rows in a batch, and how many sketches take turns and are then merged.
SETTINGS = (16, 1000, 1), (32, 100, 1), (32, 500, 6), (64, 1000, 1), (64, 10**6, 1)
WIDTH = 600


def streams(folder: Path | None, seed: int) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(seed)

    def falling(power: float, height: int = 6000) -> np.ndarray:
        return rng.standard_normal((height, WIDTH)) / np.arange(1, WIDTH + 1) ** (power / 2)

    dense = inputs.dense_rows(folder)
    yield "dense", dense
    yield "the same, sorted by likeness", dense[np.argsort(dense @ dense[0] / np.linalg.norm(dense, axis=1))]
    yield "sparse", inputs.sparse_rows(folder, 800)
    for power in 0, 0.5, 1, 2:
        yield f"variances like 1 / i^{power}", falling(power)
    yield "twelve strong directions", falling(0) * np.where(np.arange(WIDTH) < 12, 4, 1)
    yield "drifting", np.vstack([falling(1.2, 1000)[:, rng.permutation(WIDTH)] for _ in range(6)])
    yield "rows of very unequal length", falling(1) * rng.lognormal(size=(6000, 1))


def coverage(label: str, rows: Any, seed: int) -> list[Any]:
    true = np.linalg.eigvalsh(gram_of(rows))[::-1]
    errors, stated = [], []
    for size, batch, shards in SETTINGS:
        sketch, *others = parts = [sc.FrequentDirections(rows.shape[1], size, seed=seed + n) for n in range(shards)]
        for turn, block in enumerate(inputs.runs_of(rows, batch)):
            parts[turn % shards].update(block)
        for other in others:
            sketch.merge(other)
        factors = sketch.factors(size)
        errors.append(np.abs(factors.singular_values**2 / true[:size] - 1))
        stated.append(factors.likely_errors)
    error, likely = np.concatenate(errors), np.concatenate(stated)
    return [label, f"{np.mean(error <= likely):.0%}", f"{np.median(error):.2%}", f"{np.median(likely):.2%}"]


def main() -> None:
    parser = inputs.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the constants were fitted on draws of seed 0")
    arguments = parser.parse_args()
    table = (coverage(label, rows, arguments.seed) for label, rows in streams(arguments.data, arguments.seed))
    inputs.print_table("Likely errors", ["rows", "within it", "median error", "median as stated"], table)


if __name__ == "__main__":
    main()
