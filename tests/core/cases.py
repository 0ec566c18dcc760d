"""Every registered kind and method, behind one way to feed it a matrix and to judge its answer."""

from dataclasses import dataclass, replace

import numpy as np

import sketch_core as sc
from sketch_core.registry import sketch_type

# More than eight times the examples' size of 8, so that the default covariance method really estimates.
HEIGHT, WIDTH, K = 120, 68, 4
TRANSFORMS = {"identity": lambda x: x, "log1p": lambda x: np.log1p(np.abs(x)), "sqrt": lambda x: np.sqrt(np.abs(x))}
COVARIANCE_VARIANTS = {
    "narrow": ({"size": 12}, "ExactGram"),
    "narrow-standardized": ({"size": 12, "center": True, "standardize": True}, "ExactGram"),
    "centred": ({"center": True}, "CertifiedBlocks"),
    "standardized": ({"standardize": True}, "CertifiedBlocks"),
    "fading": ({"center": True, "half_life": 90}, "CertifiedBlocks"),
    "short-window": ({"center": True, "window": 100}, "GivenRows"),
    "long-window": ({"center": True, "window": 1000}, "CertifiedBlocks"),
}


@dataclass(frozen=True)
class Case:
    spec: dict
    takes: str
    is_default: bool
    variant: str = ""
    engine: str | None = None

    def __str__(self):
        return f"{self.spec['kind']}-{self.spec.get('method', 'auto')}-{self.takes}{self.variant and '-'}{self.variant}"

    def make(self, matrix=None):
        sketch = sc.create(self.spec)
        if matrix is not None:
            self.feed(sketch, matrix)
        return sketch

    def feed(self, sketch, rows, start=0):
        """Give `rows` as those of A from `start` on."""
        self.send(sketch, *self.arguments(rows, start))

    def arguments(self, rows, start=0):
        if self.takes == "updates":
            i, j = np.nonzero(rows)
            return [i + start, j, rows[i, j]]
        if sketch_type(self.spec["kind"]).takes[0] == "rows":
            return [rows]
        return [rows, start + np.arange(rows.shape[0])]

    def send(self, sketch, *arguments):
        (sketch.update if self.takes == sketch.takes[0] else sketch.update_rows)(*arguments)


def cases(height=HEIGHT, width=WIDTH):
    examples = [
        Case({"kind": kind, **spec}, takes, is_default=at == 0)
        for kind in sc.KINDS
        for at, spec in enumerate(sketch_type(kind).example_specs(height, width))
        for takes in sketch_type(kind).takes
    ]
    wide = replace(examples[0], engine="CertifiedBlocks")
    variants = [
        Case(wide.spec | options, "rows", "window" not in options, name, engine)
        for name, (options, engine) in COVARIANCE_VARIANTS.items()
    ]
    cells = next(case for case in examples if case.spec["kind"] == "transformed")
    # Room for about half of the cells of `counts`.
    starved = Case(cells.spec | {"memory": 4096 + 3 * (height + width) + 1500}, "updates", False, "starved", "sampled")
    return [wide, *examples[1:], *variants, starved]


def engines_of(sketch):
    """The engines that rows have gone through on their way in, by name; "GivenRows" if a window holds only rows."""
    if sketch.spec.kind == "transformed":
        return {"exact" if sketch.cells().sample.rates is None else "sampled"}
    segments = [segment for segment in sketch._stream.timeline.segments if getattr(segment, "steps", True)]
    engines = {type(segment.engine).__name__ for segment in segments if hasattr(segment, "engine")}
    return engines or {type(segment).__name__ for segment in segments}


def counts(seed=0, height=HEIGHT, width=WIDTH):
    """Whole numbers below 100, which every numeric type holds exactly, with a few strong directions and zeros."""
    rng = np.random.default_rng(seed)
    rates = rng.gamma(0.6, 1.5, (height, 3)) @ rng.gamma(0.6, 1.5, (3, width))
    return np.minimum(rng.poisson(rates), 99).astype(np.float64)


def covariance_matrix(rows, spec, weights=None, scale=None):
    """A, for a covariance sketch of these rows. A window is standardized by the `scale` that it reports."""
    weights = np.ones(len(rows)) if weights is None else weights
    weights = weights * 0.5 ** (np.arange(len(rows))[::-1] / spec.get("half_life", np.inf))
    rows, weights = rows[-spec.get("window", 0) :], weights[-spec.get("window", 0) :]
    if not weights.any():
        return np.zeros_like(rows)
    nearby = rows - rows[weights.argmax()]
    deviations = (nearby - np.average(nearby, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    if spec.get("standardize") and scale is None:
        spreads = np.linalg.norm(deviations, axis=0) / np.sqrt(max(weights.sum() - 1, 1))
        scale = np.where(spreads > 0, spreads, 1)
    return (deviations if spec.get("center") else rows * np.sqrt(weights)[:, None]) / (1 if scale is None else scale)


def factored_matrix(sketch, matrix):
    """What the sketch's factors stand for, worked out without its help."""
    spec = sketch.spec.as_json()
    height = sketch.spec.matrix_shape()[0]
    f = spec.get("f", "identity")
    target = TRANSFORMS[f["name"] if isinstance(f, dict) else f](np.asarray(matrix, np.float64))
    if spec["kind"] == "covariance":
        scale = sketch.factors(1).scale if "window" in spec else None
        target = covariance_matrix(target, spec, scale=scale)
    return target if height is None else np.vstack([target, np.zeros((height - len(target), target.shape[1]))])


def assert_well_formed(sketch, k=K):
    """What every method owes, however rough its estimate."""
    factors, (height, width) = sketch.factors(k), sketch.spec.matrix_shape()
    values = factors.singular_values
    assert values.shape == (k,) and np.isfinite(values).all()
    assert (values >= 0).all() and (np.diff(values) <= 0).all()
    assert factors.right.shape == (k, width)
    np.testing.assert_allclose(factors.right @ factors.right.T, np.eye(k), atol=1e-6)
    if factors.left is not None:
        assert factors.left.shape == (height, k)
        np.testing.assert_allclose(factors.left.T @ factors.left, np.eye(k), atol=1e-6)
    for claim in (factors.error_bound, factors.residual):
        assert claim is None or 0 <= claim < np.inf
    return factors


def assert_keeps_its_claims(sketch, matrix, k=K):
    """Hold the answer to the accuracy that it claims for itself."""
    factors, target = assert_well_formed(sketch, k), factored_matrix(sketch, matrix)
    scale = np.abs(target).max(initial=0) or 1.0
    target, found = target / scale, factors.singular_values / scale
    spectrum = np.r_[np.linalg.svd(target, compute_uv=False), np.zeros(k + 1)]
    true, slack = spectrum[:k], 1e-6 * spectrum[0]
    if factors.exact:
        np.testing.assert_allclose(found, true, rtol=0, atol=slack)
        np.testing.assert_allclose(np.linalg.norm(target @ factors.right.T, axis=0), true, rtol=0, atol=slack)
    if factors.error_bound is not None:
        bound = factors.error_bound / scale / scale + 1e-9 * spectrum[0] ** 2
        assert np.abs(true**2 - found**2).max() <= bound
        gap = target.T @ target - factors.right.T * found**2 @ factors.right
        assert np.linalg.norm(gap, 2) <= 2 * bound + spectrum[k] ** 2
    if factors.intervals is not None:
        low, high = factors.intervals.T / scale
        assert (low <= true + slack).all() and (true <= high + slack).all()
    if factors.residual is not None and factors.left is not None:
        left_out = np.linalg.norm(target - factors.left * found @ factors.right)
        ratio = 1 if factors.exact else 3
        assert left_out / ratio - slack <= factors.residual / scale <= left_out * ratio + slack
    return factors


def assert_same_answers(first, second):
    ours, theirs = first.answer("factors", {"k": K}), second.answer("factors", {"k": K})
    np.testing.assert_equal(ours, theirs)
    assert first.to_bytes() == second.to_bytes()
