"""A bounded fault run: python -m loadtest.faults [--faults 200] [--stage bundled] [--seed 0] [--folder DIR]

REST and gRPC writers and pollers run while parts of the service fail at random (see `stages`) and replies are dropped.
Every batch adds 1 to cells that are its alone, so the content of the sketches tells how often each was counted.
Give a folder on a small file system of its own, such as a tmpfs, to have that really filled.
"""

import argparse
import contextlib
import itertools
import json
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from loadtest.stages import STAGES
from sketchd import Client, RemoteSketch
from tests.support.proxy import LossyProxy
from tests.support.servers import wait_until

MAX_BATCHES = 40_000
SIDE = 200
"""Batch b is the row e_(b mod SIDE) + e_(SIDE + b div SIDE), so its count is one entry of AᵀA."""
LEAST_PAUSE_SECONDS = 0.02
# About how long writers get through for each fault. It paces them so that their batch numbers last the run.
SECONDS_PER_FAULT = 3
MAX_AGE_SECONDS = 0.5
# For each sketch. On a busy machine, a short run could otherwise end with next to nothing to judge.
LEAST_BATCHES = 20
LEAST_ANSWERS = 4


class Ledger:
    """What one sketch must hold, by batch number."""

    def __init__(self, sketch: RemoteSketch) -> None:
        self.sketch = sketch
        self.answers = 0
        self.is_sent = np.zeros(MAX_BATCHES, bool)
        self.acknowledged_at = np.full(MAX_BATCHES, np.inf)
        self.shown_at = np.full(MAX_BATCHES, np.inf)
        """An answer shows only what is committed, so that too must never be lost."""

    def judge(self, sketch: RemoteSketch, max_age: float = 0) -> Counter[str]:
        is_due = np.minimum(self.acknowledged_at, self.shown_at) < time.monotonic() - max_age
        found = counts_in(sketch, max_age)
        self.answers += 1
        self.shown_at[(found > 0) & np.isinf(self.shown_at)] = time.monotonic()
        return Counter(answers=1, lost=int((found < is_due).sum()), doubled=int((found > self.is_sent).sum()))

    def has_enough(self) -> bool:
        return self.answers >= LEAST_ANSWERS and np.isfinite(self.acknowledged_at).sum() >= LEAST_BATCHES

    def poll(self, pause: float, stop: threading.Event) -> Counter[str]:
        outcome = Counter[str]()
        ages = itertools.cycle((0, MAX_AGE_SECONDS))
        while not stop.wait(pause):
            outcome.update(self.judge(self.sketch, next(ages)))
        return outcome


class Writer:
    """Numbered batches into one sketch, until told to stop. A call that returns has been acknowledged."""

    def __init__(self, ledger: Ledger, numbers: range, streaming: bool, pause: float, stop: threading.Event) -> None:
        self.sketch = ledger.sketch
        self._ledger = ledger
        self._numbers = iter(numbers)
        self._streaming = streaming
        self._pause = pause
        self._stop = stop
        self._takes_rows = "dim" in self.sketch.spec

    def run(self) -> None:
        while not self._stop.is_set() and (
            numbers := list(itertools.islice(self._numbers, 20 if self._streaming else 1))
        ):
            if self._streaming:
                (self.sketch.stream_rows if self._takes_rows else self.sketch.stream_updates)(self._batches(numbers))
            elif self._takes_rows:
                self.sketch.push_rows(*self._batches(numbers))
            else:
                self.sketch.push_updates(*next(self._batches(numbers)))
            self._ledger.acknowledged_at[numbers] = time.monotonic()

    def _batches(self, numbers: list[int]) -> Iterator[Any]:
        for number in numbers:
            time.sleep(self._pause)
            self._ledger.is_sent[number] = True
            if self._takes_rows:
                # Now and then enough zero rows to force a snapshot, so that faults meet both kinds of commit.
                rows = np.zeros((500 if number % 37 == 0 else 1, 2 * SIDE))
                rows[0, [number % SIDE, SIDE + number // SIDE]] = 1
                yield rows
            else:
                yield [0, 1], [number, number], [1, 1]


def counts_in(sketch: RemoteSketch, max_age: float) -> np.ndarray:
    if "dim" in sketch.spec:
        return np.rint(sketch.covariance(max_age=max_age)[SIDE:, :SIDE].ravel())
    return sketch.left_product([0.5, 0.5], "identity", max_age=max_age).value


def drop_replies(proxy: LossyProxy, count: int) -> None:
    before = proxy.dropped
    proxy.drop_next(count)
    wait_until(lambda: proxy.dropped > before, 120, "a reply to drop")


def run_faults(folder: Path, faults: int, seed: int, stage: str = "bundled") -> dict[str, Any]:
    rng = random.Random(seed)
    stop = threading.Event()
    done = Counter[str]()
    pause = max(LEAST_PAUSE_SECONDS, 2 * faults * SECONDS_PER_FAULT / MAX_BATCHES)
    with (
        STAGES[stage](folder, rng) as (server, menu),
        LossyProxy(server.port) as rest,
        LossyProxy(server.grpc_port) as rpc,
        # The short timeout makes writers give up on a paused server, and send again what it may yet apply.
        Client(
            f"http://127.0.0.1:{rest.port}", timeout=1, retry_for=300, grpc_address=f"127.0.0.1:{rpc.port}"
        ) as client,
        ThreadPoolExecutor(9) as pool,
    ):
        menu["drop replies"] = lambda: drop_replies(rng.choice([rest, rpc]), rng.randint(1, 3))
        cells = {"kind": "transformed", "shape": (2, MAX_BATCHES), "memory": "16MiB"}
        specs = {
            "rows": {"kind": "covariance", "dim": 2 * SIDE, "size": 2 * SIDE},
            "cells": cells,
            "shards": cells | {"shards": 2},
        }
        ledgers = [Ledger(client.create(name, spec)) for name, spec in specs.items()]
        writers = [Writer(each, range(n, MAX_BATCHES, 2), bool(n), pause, stop) for each in ledgers for n in (0, 1)]
        writing = [pool.submit(writer.run) for writer in writers]
        polling = [pool.submit(ledger.poll, 5 * pause, stop) for ledger in ledgers]
        try:
            # Rounds of every fault in a random order, so that a short run meets them all.
            rounds = (rng.sample(list(menu), len(menu)) for _ in range(faults))
            for name in itertools.islice(itertools.chain.from_iterable(rounds), faults):
                wait_until(server.is_ready, 120, "the server to recover")
                time.sleep(rng.uniform(0.1, 0.5))
                for task in (*writing, *polling):
                    if task.done():
                        task.result()
                with contextlib.suppress(psutil.NoSuchProcess):
                    menu[name]()
                    done[name] += 1
            wait_until(lambda: all(ledger.has_enough() for ledger in ledgers), 120, "enough writes and answers")
        finally:
            stop.set()
        for task in writing:
            task.result()
        outcome = Counter[str](acknowledged=sum(int(np.isfinite(each.acknowledged_at).sum()) for each in ledgers))
        for poller in polling:
            outcome.update(poller.result())
        server.restart()  # what is judged last comes from the store
        with server.client("default") as judge:
            for ledger in ledgers:
                outcome.update(ledger.judge(judge.sketch(ledger.sketch.name)))
        return {**outcome, "faults": dict(done)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, choices=range(1, 2001), metavar="1..2000")
    parser.add_argument("--stage", default="bundled", choices=list(STAGES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="where to make the data folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        outcome = run_faults(Path(folder), options.faults, options.seed, options.stage)
    print(json.dumps(outcome, indent=1))
    sys.exit(bool(outcome["lost"] or outcome["doubled"]))


if __name__ == "__main__":
    main()
