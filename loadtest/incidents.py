"""Incidents beside chance and a frozen model, on labelled telemetry: python -m loadtest.incidents [--data FOLDER]

Each stream has sound rows to warm up on, and then rows that are labelled as faulty or not. No figure is point-adjusted:
a fault that is found does not make its other rows count as found.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import sketch_core as sc
from loadtest.inputs import parser, print_table, runs_of

RATE = 0.01
# Flagged rows that are at most this far apart page an engineer once.
NEAR_ROWS = 10
CHANCE_DRAWS = 20
HEADINGS = "faults found", "faulty rows in one", "sound rows in one", "false ones in 10,000 rows"

Spans = list[tuple[int, int]]
"""Of test rows: where each starts, and where it stops."""


class Stream(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    is_faulty: np.ndarray


def labelled(folder: Path | None) -> Iterator[tuple[str, list[Stream]]]:
    """Each file telemetry_NAME.npz has, for each of its streams S, the arrays S_train, S_test and S_faulty."""
    paths = sorted(folder.glob("telemetry_*.npz")) if folder else []
    for path in paths:
        with np.load(path) as data:
            names = [key.removesuffix("train") for key in data if key.endswith("train")]
            streams = [Stream(data[f"{s}train"], data[f"{s}test"], data[f"{s}faulty"].astype(bool)) for s in names]
        yield path.stem.removeprefix("telemetry_"), streams
    if not paths:
        yield "generated", [generated(seed) for seed in range(6)]


def generated(seed: int) -> Stream:
    """Twelve columns that follow three slow causes. One shifts for a while, one is stuck, and one grows noisy."""
    rng = np.random.default_rng(seed)
    causes = lfilter([0.3], [1, -0.95], rng.standard_normal((15_000, 3)), axis=0)
    rows = causes @ rng.standard_normal((3, 12)) / 2 + 0.5 * rng.standard_normal((15_000, 12))
    is_faulty = np.zeros(len(rows), bool)
    shift, stuck, noise = (slice(start, start + rng.integers(50, 600)) for start in (7000, 10_000, 13_000))
    rows[shift, 0] += 2
    rows[stuck, 1] = rows[stuck.start, 1]
    rows[noise, 2] += 2 * rng.standard_normal(noise.stop - noise.start)
    is_faulty[np.r_[shift, stuck, noise]] = True
    return Stream(rows[:5000], rows[5000:], is_faulty[5000:])


def spans_of(rows: np.ndarray, near: int = NEAR_ROWS) -> Spans:
    """The runs among ascending row numbers."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > near) + 1)
    return [(run[0], run[-1] + 1) for run in runs if len(run)]


def monitored(stream: Stream) -> tuple[Spans, Spans]:
    """The incidents, and the runs of alarms."""
    start = len(stream.train)
    monitor = {"rate": RATE, "warm_up": start}
    sketch = sc.FrequentDirections(stream.train.shape[1], center=True, standardize=True, monitor=monitor)
    sketch.update(stream.train)
    flagged = []
    for batch in runs_of(stream.test, 1000):  # a sketch keeps no more alarms than that
        before = sketch.summary()["rows"]
        sketch.update(batch)
        flagged.append(sketch.alarms(after=before - 1).row - start)
    found = sketch.incidents()
    spans = zip(np.maximum(found.first_row - start, 0), found.last_row + 1 - start, strict=True)
    return list(spans), spans_of(np.concatenate(flagged))


def frozen(stream: Stream) -> Spans:
    """The runs of rows that pass the training rows' own quantile, in a model of the training rows alone."""
    sketch = sc.FrequentDirections(stream.train.shape[1], center=True, standardize=True)
    sketch.update(stream.train)
    train, test = (np.asarray(sketch.scores(rows).distance) for rows in (stream.train, stream.test))
    return spans_of(np.flatnonzero(test > np.quantile(train, 1 - RATE)))


def by_chance(spans: Spans, height: int, rng: np.random.Generator) -> Spans:
    """As many and as long, at random places."""
    starts = [rng.integers(height - (stop - start) + 1) for start, stop in spans]
    return [(at, at + stop - start) for at, (start, stop) in zip(starts, spans, strict=True)]


def figures(streams: list[Stream], found: list[Spans]) -> np.ndarray:
    """As in `HEADINGS`. The shares of rows are means over the streams."""
    is_found, faulty_shares, sound_shares = [], [], []
    false = sound_rows = 0
    for (_, _, is_faulty), spans in zip(streams, found, strict=True):
        is_inside = np.zeros(len(is_faulty), bool)
        for start, stop in spans:
            is_inside[start:stop] = True
            false += not is_faulty[start:stop].any()
        is_found += [is_inside[start:stop].any() for start, stop in spans_of(np.flatnonzero(is_faulty), 1)]
        faulty_shares += [is_inside[is_faulty].mean()] if is_faulty.any() else []
        sound_shares.append(is_inside[~is_faulty].mean())
        sound_rows += (~is_faulty).sum()
    return np.array([np.mean(is_found), np.mean(faulty_shares), np.mean(sound_shares), 1e4 * false / sound_rows])


def comparisons(folder: Path | None) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for name, streams in labelled(folder):
        incidents, alarms = map(list, zip(*map(monitored, streams), strict=True))
        draws = [
            [by_chance(spans, len(stream.test), rng) for spans, stream in zip(incidents, streams, strict=True)]
            for _ in range(CHANCE_DRAWS)
        ]
        methods = {
            "incidents": figures(streams, incidents),
            "as many at random places": np.mean([figures(streams, draw) for draw in draws], axis=0),
            "runs of alarms": figures(streams, alarms),
            "runs of a frozen model's alarms": figures(streams, list(map(frozen, streams))),
        }
        for method, (found, faulty, sound, false) in methods.items():
            yield [name, method, f"{found:.0%}", f"{faulty:.0%}", f"{sound:.1%}", f"{false:.1f}"]


def main() -> None:
    print_table("Incidents", ["data", "method", *HEADINGS], comparisons(parser(__doc__).parse_args().data))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
