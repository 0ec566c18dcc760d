"""Updates by name, beside pandas' factorize with a SciPy sum; and queries on a sketch with many names."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import sketch_core as sc
from loadtest.inputs import best_times

EVENTS = 3_000_000
BATCH = 100_000


def events(names: int) -> Iterator[tuple[str, Any, Any]]:
    """The same events in each form of id. Users are drawn evenly, and items by a power law."""
    rng = np.random.default_rng(0)
    users = rng.integers(names, size=EVENTS)
    items = rng.zipf(1.1, EVENTS) % names
    user_names = np.array([f"user-{number:08x}" for number in rng.permutation(names) * 997], object)
    item_names = np.array([f"item {number}" for number in rng.permutation(names)], object)
    yield "Python strings", user_names[users], item_names[items]
    yield "pandas strings", pd.Series(user_names[users], dtype="str"), pd.Series(item_names[items], dtype="str")
    yield "16-digit integers", 10**15 + 1_000_003 * users, 10**15 + 977 * items


def peer(users: Any, items: Any) -> sp.csr_array:
    return sp.csr_array((np.ones(len(users)), (pd.factorize(users)[0], pd.factorize(items)[0])))


def sketched(users: Any, items: Any, step: int) -> sc.TransformedSketch:
    sketch = sc.TransformedSketch(f="identity", memory="256MiB")
    for start in range(0, len(users), step):
        part = slice(start, start + step)
        sketch.update(users[part], items[part], np.ones(len(users[part])))
    return sketch


def median_ms(job: Callable[[int], Any], runs: int = 200) -> float:
    times = []
    for run in range(runs):
        start = time.perf_counter()
        job(run)
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def small_calls(sketch: sc.TransformedSketch) -> None:
    def write(run: int) -> None:
        sketch.update([f"new {run} {number}" for number in range(10)], ["item 1"] * 10, np.ones(10))

    written = median_ms(write)
    start = time.perf_counter()
    sketch.similar("item 1")
    factored = time.perf_counter() - start
    print(f"  at {sketch.shape}: a write of 10 new names {written:.2f} ms; 20 factors {factored:.1f} s")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    sc.TransformedSketch.warm_up()
    for names in 10_000, 1_000_000:
        for form, users, items in events(names):
            jobs = [partial(sketched, users, items, step) for step in (EVENTS, BATCH)]
            theirs, *ours = best_times(partial(peer, users, items), *jobs, rounds=2)
            at_once, in_batches = theirs / np.array(ours)
            rate = EVENTS / ours[0] / 1e6
            print(f"{names:,} names, {form}: {rate:.1f} million/s, {at_once:.2f}x; in batches {in_batches:.2f}x")
        small_calls(sketched(*next(events(names))[1:], EVENTS))


if __name__ == "__main__":
    main()
