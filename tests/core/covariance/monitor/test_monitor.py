"""Alarms, distances and the filling of gaps, against the exact answers."""

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc

WATCHED = {"center": True, "standardize": True, "monitor": {"rate": 0.01, "warm_up": 1500}}
SHAPES = {"narrow": (12, 64), "triangular": (80, 64), "wide": (200, 16)}


def telemetry(height, width, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((height, 4)) @ rng.standard_normal((4, width)) + 0.3 * rng.standard_normal(
        (height, width)
    )
    return (values + 50) * np.logspace(-3, 6, width)


def shifted(rows, span, column, spreads):
    rows = rows.copy()
    rows[span, column] += spreads * rows[:, column].std()
    return rows


@pytest.mark.parametrize("shape", SHAPES)
def test_the_rate_holds_and_a_fault_is_blamed_and_not_learned(shape):
    width, size = SHAPES[shape]
    sound = telemetry(9000, width)
    sketch = sc.FrequentDirections(width, size, **WATCHED)
    sketch.update(shifted(sound, slice(8900, None), 1, 40), times=np.arange(9000.0))
    alarms = sketch.alarms()
    is_fault = alarms.row >= 8900
    assert alarms.row.min() >= 1500 and 40 < (~is_fault).sum() < 120 and is_fault.sum() == 100
    assert (alarms.columns[is_fault, 0] == 1).all() and (alarms.distance > alarms.threshold).all()
    assert (alarms.time == alarms.row).all() and alarms.total == sketch.summary()["alarms"] == len(alarms.row)
    assert sketch.alarms(after=8997).row.tolist() == [8998, 8999]
    assert sketch.factors(1).scale[1] < 1.2 * sound[:, 1].std()  # learned in full, it would be over four times


@pytest.mark.parametrize(
    "options", [{}, {"center": False, "standardize": False}, {"window": 3000}, {"half_life": "1h"}]
)
def test_batching_snapshots_and_copies_do_not_change_the_alarms(options):
    rows, times = shifted(telemetry(4000, 12), slice(3000, 3050), 5, 3), np.arange(4000.0)
    whole, pieces = (sc.FrequentDirections(12, **WATCHED | options) for _ in range(2))
    whole.update(rows, times=times)
    for number, span in enumerate(
        np.split(np.arange(4000), np.sort(np.random.default_rng(0).integers(4000, size=150)))
    ):
        pieces.update(sp.csr_array(rows[span]) if number % 9 == 0 else rows[span], times=times[span])
        if number % 10 == 0:
            pieces.copy().update(rows[:500], times=4000)
            pieces = sc.from_bytes(pieces.to_bytes())
    assert set(range(3000, 3020)) < set(whole.alarms().row) == set(pieces.alarms().row)
    assert pieces.nbytes <= pieces.spec.max_bytes()


def test_a_is_the_rows_with_their_weights():
    rows, sketch = telemetry(3000, 6), sc.FrequentDirections(6, monitor=True)
    sketch.update(rows := shifted(rows, 2500, 2, 100))
    alarms, weights = sketch.alarms(), np.ones(3000)
    weights[alarms.row] = (alarms.threshold / alarms.distance) ** 2
    np.testing.assert_allclose(sketch.covariance(), rows.T * weights @ rows, rtol=1e-9)


def flagged_share(sketch, rows):
    before = sketch.summary()["alarms"]
    sketch.update(rows)
    return (sketch.summary()["alarms"] - before) / len(rows)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_fault_does_not_hide_the_next(is_stored):
    rng, sketch = np.random.default_rng(0), sc.FrequentDirections(10, **WATCHED)
    for column in range(8):
        assert flagged_share(sketch, rng.standard_normal((4700, 10))) < 0.015
        assert flagged_share(sketch, rng.standard_normal((300, 10)) + 7 * np.eye(10)[column]) > 0.6
        sketch = sc.from_bytes(sketch.to_bytes()) if is_stored else sketch


@pytest.mark.parametrize("busy", [2000, 8000])
def test_an_idle_spell_does_not_make_ordinary_rows_unusual(busy):
    rng, sketch = np.random.default_rng(0), sc.FrequentDirections(10, **WATCHED)
    sketch.update(rng.standard_normal((busy, 10)))
    sketch.update(0.05 * rng.standard_normal((2500, 10)))
    assert flagged_share(sketch, rng.standard_normal((1000, 10))) < 0.2


@pytest.mark.parametrize("change", ["a shift", "a constant column moves"])
def test_a_lasting_change_becomes_normal(change):
    rows = telemetry(16_000, 12)
    if change == "a shift":
        rows = shifted(rows, slice(4000, None), 3, 5)
    else:
        rows[:, 3] = np.where(np.arange(16_000) < 4000, 1e-6, 2e-6)
    sketch = sc.FrequentDirections(12, half_life=2000, **WATCHED)
    sketch.update(rows[:4050])
    assert sketch.alarms(after=3999).columns[:, 0].tolist() == [3] * 50
    sketch.update(rows[4050:])
    assert len(sketch.alarms(after=12_000).row) < 80


def test_an_enormous_row_and_a_bad_batch_do_no_harm():
    rows, sketch = telemetry(3000, 12), sc.FrequentDirections(12, **WATCHED)
    sketch.update(shifted(rows, 2000, 0, 1e40))
    assert 2000 in sketch.alarms().row
    np.testing.assert_allclose(sketch.factors(1).scale, rows.std(axis=0), rtol=0.03)
    before = sketch.to_bytes()
    with pytest.raises(sc.SketchError, match=r"rows\[2999\]\[0\]"):
        sketch.update(shifted(rows, 2999, 0, np.nan), piece_rows=100)
    assert sketch.to_bytes() == before


def test_a_merge_numbers_the_later_alarms_on():
    first, second = (sc.FrequentDirections(12, **WATCHED) for _ in range(2))
    first.update(telemetry(2000, 12))
    second.update(shifted(telemetry(2000, 12), 1999, 0, 30))
    first.merge(second)
    first.update(shifted(telemetry(2000, 12), 0, 4, 30)[:1])
    assert first.alarms(after=3998).columns[:, 0].tolist() == [0, 4]


@pytest.mark.parametrize("spec", [{"shards": 2}, {"method": "fd"}, {"monitor": {"rate": 0}}, {"monitor": {"rat": 1}}])
def test_what_cannot_go_with_it_is_refused(spec):
    with pytest.raises(sc.SketchError, match="monitor"):
        sc.create({"kind": "covariance", "dim": 3, "monitor": {}} | spec)
    with pytest.raises(sc.SketchError, match="no monitor"):
        sc.FrequentDirections(3).alarms()


@pytest.mark.parametrize(("shape", "tolerance"), [("narrow", 1e-4), ("triangular", 1e-4), ("wide", 0.1)])
def test_scores_give_the_mahalanobis_distance(shape, tolerance):
    width, size = SHAPES[shape]
    rows, sketch = telemetry(6000, width), sc.FrequentDirections(width, size, center=True, standardize=True)
    sketch.update(rows)
    asked = shifted(rows, slice(0, 1), 7, 4)[:50]
    standard = (asked - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    exact = np.vecdot(standard, np.linalg.solve(np.corrcoef(rows.T) + 1e-3 * np.eye(width), standard.T).T) ** 0.5
    scores = sketch.scores(asked)
    np.testing.assert_allclose(scores.distance, exact, rtol=tolerance)
    np.testing.assert_allclose(scores.contributions.sum(axis=1), scores.distance**2)
    assert scores.contributions[0].argmax() == 7


@pytest.mark.parametrize("options", [{}, {"center": True}, {"window": 10**5}])
def test_a_gap_gets_its_columns_running_mean(options):
    rows, sketch = telemetry(5000, 3), sc.FrequentDirections(3, **options)
    with pytest.raises(sc.SketchError, match="no value yet"):
        sketch.update([[None, 1, 1]], missing="mean")
    sketch.update(rows[:-10])
    sketch.update(rows[-10:-1])
    sketch = sc.from_bytes(sketch.to_bytes())
    expected = np.vstack([rows, [rows[:, 0].mean(), 1, 2]])
    sketch.update([rows[-1].tolist(), [None, 1, 2]], missing="mean")
    expected -= expected.mean(axis=0) if options.get("center") else 0
    np.testing.assert_allclose(sketch.covariance(), expected.T @ expected, rtol=1e-8)


def test_factors_say_which_can_be_relied_on_and_what_size_would_do():
    rows = np.random.default_rng(0).standard_normal((4000, 400)) * np.r_[30, 20, np.ones(398)]
    sketch = sc.FrequentDirections(400, 8)
    sketch.update(rows[:2000])
    sketch.update(rows[2000:])
    factors, energies = sketch.factors(8), np.linalg.svd(rows, compute_uv=False) ** 2
    shares, (low, high) = energies[:8] / energies.sum(), factors.explained_variance_ranges.T
    assert (
        factors.trusted[:2] == [True, True]
        and not factors.trusted[-1]
        and (low <= shares).all()
        and (shares <= high).all()
    )
    larger = sc.FrequentDirections(400, factors.advised_size)
    larger.update(rows)
    assert larger.factors(8).likely_errors.max() <= 0.1 and larger.factors(8).advised_size is None
