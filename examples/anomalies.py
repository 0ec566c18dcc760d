"""Anomaly detection on drifting telemetry. Start a server, then: python examples/anomalies.py [URL]"""

import sys

import numpy as np

from sketchd import Client

SENSORS, FAULTS = 40, {12: 7, 25: 150}  # in these minutes, this reading has a sensor that jumps
rng = np.random.default_rng(0)

with Client(*sys.argv[1:], tenant="examples") as client:
    # The half-life lets the sketch follow the drift, so that only what is sudden stands out.
    sketch = client.create("telemetry", kind="covariance", dim=SENSORS, size=16, center=True, half_life=400)
    for minute in range(30):
        patterns = np.sin(np.outer([1, 2, 3], np.linspace(0, np.pi, SENSORS)) + minute / 100)
        readings = 20 + rng.standard_normal((200, 3)) @ patterns + 0.1 * rng.standard_normal((200, SENSORS))
        if minute in FAULTS:
            readings[FAULTS[minute], 5] += 3
        if minute >= 3:
            residual = sketch.scores(readings, k=6).residual
            for row in np.flatnonzero(residual > 3 * np.median(residual)):
                print(f"minute {minute}, reading {row}: {residual[row]:.1f} from the usual patterns")
        sketch.push_rows(readings)
    sketch.delete()
