"""A wrong clock does not cost the live data, and rows that do not count are told."""

import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.times import arriving_at

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")

START, HOUR, DAY = 1.7e9, 3600, 86_400
LIVE, WRONG = [1, 0], [0, 1]
SAMPLES = Path(__file__).parents[3] / "snapshots" / "clocks"
forgetting = pytest.mark.parametrize("options", [{"window": "15m"}, {"half_life": "2m"}], ids=["window", "half_life"])


def weights(sketch):
    """Of the live rows, and of the others."""
    return pytest.approx(sc.from_bytes(sketch.to_bytes()).covariance().diagonal(), rel=1e-6, abs=1e-6)


def fed(options, *runs, batch=10**6, present=START):
    """Each run is a row, how often it comes, and its time."""
    sketch = sc.FrequentDirections(2, **options)
    rows = np.concatenate([[row] * count for row, count, _ in runs])
    times = np.concatenate([np.broadcast_to(at, count) for _, count, at in runs])
    for start in range(0, len(rows), batch):
        with arriving_at(present):
            sketch.update(rows[start : start + batch], times=times[start : start + batch])
        sketch = sc.from_bytes(sketch.to_bytes())
    return sketch


@forgetting
@pytest.mark.parametrize("present", [START, START + 1000 * DAY], ids=["live", "backfill"])
@pytest.mark.parametrize("leap", [2 * HOUR, 300 * DAY])
@pytest.mark.parametrize("wrong", [1, 2, 30])
@pytest.mark.parametrize("batch", [7, 10**6])
def test_rows_dated_ahead_cost_nothing(options, present, leap, wrong, batch):
    runs = (LIVE, 20, START), (WRONG, wrong, START + leap), (LIVE, 40, START)
    sketch = fed(options, *runs, batch=batch, present=present)
    assert weights(sketch) == [60, wrong]
    assert sketch.summary() == {"rows": 60 + wrong, "late_rows": 0, "misdated_rows": wrong, "clock": START}


@forgetting
def test_a_leap_far_past_the_present_is_not_believed_for_a_moment(options):
    assert weights(fed(options, (LIVE, 20, START), (WRONG, 3000, START + 300 * DAY + np.arange(3000)))) == [20, 3000]


@forgetting
@pytest.mark.parametrize("ahead", [600, HOUR])
def test_one_host_in_the_wrong_zone(options, ahead):
    """After the first time, answers do not flicker between its rows and the others'."""
    sketch = fed(options, *[(LIVE, 3, START), (WRONG, 5, START + ahead)] * 10, batch=4)
    assert weights(sketch) == [30, 50]


@forgetting
@pytest.mark.parametrize("first", [2, 50, 5000])
def test_the_first_rows_are_the_wrong_ones(options, first):
    sketch = fed(options, (WRONG, first, START + 100 * DAY + np.arange(first)), (LIVE, 10, START), batch=1000)
    assert sketch.covariance()[0, 0] == pytest.approx(10) and sketch.summary()["clock"] == START


@forgetting
@pytest.mark.parametrize("present", [START, START + 1000 * DAY], ids=["live", "backfill"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("own", [0, 20])
@pytest.mark.parametrize(("wrong", "leap"), [(1, 2 * HOUR), (9, 2 * HOUR), (9, 300 * DAY)])
def test_nor_do_they_in_a_merge(options, present, order, own, wrong, leap):
    theirs = [(LIVE, own, START)] * bool(own) + [(WRONG, wrong, START + leap)]
    first, second = [fed(options, *runs, present=present) for runs in ([(LIVE, 20, START)], theirs)][::order]
    with arriving_at(present):
        first.merge(second)
        first.update([LIVE] * 40, times=START)
    assert weights(first) == [60 + own, wrong]


@forgetting
def test_a_straggler_does_not_undo_a_real_pause(options):
    sketch = fed(options, (WRONG, 50, START), (LIVE, 30, START + DAY), (WRONG, 4, START), present=START + 9 * DAY)
    assert weights(sketch) == [30, 0] and sketch.summary()["late_rows"] == 4


@forgetting
def test_a_backfill_does_not_take_a_live_clock(options):
    sketch = fed(options, (WRONG, 5, START - DAY), (LIVE, 2, START), (WRONG, 500, START - DAY), batch=50)
    assert weights(sketch) == [2, 0] and sketch.summary()["late_rows"] == 500


@pytest.mark.parametrize("step", [1, 600, 2 * HOUR])
def test_a_simulation_may_run_past_the_present(step):
    times = START + step * np.arange(200.0)
    with warnings.catch_warnings(action="error"):
        sketch = fed({"half_life": "1h"}, (LIVE, 200, times), batch=3)
    assert weights(sketch) == [(0.5 ** ((times[-1] - times) / HOUR)).sum(), 0]


@forgetting
@pytest.mark.parametrize("seed", range(10))
def test_the_batching_does_not_change_the_verdict(options, seed):
    rng = np.random.default_rng(seed)
    offsets = rng.choice([0, 0, 0, -DAY, HOUR, 40 * DAY], 12) + np.cumsum(rng.choice([0, 0, 200, 2 * HOUR], 12))
    runs = [
        (rng.random(2), n, START + at + np.arange(n)) for at, n in zip(offsets, rng.integers(1, 9, 12), strict=True)
    ]
    present = START + rng.choice([0, 1000 * DAY])
    whole, *others = (fed(options, *runs, batch=batch, present=present) for batch in (10**6, 1, 5))
    for other in others:
        assert weights(other) == whole.covariance().diagonal() and other.summary() == whole.summary()


def test_a_wide_sketch_keeps_a_leap_within_its_memory():
    rng, sketch = np.random.default_rng(0), sc.FrequentDirections(200, size=8, window="240s")
    for start in [*range(0, 240, 10), *range(9000, 9240, 10)]:
        sketch.update(rng.standard_normal((100, 200)), times=START + start + np.arange(100) / 10)
        assert sketch.nbytes <= sketch.spec.max_bytes()
    assert np.trace(sketch.covariance()) == pytest.approx(2400 * 200, rel=0.05)


def test_the_writer_is_told_and_answers_have_the_clock():
    sketch = sc.FrequentDirections(2, window="15m", monitor=True)
    now = time.time() - 30
    sketch.update([LIVE] * 5, times=now)
    with pytest.warns(sc.SketchWarning, match="3 rows were too late"):
        sketch.update([LIVE] * 4, times=[now - HOUR] * 3 + [now])
    with pytest.warns(sc.SketchWarning, match="2 rows were dated far ahead"):
        sketch.copy().update([WRONG] * 2, times=now + 300 * DAY)
    for answer in sketch.factors(1), sketch.scores([LIVE]), sketch.alarms(), sketch.solve(0):
        assert answer.clock == now and 30 <= answer.clock_age < 430
    assert sketch.answer("covariance", {})["clock"] == now
    assert sc.FrequentDirections(2).factors(1).clock_age is None


def test_sketches_that_a_wrong_clock_had_reached_when_stored():
    waiting, stopped = (
        sc.from_bytes((SAMPLES / f"{name}.sketch").read_bytes()) for name in ("lone-row", "stopped-window")
    )
    assert weights(waiting) == [0, 1]
    waiting.update(LIVE, times=START)
    assert weights(waiting) == [101, 1]
    with pytest.warns(sc.SketchWarning, match="set back"):
        stopped.update([LIVE] * 7)
    assert weights(stopped) == [7, 2]
