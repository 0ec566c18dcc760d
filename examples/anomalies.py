"""Incidents in telemetry in mixed units. Start a server, then: python examples/anomalies.py [URL]"""

import sys

import numpy as np

from sketch_core import Labels
from sketchd import Client

SENSORS = ("heat", "load", "power", "fan")
USUAL = np.array([45, 0.5, 3200, 9000])
SPREAD = np.array([3, 0.1, 400, 900])
START = 1_767_225_600  # Unix seconds
rng = np.random.default_rng(0)

with Client(*sys.argv[1:], tenant="examples") as client:
    # The half-life lets the sketch follow slow change. A fault that outlasts the patience, in rows, becomes normal.
    spec = {"center": True, "standardize": True, "half_life": "1h", "monitor": {"warm_up": 3000, "patience": 6000}}
    sketch = client.create("telemetry", kind="covariance", dim=len(SENSORS), **spec)
    sketch.set_labels(Labels(columns=SENSORS))
    seen = -1  # the last row of the incidents that are over
    for minute in range(30):
        # All four follow one workload.
        readings = USUAL + SPREAD * (rng.standard_normal((600, 1)) + 0.1 * rng.standard_normal((600, 4)))
        if minute in (12, 13):
            readings[:, 3] -= 1200  # the fan is slow for its load, though within its usual range
        if minute >= 20:
            readings[:, 2] += 300  # a new power supply draws more, for good
        sketch.push_rows(readings, times=START + 60 * minute + np.arange(600) / 10)

        found = sketch.incidents(after=seen)
        for first, last, is_open, names in zip(
            found.first_row, found.last_row, found.is_open, found.names or [], strict=True
        ):
            print(f"minute {minute}: {names[0]}, from row {first}, {'goes on' if is_open else 'is over'}")
            seen = seen if is_open else last
        if minute == 21:
            sketch.accept()
    sketch.delete()
