"""The cost of recommendations as a sketch grows, at rest and under a steady stream, beside implicit's ALS."""

import argparse
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.sparse as sp
from implicit.als import AlternatingLeastSquares

import sketch_core as sc
from loadtest.inputs import print_table, shop_events

ASKED = 200
# Repeated events fall on the same cell.
EVENTS_PER_CELL = 1.12
# Each answer follows so many events, so that the stream lasts through at least one renewal.
EVENTS_PER_ANSWER = 1 / 20_000
ANSWERS = 1500


def resident_mib() -> float:
    """The most so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def ours(count: int, folder: str) -> list[Any]:
    """In a process of its own, which reads the events from disk, so that its peak is the sketch's."""
    warnings.simplefilter("ignore")
    sc.TransformedSketch.warm_up()
    rng, idle = np.random.default_rng(0), resident_mib()
    sketch = sc.TransformedSketch(memory="512MiB")
    for start in range(0, count, 2**20):
        sketch.update(*np.fromfile(f"{folder}/events", np.int32, 2**21, offset=8 * start).reshape(-1, 2).T, 1)
    users, items = (np.array(names, int) for names in (sketch.labels.rows, sketch.labels.columns))
    started = time.perf_counter()
    sketch.recommend(users[0])
    first = time.perf_counter() - started

    def answers_ms(number: int, events: int) -> np.ndarray:
        times = np.empty(number)
        for at in range(number):
            active = rng.choice(users, events + 1)
            started = time.perf_counter()
            sketch.update(active[1:], rng.choice(items, events), 1)
            sketch.recommend(active[-1])
            times[at] = time.perf_counter() - started
        return 1000 * times

    at_rest, after_event = (np.median(answers_ms(ASKED, events)) for events in (0, 1))
    streaming = answers_ms(ANSWERS, round(EVENTS_PER_ANSWER * count))
    events_a_second = 1000 * EVENTS_PER_ANSWER * count / streaming.mean()
    stream = 1000 / streaming.mean(), events_a_second, streaming.max()
    return [first, at_rest, after_event, *stream, sketch.nbytes / 2**20, resident_mib() - idle]


def als_ms(counts: sp.csr_matrix, users: np.ndarray) -> float:
    """For an answer from the user's current row. Its time does not depend on the fit, so that is skipped."""
    model = AlternatingLeastSquares(iterations=0, num_threads=1)
    model.fit(counts, show_progress=False)
    times = []
    for user in users[:ASKED].tolist():
        started = time.perf_counter()
        model.recommend(user, counts[user], recalculate_user=True)
        times.append(time.perf_counter() - started)
    return 1000 * float(np.median(times))


def row(millions: float) -> list[Any]:
    users, items, _ = shop_events(int(EVENTS_PER_CELL * millions * 1e6))
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        np.stack([users, items], axis=1).tofile(f"{folder}/events")
        figures = pool.submit(ours, len(users), folder).result()
    counts = sp.csr_matrix((np.ones(len(users), np.float32), (users, items)))
    return [counts.nnz, *figures[:3], als_ms(counts, users), *figures[3:]]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--millions", type=float, nargs="+", default=[1, 10, 50], help="about how many cells")
    headings = ["cells", "first answer, s", "answer, ms", "event and answer, ms", "ALS's answer, ms"]
    headings += ["streaming: answers/s", "events/s", "slowest, ms", "sketch, MiB", "peak, MiB"]
    print_table("Recommendations", headings, map(row, arguments.parse_args().millions))


if __name__ == "__main__":
    main()
