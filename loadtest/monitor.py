"""What a monitor costs: python -m loadtest.monitor

Its rows a second, over those of the same sketch without one.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import sketch_core as sc
from loadtest.inputs import best_times, print_table, runs_of

VALUES = 3 * 10**7
REPEATS = 3


def feed(batches: list[np.ndarray], **spec: Any) -> None:
    sketch = sc.FrequentDirections(batches[0].shape[1], center=True, standardize=True, **spec)
    for batch in batches:
        sketch.update(batch)


def speeds() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for width, dtype in [(8, np.float64), (40, np.float64), (384, np.float32), (1536, np.float32)]:
        height = min(VALUES // width, 200_000)
        rank = min(width // 2, 50)
        signal = rng.standard_normal((height, rank), dtype) @ rng.standard_normal((rank, width), dtype)
        rows = signal + rng.standard_normal((height, width), dtype)
        for half_life, batch in [(None, 100), (None, 1000), (10_000, 1000), (None, 20_000)]:
            job = partial(feed, runs_of(rows, batch), half_life=half_life)
            plain, monitored = best_times(job, partial(job, monitor=True), rounds=REPEATS)
            yield [width, half_life or "", batch, height / monitored, f"{plain / monitored:.2f}"]


def main() -> None:
    print_table("With a monitor", ["width", "half-life", "batch", "rows/s", "of the plain speed"], speeds())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
