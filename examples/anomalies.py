"""Alarms on telemetry in mixed units. Start a server, then: python examples/anomalies.py [URL]"""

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
    # The half-life lets the sketch follow slow change. The rate is the share of sound rows to flag.
    spec = {"center": True, "standardize": True, "half_life": "1h", "monitor": {"rate": 0.001, "warm_up": 3000}}
    sketch = client.create("telemetry", kind="covariance", dim=len(SENSORS), **spec)
    sketch.set_labels(Labels(columns=SENSORS))
    seen = -1
    for minute in range(30):
        # All four follow one workload.
        readings = USUAL + SPREAD * (rng.standard_normal((600, 1)) + 0.1 * rng.standard_normal((600, 4)))
        if minute in (12, 13):
            readings[:, 3] -= 1200  # the fan is slow for its load, though within its usual range
        sketch.push_rows(readings, times=START + 60 * minute + np.arange(600) / 10)

        alarms = sketch.alarms(after=seen)
        seen = alarms.row.max(initial=seen)
        if len(alarms.row) > 30:  # a few are to be expected
            blamed = np.bincount(alarms.columns[:, 0]).argmax()
            print(f"minute {minute}: {len(alarms.row)} of 600 rows flagged, mostly for {SENSORS[blamed]}")
    sketch.delete()
