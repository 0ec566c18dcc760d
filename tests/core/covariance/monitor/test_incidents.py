"""One fault is one incident for as long as it lasts, and the monitor recovers from anything by itself."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.signal import lfilter

import sketch_core as sc

START = 1.7e9
FAULT = slice(4000, 4500)
OPTIONS = {
    "plain": {},
    "half-life": {"half_life": 300},
    "short half-life": {"half_life": "30m"},
    "short window": {"window": 300},
    "window of time": {"window": "12h"},
}

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.errors.SketchWarning")


def readings(height=7000, width=8, seed=0):
    """Columns that follow three slow causes. Each has the deviation 1."""
    rng = np.random.default_rng(seed)
    causes = lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((height, 3)), axis=0)
    mix = rng.standard_normal((3, width))
    return 20 + 0.84 * causes @ (mix / np.linalg.norm(mix, axis=0)) + 0.55 * rng.standard_normal((height, width))


def minutes(count):
    return START + 60.0 * np.arange(count)


def watching(rows, times=None, monitor=None, weights=None, **options):
    monitor = {"warm_up": 3000} | (monitor or {})
    sketch = sc.FrequentDirections(rows.shape[1], center=True, standardize=True, monitor=monitor, **options)
    sketch.update(rows, weights, minutes(rows.shape[0]) if times is None else times, missing="mean")
    assert sketch.nbytes <= sketch.spec.max_bytes()
    return sketch


def with_fault(fault, rows, column=2):
    rng = np.random.default_rng(1)
    if fault == "shift":
        rows[FAULT, column] += 3
    elif fault == "huge shift":
        rows[FAULT, column] += 1e6
    elif fault == "noise":
        rows[FAULT, column] += 4 * rng.standard_normal(500)
    elif fault == "stuck":
        rows[FAULT, column] = rows[FAULT.start, column]
    elif fault == "stall":
        counts = rng.poisson(100, len(rows))
        counts[FAULT] = 0
        rows[:, column] = np.cumsum(counts)
    return rows


def assert_one_incident(sketch, column=2, span=FAULT):
    found = sketch.incidents()
    (at,) = np.flatnonzero((found.last_row >= span.start) & (found.first_row < span.stop))
    assert abs(found.first_row[at] - span.start) <= 10 and -10 <= found.last_row[at] - span.stop <= 60
    assert found.columns[at, 0] == column and found.peak[at] > 1 and not found.is_open[at]
    assert found.total <= 3


@pytest.mark.parametrize("fault", ["shift", "huge shift", "noise", "stuck", "stall"])
@pytest.mark.parametrize("options", OPTIONS)
def test_a_fault_is_one_incident(fault, options):
    assert_one_incident(watching(with_fault(fault, readings(seed=len(options))), **OPTIONS[options]))


@pytest.mark.parametrize("fault", ["shift", "stuck", "stall"])
@pytest.mark.parametrize("form", ["float32", "sparse", "gaps", "weights", "wide", "five columns"])
def test_in_any_form_of_rows(fault, form):
    rng = np.random.default_rng(2)
    rows = with_fault(fault, readings(5000, {"wide": 200, "five columns": 5}.get(form, 8)))
    rows[rng.random(rows.shape) < 0.05 * (form == "gaps")] = np.nan
    rows = {"float32": np.float32, "sparse": sp.csr_array}.get(form, np.asarray)(rows)
    assert_one_incident(watching(rows, weights=rng.uniform(0.5, 9, 5000) if form == "weights" else None, size=8))


def test_many_faults_do_not_hide_the_next():
    rows, starts = readings(11_000), np.arange(3200, 10_800, 400)
    for number, start in enumerate(starts):
        rows[start : start + 150, number % 8] += 40 if number < 15 else 5
    found = watching(rows).incidents()
    is_long = found.last_row - found.first_row > 140
    np.testing.assert_allclose(found.first_row[is_long], starts, atol=10)


def test_a_period_tells_the_nights_load_at_noon():
    rows = readings(7000)
    day = 3 * np.cos(2 * np.pi * (np.arange(7000) - 4250) / 1440)
    day[FAULT] *= -1
    rows[:, :4] += day[:, None]
    found = watching(rows, monitor={"period": "1d"}).incidents()
    assert found.total == 1 and found.last_row[0] - found.first_row[0] > 480 and found.columns[0, 0] < 4
    found = watching(rows).incidents()
    assert (found.last_row - found.first_row).sum() < 100


def test_an_open_incident_is_not_learned_and_its_rows_keep_raising_alarms():
    rows = readings(4500)
    rows[FAULT, 2] += 6
    sketch = watching(rows)
    found = sketch.incidents(after=4400)
    assert (found.first_row[0], found.last_row[0], found.is_open[0]) == (4000, 4499, True)
    assert (found.start[0], found.end[0]) == tuple(minutes(4500)[[4000, 4499]])
    assert ((found.trace_score > 1) & (found.trace_row > 4400)).all() and len(found.trace_row) > 10
    assert not len(sketch.incidents(after=4499).peak) and sketch.summary()["open_incidents"] == 1
    assert len(sketch.alarms(after=3999).row) == 500
    np.testing.assert_allclose(sketch.factors(1).mean, rows[:4000].mean(axis=0), atol=0.02)


@pytest.mark.parametrize("change", ["shift", "noise", "stuck", "a constant moves"])
@pytest.mark.parametrize("accepted_after", [20, 300, None])
@pytest.mark.parametrize("options", ["plain", "short window"])
def test_a_change_becomes_normal_by_acceptance_or_patience(change, accepted_after, options):
    rows = readings(8000)
    later = rows[4000:, 2]
    noise = np.random.default_rng(3).standard_normal(4000)
    later[:] = {"shift": later + 8, "noise": later + 8 * noise, "stuck": 20.0, "a constant moves": 0.7}[change]
    rows[:4000, 2] = 0.3 if change == "a constant moves" else rows[:4000, 2]
    rows[7000:7300, 5] += 4
    stop = 4000 + (accepted_after or 0)
    sketch = watching(rows[:stop], monitor={"patience": 700}, **OPTIONS[options])
    assert not sketch.accept(first_row=17)
    assert sketch.accept() == bool(accepted_after)
    assert not sketch.accept()
    sketch = sc.from_bytes(sketch.to_bytes())
    sketch.update(rows[stop:], times=minutes(8000)[stop:])
    assert_one_incident(sketch, 2, slice(4000, 4000 + (accepted_after or 700)))
    assert_one_incident(sketch, 5, slice(7000, 7300))
    assert (sketch.alarms(after=5499).row < 7000).sum() < 75


def test_after_acceptance_the_same_column_is_watched_as_closely_as_before():
    rows = readings()
    rows[3500:, 2] += 10
    rows[6000:6300, 2] -= 3
    sketch = watching(rows[:3700])
    sketch.accept()
    assert np.median(sketch.scores(rows[3700:4000]).distance) < 3.5
    sketch.update(rows[3700:])
    assert_one_incident(sketch, 2, slice(6000, 6300))


@pytest.mark.parametrize("shift", [8, 3.4e38])
def test_the_end_of_a_fault_that_outlasted_the_patience_is_a_short_incident(shift):
    rows = readings(9000)
    rows[4000:7000, 2] += shift
    found = watching(rows).incidents()
    assert found.first_row.tolist() == [4000, 7000] and found.last_row[0] == 4999 and found.last_row[1] < 7100


def episode(name, rows, times):
    """It is over by row 6,000."""
    if name == "a column rests":
        rows[3000:6000, 3] = 0
    elif name == "all rest":
        rows[3000:6000] = rows[3000]
    elif name == "an idle warm-up":
        rows[:3000] = 0
    elif name == "a rest in the warm-up":
        rows[200:2900, 3] = 0
    elif name == "a pause":
        times[5000:] += 30 * 86_400
    elif name.startswith("a glitch"):
        rows[int(name.split()[-1]), 3] = 65_535
    elif name == "a backfill":
        rows[3500:6000] += 8
        times[3500:6000] -= 90 * 86_400
        times[6000:] -= 2500 * 60
    elif name == "a column is missing":
        rows[1500:6000, 3] = np.nan
    elif name == "rare flags":
        rows[:, 5:] = np.random.default_rng(4).random((len(rows), 3)) < 0.005
    elif name == "a code for no reading":
        rows[4000:6000, 3] = 2**31


EPISODES = ["a column rests", "all rest", "an idle warm-up", "a rest in the warm-up", "a pause", "a backfill"]
EPISODES += ["a glitch at 0", "a glitch at 40", "a glitch at 2000", "a column is missing", "rare flags"]


@pytest.mark.parametrize("name", [*EPISODES, "a code for no reading"])
@pytest.mark.parametrize("options", ["plain", "short half-life", "window of time"])
def test_sound_rows_bring_back_the_false_rate_and_the_detection(name, options):
    rows, times = readings(13_000, seed=len(name)), minutes(13_000)
    episode(name, rows, times)
    # A sketch that never forgets keeps what it has learned of a column, so there its single rows are judged on another.
    has_learned_it = options == "plain" and name in ("a column rests", "a rest in the warm-up", "a code for no reading")
    spikes = np.arange(12_000, 12_400, 40)
    rows[spikes, 1 if has_learned_it else 3] += 8
    rows[12_600:12_900, 1 if name == "a rest in the warm-up" else 3] += 4
    sketch = watching(rows, times, **OPTIONS[options])
    flagged = sketch.alarms(after=8999).row
    assert (flagged < 12_000).sum() < 0.035 * 3000 and np.isin(spikes, flagged).sum() >= 9
    found = sketch.incidents(after=8999)
    assert (found.first_row < 12_000).sum() <= 2 and found.first_row.min() > 9000
    assert abs(found.first_row[-1] - 12_600) < 10 and found.last_row[-1] >= 12_895 and not found.is_open[-1]


@pytest.mark.parametrize("width", [8, 200])
def test_batching_and_snapshots_change_no_incident_and_few_alarms_of_a_wide_sketch(width):
    rng = np.random.default_rng(5)
    rows = with_fault("stuck", with_fault("shift", readings(6000, width)), 4)
    rows[5000:, 0] += 9
    monitor = {"warm_up": 3000, "patience": 600, "period": "1d"}
    whole, pieces = watching(rows, monitor=monitor, size=8), watching(rows[:1], monitor=monitor, size=8)
    for number, span in enumerate(np.split(np.arange(1, 6000), np.sort(rng.integers(5999, size=80)))):
        pieces.update(rows[span], times=minutes(6000)[span])
        pieces = sc.from_bytes(pieces.to_bytes()) if number % 7 == 0 else pieces
    one, other = whole.incidents(), pieces.incidents()
    for field in "first_row", "last_row", "start", "is_open":
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))
    assert one.total >= 2 and one.columns[:, 0].tolist() == other.columns[:, 0].tolist()
    differing = set(whole.alarms().row) ^ set(pieces.alarms().row)
    assert len(differing) <= (0 if width == 8 else 0.1 * whole.alarms().total)


def test_a_merge_numbers_the_later_incidents_on_and_leaves_one_open():
    first, second = (watching(with_fault("shift", readings(4200, seed=seed))) for seed in (0, 1))
    first.merge(sc.create(first.spec))
    assert first.incidents().is_open.tolist() == [True]
    first.merge(second)
    first.update(with_fault("shift", readings(4200, seed=1))[-50:])
    found = sc.from_bytes(first.to_bytes()).incidents()
    np.testing.assert_allclose(found.first_row, [4000, 8200], atol=3)
    assert found.is_open.tolist() == [False, True] and found.last_row.tolist() == [4199, 8449]


def test_a_stored_monitor_gains_incidents_at_once():
    from tests.snapshots.inputs import matrix

    sketch = sc.from_bytes((Path(__file__).parents[3] / "snapshots/v3/covariance-monitor.sketch").read_bytes())
    alarms, clock = sketch.alarms().row.tolist(), sketch.summary()["clock"]
    assert sketch.incidents().total == 0 and sketch.spec.as_json()["monitor"] == {"rate": 0.1, "warm_up": 60}
    rows = matrix(0).astype(float)
    rows[60:, 7] += 100 * rows[:, 7].std()
    sketch.update(rows, times=clock + np.arange(120))
    found = sketch.incidents()
    assert (found.first_row.tolist(), found.columns[0, 0], found.is_open[0]) == ([180], 7, True)
    assert sketch.alarms().row.tolist()[: len(alarms)] == alarms


@pytest.mark.parametrize(("width", "size", "tolerance"), [(8, 64, 1e-3), (200, 16, 0.1)])
def test_a_row_is_scored_on_the_cells_that_it_has(width, size, tolerance):
    rows, sketch = readings(5000, width), sc.FrequentDirections(width, size, center=True, standardize=True)
    sketch.update(rows)
    is_gap = np.random.default_rng(6).random((20, width)) < 0.3
    is_gap[0] = True
    scores = sketch.scores(np.where(is_gap, np.nan, rows[:20]))
    standard, correlations = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1), np.corrcoef(rows.T)
    for row, has, distance in zip(standard, ~is_gap, scores.distance, strict=False):
        exact = row[has] @ np.linalg.solve(correlations[np.ix_(has, has)] + 1e-3 * np.eye(has.sum()), row[has])
        assert distance == pytest.approx(exact**0.5, rel=tolerance, abs=1e-6)
    assert scores.contributions[is_gap].max() < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("standardize", [False, True])
def test_rounding_is_no_signal(dtype, standardize):
    rows = readings(5000, 4).astype(dtype)
    rows[:, 0] = np.where(np.random.default_rng(7).random(5000) < 0.1, np.nextafter(dtype(1e9), dtype(0)), dtype(1e9))
    rows[:4000, 1] = 0.3
    rows[4000:, 1] = rows[4000:, 0] / dtype(1e9) * dtype(0.3)
    sketch = sc.FrequentDirections(4, center=True, standardize=standardize, monitor=True)
    sketch.update(rows)
    sketch = sc.from_bytes(sketch.to_bytes())
    assert sketch.solve(3).coefficients[:2].tolist() == [0, 0]
    assert (sketch.alarms().columns[:, 0] >= 2).all() and (sketch.incidents().columns[:, 0] >= 2).all()
    if standardize:
        factors = sketch.factors(2)
        assert factors.scale[:2].tolist() == [1, 1] and factors.explained_variance_ratio.sum() == pytest.approx(1)


@pytest.mark.parametrize("monitor", [{"period": 1440}, {"period": "daily"}, {"patience": 5}, {"patience": "1h"}])
def test_a_faulty_option_is_refused(monitor):
    with pytest.raises(sc.SketchError, match=f"spec.monitor.{next(iter(monitor))}"):
        sc.FrequentDirections(3, monitor=monitor)
    for call in sc.FrequentDirections(3).incidents, sc.FrequentDirections(3).accept:
        with pytest.raises(sc.SketchError, match="no monitor"):
            call()
