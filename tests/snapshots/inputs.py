"""What the stored samples were made from. Only ever add to this."""

import numpy as np

_ROWS = {"kind": "covariance", "dim": 40, "size": 6}
_CELLS = {"kind": "transformed", "shape": (120, 40)}
_METHODS = ["auto", "fd", "sparse_fd", "fast_fd_dense", "fast_fd_sparse", "sampling", "hashing", "projection", "exact"]
SPECS = {f"covariance-{method}": _ROWS | {"method": method} for method in _METHODS} | {
    "covariance-fading": _ROWS | {"center": True, "half_life": 50},
    "covariance-window": _ROWS | {"window": 60},
    "covariance-long-window": _ROWS | {"size": 4, "center": True, "window": 230},
    "covariance-wide": _ROWS | {"size": 4, "center": True},
    "covariance-wide-standardized": _ROWS | {"size": 4, "standardize": True},
    "covariance-standardized": _ROWS | {"center": True, "standardize": True},
    "covariance-monitor": _ROWS | {"center": True, "half_life": "1m", "monitor": {"rate": 0.1, "warm_up": 60}},
    "covariance-time-window": _ROWS | {"size": 4, "window": "100s"},
    "covariance-leap": _ROWS | {"window": "200s"},
    "transformed-exact": _CELLS | {"memory": "1MiB"},
    "transformed-thinned": _CELLS | {"memory": 22_000},
    "transformed-logsum": _CELLS | {"memory": 50_000, "method": "logsum"},
    "transformed-polysum": _CELLS
    | {"shape": (3, 40), "memory": 90_000, "method": "polysum", "f": "sqrt", "b": [1] * 40},
    "open-exact": {"kind": "transformed", "memory": "1MiB"},
    "open-thinned": {"kind": "transformed", "memory": 14_000},
    "linear": {"kind": "linear", "shape": (120, 40), "size": 6},
}


def matrix(number):
    i, j = np.indices((120, 40)) + 1
    return (i * j * (number + 3) + i**2) % 11 / (3 * j) + i % 3


def feed(sketch, a):
    if getattr(sketch.spec, "window", None) == "200s":  # the last rows come after a pause
        sketch.update(a, times=1.7e9 + np.arange(len(a)) + 1000 * (np.arange(len(a)) >= 100))
    elif sketch.spec.needs_times:
        sketch.update(a, times=1.7e9 + sketch.summary()["rows"] + np.arange(len(a)))
    elif sketch.takes[0] == "rows":
        sketch.update(a[:-3])
        sketch.update(a[-3:])
    elif sketch.spec.is_open:
        i, j = np.nonzero(a)
        sketch.update([f"user ä{row}" for row in i], j, a[i, j])
    else:
        a = a[: sketch.spec.shape[0]]
        sketch.update(*np.nonzero(a), a[np.nonzero(a)])
    return sketch
