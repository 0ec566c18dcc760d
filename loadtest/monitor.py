"""What a monitor costs: python -m loadtest.monitor

Its rows a second, over those of the same sketch without one.
"""

import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import sketch_core as sc

VALUES = 3 * 10**7
REPEATS = 3


def seconds(rows: np.ndarray, batch: int, **spec: Any) -> float:
    sketch = sc.FrequentDirections(rows.shape[1], center=True, standardize=True, **spec)
    started = time.perf_counter()
    for start in range(0, len(rows), batch):
        sketch.update(rows[start : start + batch])
    return time.perf_counter() - started


def main() -> None:
    rng = np.random.default_rng(0)
    print("| width | half-life | batch | rows/s | of the plain speed |\n|---|---|---|---|---|")
    for width, dtype in [(8, np.float64), (40, np.float64), (384, np.float32), (1536, np.float32)]:
        height, rank = min(VALUES // width, 200_000), min(width // 2, 50)
        signal = rng.standard_normal((height, rank), dtype) @ rng.standard_normal((rank, width), dtype)
        rows = signal + rng.standard_normal((height, width), dtype)
        for half_life, batch in [(None, 100), (None, 1000), (10_000, 1000), (None, 20_000)]:
            runs = [
                [seconds(rows, batch, half_life=half_life, monitor=monitor) for monitor in (False, True)]
                for _ in range(REPEATS)
            ]
            plain, monitored = np.min(runs, axis=0)
            print(f"| {width} | {half_life or ''} | {batch} | {height / monitored:,.0f} | {plain / monitored:.2f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
