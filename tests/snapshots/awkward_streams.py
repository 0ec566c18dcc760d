"""Legal streams after which the release of format 3 wrote bytes that it could not load. The samples are those bytes."""

import numpy as np

import sketch_core as sc

START = 1_767_225_600


def readings(seed, count, dim):
    return np.random.default_rng(seed).standard_normal((count, dim)) * 0.8 ** np.arange(dim)


def stuck_sensor():
    """The monitor gives no weight to rows with float32's largest value, while the earlier rows fade."""
    sketch = sc.FrequentDirections(4, center=True, standardize=True, half_life="10m", monitor=True)
    for hour in range(4):
        rows = readings(hour, 3600, 4)
        rows[:, 0] = 3.4e38 if hour >= 2 else rows[:, 0]
        sketch.update(rows, times=START + 3600 * hour + np.arange(3600))
    return sketch


def weightless_rows():
    """Wide enough to estimate."""
    sketch = sc.FrequentDirections(20, size=2, center=True, standardize=True, half_life=40)
    sketch.update(readings(0, 300, 20))
    sketch.update(readings(1, 320, 20), weights=0)
    return sketch


def subnormal_cells():
    """Rounding to float32's precision made them zero."""
    sketch = sc.TransformedSketch((60, 40), memory=9000)
    i, j = np.divmod(np.arange(2400), 40)
    sketch.update(i, j, np.where(j == 7, 5e-324, 1 + np.sqrt(i + j)))
    return sketch


STREAMS = stuck_sensor, weightless_rows, subnormal_cells
