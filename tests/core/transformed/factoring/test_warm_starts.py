"""Factors that start from the last ones agree with a cold start."""

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.transformed.factoring import warm_starts

SIDE, GROUPS, K = 6000, 12, 5


def grouped_events(rng, count):
    """Groups of falling weight, with the last hundred rows and columns left unused."""
    group = rng.geometric(0.15, count) % GROUPS
    i, j = rng.integers((SIDE - 100) // GROUPS, size=(2, count)) * GROUPS + group
    return i, j, np.ones(count)


@pytest.fixture
def refinements(monkeypatch):
    calls, refine = [], warm_starts.refined_vectors
    monkeypatch.setattr(warm_starts, "refined_vectors", lambda *given: calls.append(1) or refine(*given))
    return calls


@pytest.mark.parametrize("change", ["small", "a new group of its own"])
def test_it_agrees_with_a_cold_start(refinements, change):
    rng, sketch = np.random.default_rng(0), sc.TransformedSketch((SIDE, SIDE), memory="64MiB")
    sketch.update(*grouped_events(rng, 1_000_000))
    sketch.copy().factors(K)
    if change == "small":
        sketch.update(*grouped_events(rng, 200))
    else:
        sketch.update(*(SIDE - 100 + np.indices((100, 100)).reshape(2, -1)), np.full(10_000, 50))
    warm, cold = sketch.copy().factors(K), sc.from_bytes(sketch.to_bytes()).factors(K)
    assert len(refinements) == (change == "small")
    np.testing.assert_allclose(warm.singular_values, cold.singular_values, rtol=1e-8)
    np.testing.assert_allclose(warm.right, cold.right, atol=1e-4)
