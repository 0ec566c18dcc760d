"""Random lives of sketches: any spec, then awkward but legal calls. A seed fixes all of it."""

import math

import numpy as np
import scipy.sparse as sp

import sketch_core as sc

START = 1.7e9
FLOAT32_MAX = float(np.finfo(np.float32).max)
EXTREMES = [0.0, 1.0, -7.0, 1e12, FLOAT32_MAX, -FLOAT32_MAX, 1e-45, 1e-160, 1e-300, 5e-324, 1e100, 1e150]
SCALES = [1e-320, 1e-290, 1e-160, 1e-100, 1e-40, 1e-20, 1e-8, 1e8, 1e18, 1e37, 1e100, 1e148, 1e152, 1e307]
WEIGHTS = [0.0, 0.0, 5e-324, 1e-300, 1e-100, 1e-20, 0.5, 3.0, 1e20, 1e100]
PAUSES = [0, 0, 1, 1, 30, 600, 3600, 20_000, 86_400, 3e6, -5, -4000, -1e6]
PAPERS = ["fd", "sparse_fd", "fast_fd_dense", "fast_fd_sparse", "sampling", "hashing", "projection", "exact"]


class History:
    """Makes sketches of one random spec, and calls for them. `wildness` is the chance of each oddity."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.wildness = self.one_of([0.05, 0.15, 0.3])
        self.unit = self.one_of(SCALES[:-1]) if self.chance(0.25) else 1.0
        self.spec = self.random_spec()

    def one_of(self, values):
        return values[self.rng.integers(len(values))]

    def chance(self, probability=None):
        return self.rng.random() < (self.wildness if probability is None else probability)

    def new_sketch(self):
        return sc.create(self.spec)

    def values(self, shape):
        values = self.rng.standard_normal(shape)
        with np.errstate(over="ignore"):
            return values * (self.one_of(SCALES) if self.chance() else self.unit)

    def narrowed(self, values):
        with np.errstate(over="ignore"):
            return values.astype(np.float32) if self.chance(0.25) else values


class Covariance(History):
    def random_spec(self):
        self.now = self.one_of([START, START, 0.0, -1e9])
        dim, size = self.one_of([(1, 1), (2, 4), (4, 64), (12, 2), (12, 1), (20, 2), (20, 2), (40, 4), (40, 8)])
        spec = {"kind": "covariance", "dim": dim, "size": size, "seed": int(self.rng.integers(3))}
        spec |= {"method": self.one_of(PAPERS) if self.chance(0.35) else "auto"}
        spec |= {"center": self.chance(0.5), "standardize": self.chance(0.5)}
        if self.chance(0.5):
            spec["half_life"] = self.one_of([0.001, 0.3, 3, 40, 1000, "0.002s", "2s", "1m", "10m", "1d"])
        elif self.chance(0.6):
            spec["window"] = self.one_of([1, 7, 100, 1500, "0.002s", "10s", "15m", "1d"])
        if spec["method"] in ("auto", "exact") and self.chance(0.4):
            spec["monitor"] = {"rate": self.one_of([1e-6, 0.01, 0.5]), "warm_up": self.one_of([0, 20, 200])}
            spec["monitor"] |= {"period": self.one_of([None, "0.002s", "1h"]), "patience": self.one_of([None, 100])}
        return spec

    def update(self):
        if "monitor" in self.spec and self.chance(0.15):
            return "accept", (), {}
        count = self.one_of([1, 1, 2, 5, 30, 30, 150, 150, 600])
        rows = self.rows(count)
        options = {"weights": self.weights(count), "times": self.times(count)}
        if self.chance(0.2):
            rows = sp.csr_array(np.where(self.rng.random(rows.shape) < self.one_of([0.02, 0.3, 1]), rows, 0))
        elif self.chance():
            rows[self.rng.random(rows.shape) < 0.2] = np.nan
            options["missing"] = "mean" if self.chance(0.9) else None
        if self.chance(0.1):
            options["piece_rows"] = 40
        return "update", (rows,), options

    def rows(self, count):
        dim = self.spec["dim"]
        rows = self.values((count, dim)) * self.one_of([1, 0.8, 0.8, 0.01]) ** np.arange(dim)
        if self.chance():
            rows += self.one_of(EXTREMES)
        if self.chance():
            rows[:] = rows[0]
        if self.chance():
            rows[:, -1] = rows[:, 0]
        while self.chance():
            rows[self.one_of([0, count // 2, count - 1]) :, self.one_of([0, 0, dim - 1])] = self.one_of(EXTREMES)
        if self.chance():
            rows[self.rng.integers(count), self.rng.integers(dim)] = self.one_of([*EXTREMES, np.finfo(float).max])
        return self.narrowed(rows)

    def weights(self, count):
        if self.chance():
            return self.one_of(WEIGHTS)
        if self.chance():
            return self.rng.choice([self.one_of(WEIGHTS), self.one_of(WEIGHTS), 1.0], count)
        return None

    def times(self, count):
        self.now += self.one_of(PAUSES)
        times = self.now + self.one_of([0, 0.001, 1, 1, 60]) * np.arange(count)
        self.now = times[-1]
        if self.chance():
            self.rng.shuffle(times)
        if self.chance():
            times[self.one_of([0, -1])] += self.one_of([-1e9, -4000, 4000, 1e5, 1e7])
        return times

    def questions(self, sketch):
        dim = self.spec["dim"]
        k = min(dim, 3)
        rows = np.cos(np.arange(2 * dim)).reshape(2, dim) * self.unit
        return {
            "factors": {"k": k},
            "project": {"rows": rows, "k": k, "whiten": True},
            "reconstruct": {"coordinates": np.ones(k)},
            "scores": {"rows": rows},
            "solve": {"target": 0, "ridge": self.one_of([0.0, 1.0])},
        }


class WideCovariance(Covariance):
    """Wide enough for single precision, and with so few columns in use that the others can be left out."""

    def random_spec(self):
        wide = {"dim": 160, "size": self.one_of([2, 2, 60]), "method": "auto", "single_precision": True}
        return super().random_spec() | wide

    def rows(self, count):
        used = self.rng.random(self.spec["dim"]) < self.one_of([0.05, 0.05, 0.2, 1])
        return np.where(used, super().rows(count), 0)


class Cellwise(History):
    def update(self):
        count = self.one_of([1, 3, 40, 600, 3000])
        height, width = self.shape
        i, j = (self.rng.integers(self.one_of([1, extent, extent, extent]), size=count) for extent in (height, width))
        delta = self.values(count) if self.chance(0.6) else self.rng.integers(1, 9, count).astype(float)
        if self.chance(0.5):
            delta = np.abs(delta)
        while self.chance():
            delta[self.rng.random(count) < self.one_of([0.01, 0.5, 1])] = self.one_of([*EXTREMES, 2.0**53, 1e249])
        if self.chance():
            i, j, delta = np.tile(i, 2), np.tile(j, 2), np.r_[delta, -delta]
        if self.chance(0.03):
            delta[-1] = self.one_of([math.nan, np.finfo(float).max])
        if "shape" not in self.spec and self.chance(0.5):
            i = [f"é{number}" for number in i]
        return "update", (i, j, self.narrowed(delta)), {}


class Transformed(Cellwise):
    def random_spec(self):
        self.shape = height, width = self.one_of([(1, 1), (3, 50), (60, 40), (60, 40), (300, 20)])
        f = self.one_of(["log1p", "sqrt", "identity", "pmi", {"name": "power", "p": 2}])
        spec = {"kind": "transformed", "shape": self.shape, "f": f, "column_share": self.one_of([0.0, 0.8, 1.0])}
        if self.chance(0.1):
            return spec | {"method": "logsum", "memory": 2**18}
        if self.chance(0.1):
            self.shape = 3, width
            return spec | sc.TransformedSketch.example_specs(3, width)[2]
        if self.chance(0.4):
            del spec["shape"]
        return spec | {"memory": self.one_of([5600, 5600, 9000, 2**20]) + 3 * (height + width)}

    def update(self):
        if self.chance(0.07):
            return "raise_memory", (self.spec["memory"] + self.one_of([-1, 1, 3000, 2**20]),), {}
        if self.chance(0.1):
            return "forget", tuple(self.rng.integers(extent, size=self.one_of([0, 1, 30])) for extent in self.shape), {}
        return super().update()

    def questions(self, sketch):
        height, width = sketch.shape
        name = sketch.labels.rows[0] if sketch.labels.rows else 0
        return {
            "factors": {"k": min(2, *self.shape)},
            "product": {} if "b" in self.spec else {"b": np.ones(width), "unbiased": self.chance(0.5)},
            "left_product": {"c": np.ones(height)},
            "solve": {"b": np.ones(height), "ridge": self.one_of([0.0, 1.0])},
            "recommend": {"id": name, "k": 2},
            "recommend_many": {"limit": 3},
            "similar": {"id": name, "k": 2, "axis": "rows"},
        }


class Linear(Cellwise):
    def random_spec(self):
        self.shape = self.one_of([(1, 1), (3, 50), (120, 70)])
        return {"kind": "linear", "shape": self.shape, "size": self.one_of([1, 4, 16])}

    def update(self):
        if self.chance(0.7):
            return super().update()
        rows = self.narrowed(self.values((5, self.shape[1])))
        indices = self.rng.integers(self.shape[0], size=5)
        return "update_rows", (sp.csr_array(rows) if self.chance(0.5) else rows, indices), {}

    def questions(self, sketch):
        return {"factors": {"k": min(2, self.spec["size"], *self.shape)}}


HISTORIES = {"covariance": Covariance, "transformed": Transformed, "linear": Linear}
