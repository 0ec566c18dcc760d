"""Sketch on edge machines, merge on the server. Start a server, then: python examples/edge_merge.py [URL]"""

import sys

import numpy as np

import sketch_core as sc
from sketchd import Client

SPEC = {"kind": "covariance", "dim": 300, "size": 20, "center": True}
sites = {
    name: np.random.default_rng(n).normal(n / 10, 0.8 ** np.arange(300), (5000, 300)) for n, name in enumerate("abc")
}

with Client(*sys.argv[1:], tenant="examples") as client:
    fleet = client.create("fleet", SPEC)
    for site, rows in sites.items():
        local = sc.create(SPEC)
        local.update(rows)
        fleet.merge(local, key=f"{site}, monday")  # with a key, sending it again is harmless
        print(f"site {site}: sent {len(local.to_bytes()):,} bytes for {rows.nbytes:,} of rows")
    factors = fleet.factors(1)
    fleet.delete()

everything = np.vstack(list(sites.values()))
low, high = factors.intervals[0]
exact = np.linalg.norm(everything - everything.mean(axis=0), 2)
print(f"top singular value: from {low:.2f} to {high:.2f}; exactly {exact:.2f}")
