"""Half-lives and windows as durations."""

import datetime

import numpy as np
import pandas as pd
import pytest

import sketch_core as sc

START = 1.7e9


def stream(seed, width):
    """Bursts and lulls, with some rows late."""
    rng = np.random.default_rng(seed)
    times = START + np.cumsum(rng.exponential(1, 3000) * rng.choice([0.1, 3], 30).repeat(100))
    times -= (rng.random(3000) < 0.1) * rng.uniform(0, 900, 3000)
    return rng.standard_normal((3000, width)) * 0.9 ** np.arange(width) + 3, times, np.sort(rng.integers(3000, size=25))


def fed(spec, rows, times, cuts):
    """In turn to two sketches, which are then merged."""
    sketches = [sc.create(spec), sc.create(spec)]
    for number, span in enumerate(np.split(np.arange(len(rows)), cuts)):
        sketches[number % 2].update(rows[span], times=times[span])
        sketches[number % 2] = sc.from_bytes(sketches[number % 2].to_bytes())
    sketches[0].merge(sketches[1])
    assert sketches[0].nbytes <= sketches[0].spec.max_bytes()
    return sc.from_bytes(sketches[0].to_bytes())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("width", "size"), [(5, 8), (80, 8)])
@pytest.mark.parametrize("forgetting", ["half_life", "window"])
def test_it_is_within_its_bound_of_the_weighted_rows(forgetting, width, size, seed):
    rows, times, cuts = stream(seed, width)
    spec = {"kind": "covariance", "dim": width, "size": size, "center": bool(seed % 2), forgetting: "20m"}
    sketch, ages = fed(spec, rows, times, cuts), times.max() - times
    weights = 0.5 ** (ages / 1200) if forgetting == "half_life" else 1.0 * (ages < 1200)
    rows = rows - (np.average(rows, axis=0, weights=weights) if seed % 2 else 0)
    exact, held = rows.T * weights @ rows, sketch.sketch()
    assert np.linalg.norm(exact - held.T @ held, 2) <= sketch.error_bound()
    tolerance = (
        1e-9 if (forgetting, width) == ("half_life", 5) else 0.15
    )  # a burst may lie in the slice that is estimated
    assert np.linalg.norm(exact - sketch.covariance(), 2) < tolerance * np.linalg.norm(exact, 2)


@pytest.mark.parametrize("seed", range(3))
def test_no_expired_row_shows(seed):
    _, times, cuts = stream(seed, 1)
    is_old = times <= times.max() - 600
    counts = fed(
        {"kind": "covariance", "dim": 2, "window": "10m"}, 1.0 * np.c_[is_old, ~is_old], times, cuts
    ).covariance()
    assert counts[0, 0] == 0 and counts[1, 1] == pytest.approx((~is_old).sum(), rel=0.05)


def weight(sketch):
    return sketch.covariance()[0, 0]


@pytest.mark.parametrize("forgetting", ["half_life", "window"])
@pytest.mark.parametrize("leap", [7200, 1e7])
@pytest.mark.parametrize(
    "batches", [[slice(None)], [slice(0, 51), slice(51, None)], [slice(n, n + 1) for n in range(100)]]
)
@pytest.mark.parametrize("at", [0, 50])
def test_one_absurd_time_wipes_nothing(forgetting, leap, batches, at):
    sketch, times = sc.FrequentDirections(1, **{forgetting: "10m"}), START + np.arange(100) / 100
    times[at] += leap
    for span in batches:
        sketch.update(np.ones((100, 1))[span], times=times[span])
        sketch = sc.from_bytes(sketch.to_bytes())
    assert weight(sketch) == pytest.approx(100, rel=0.01)


def test_a_real_pause_is_believed():
    sketch = sc.FrequentDirections(1, window="10m")
    sketch.update(np.ones((100, 1)), times=START)
    weights = []
    for seconds in (3600, 3601, 1e6, 1e6 + 1):
        sketch.update([1], times=START + seconds)
        weights.append(round(weight(sketch)))
    assert weights == [1, 2, 3, 2]


@pytest.mark.parametrize("times", [START * 1000, 9e9, np.nan, [1, 2, 3], "soon", [pd.NaT, pd.Timestamp(0)]])
def test_a_time_that_cannot_be_is_refused(times):
    sketch = sc.FrequentDirections(1, half_life="1h")
    sketch.update([1], times=START)
    sketch.update([1], times=START)
    before = sketch.to_bytes()
    with pytest.raises(sc.SketchError, match="times"):
        sketch.update([[1], [1]], times=times)
    assert sketch.to_bytes() == before


def test_times_and_durations_in_any_spelling():
    noon = datetime.datetime(2024, 1, 2, 12, tzinfo=datetime.UTC)
    pair = [noon, noon + datetime.timedelta(hours=2)]
    local = pd.Series(pair).dt.tz_convert("Asia/Tokyo")
    for times in (pair, local, local.dt.tz_localize(None), [moment.isoformat() for moment in pair]):
        sketch = sc.FrequentDirections(1, half_life="120m")
        sketch.update([[1], [1]], times=times)
        assert weight(sketch) == pytest.approx(1.5) and sketch.spec.half_life == "2h"
    sketch.update([1])  # at present, so the others have all but gone once that is borne out
    sketch.update([1])
    assert weight(sketch) == pytest.approx(2, abs=0.01)
    assert sc.FrequentDirections(1, window="0.001s").spec.window_seconds == 0.001
    for bad in ("2 weeks", "0s", "-1h", "10"):
        with pytest.raises(sc.SketchError, match=r"spec\.window"):
            sc.FrequentDirections(1, window=bad)
