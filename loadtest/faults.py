"""A bounded fault run: python -m loadtest.faults [--faults 200] [--seed 0]

REST and gRPC writers run while workers, the front end and Redis are killed or paused at random and replies are dropped.
Every batch adds 1 to cells that are its alone, so the content of the sketches tells how often each was counted.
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
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from sketchd import Client, RemoteSketch
from tests.support.proxy import LossyProxy
from tests.support.servers import Server, wait_until

MAX_BATCHES = 40_000
SIDE = 200
"""Batch b is the row e_(b mod SIDE) + e_(SIDE + b div SIDE), so its count is one entry of AᵀA."""
PAUSE_SECONDS = 0.02


class Writer:
    """Numbered batches into one sketch, until told to stop. A call that returns has been acknowledged."""

    def __init__(self, sketch: RemoteSketch, numbers: range, streaming: bool, stop: threading.Event) -> None:
        self.sketch, self.acknowledged = sketch, list[int]()
        self._numbers, self._streaming, self._stop = iter(numbers), streaming, stop
        self._takes_rows = "dim" in sketch.spec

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
            self.acknowledged += numbers

    def _batches(self, numbers: list[int]) -> Iterator[Any]:
        for number in numbers:
            time.sleep(PAUSE_SECONDS)
            if self._takes_rows:
                # Now and then enough zero rows to force a snapshot, so that faults meet both kinds of commit.
                rows = np.zeros((500 if number % 37 == 0 else 1, 2 * SIDE))
                rows[0, [number % SIDE, SIDE + number // SIDE]] = 1
                yield rows
            else:
                yield [0, 1], [number, number], [1, 1]


def counts_in(sketch: RemoteSketch) -> np.ndarray:
    if "dim" in sketch.spec:
        return np.rint(sketch.covariance()[SIDE:, :SIDE].ravel())
    return sketch.left_product([0.5, 0.5], "identity").value


def faults_of(server: Server, proxies: list[LossyProxy], rng: random.Random) -> dict[str, Callable[[], Any]]:
    def pause(process: psutil.Process) -> None:
        process.suspend()
        time.sleep(rng.uniform(0.05, 1.5))
        process.resume()

    def one_of(find: Callable[[], list[psutil.Process]]) -> psutil.Process:
        return rng.choice(wait_until(find))

    def drop_replies() -> None:
        proxy = rng.choice(proxies)
        before = proxy.dropped
        proxy.drop_next(rng.randint(1, 3))
        wait_until(lambda: proxy.dropped > before, 60, "a reply to drop")

    def kill_front_end() -> None:
        if rng.random() < 0.5:  # alone, or with all its children
            server.process.kill()
            time.sleep(0.1)
        server.restart()

    return {
        "kill a worker": lambda: one_of(server.workers).kill(),
        "kill Redis": lambda: one_of(server.bundled_redis).kill(),
        "kill the front end": kill_front_end,
        "pause a worker": lambda: pause(one_of(server.workers)),
        "pause Redis": lambda: pause(one_of(server.bundled_redis)),
        "pause the front end": lambda: pause(psutil.Process(server.process.pid)),
        "drop replies": drop_replies,
    }


def run_faults(folder: Path, faults: int, seed: int) -> dict[str, Any]:
    rng, stop, done = random.Random(seed), threading.Event(), Counter[str]()
    with (
        Server(folder) as server,
        LossyProxy(server.port) as rest,
        LossyProxy(server.grpc_port) as rpc,
        # The short timeout makes writers give up on a paused server, and send again what it may yet apply.
        Client(
            f"http://127.0.0.1:{rest.port}", timeout=1, retry_for=150, grpc_address=f"127.0.0.1:{rpc.port}"
        ) as client,
        ThreadPoolExecutor(6) as pool,
    ):
        cells = {"kind": "transformed", "shape": (2, MAX_BATCHES), "memory": "16MiB"}
        specs = {
            "rows": {"kind": "covariance", "dim": 2 * SIDE, "size": 2 * SIDE},
            "cells": cells,
            "shards": cells | {"shards": 2},
        }
        sketches = [client.create(name, spec) for name, spec in specs.items()]
        writers = [Writer(s, range(half, MAX_BATCHES, 2), bool(half), stop) for s in sketches for half in (0, 1)]
        running, menu = [pool.submit(writer.run) for writer in writers], faults_of(server, [rest, rpc], rng)
        try:
            # Rounds of every fault in a random order, so that a short run meets them all.
            rounds = (rng.sample(list(menu), len(menu)) for _ in range(faults))
            for name in itertools.islice(itertools.chain.from_iterable(rounds), faults):
                wait_until(server.is_ready, 120, "the server to recover")
                time.sleep(rng.uniform(0.1, 0.5))
                with contextlib.suppress(psutil.NoSuchProcess):
                    menu[name]()
                    done[name] += 1
        finally:
            stop.set()
        for writer in running:
            writer.result()
        server.restart()  # what is judged comes from disk
        outcome = Counter[str](lost=0, doubled=0)
        with server.client("default") as judge:
            for name in specs:
                expected = np.zeros(MAX_BATCHES)
                expected[[n for writer in writers if writer.sketch.name == name for n in writer.acknowledged]] = 1
                found = counts_in(judge.sketch(name))
                outcome.update(
                    acknowledged=int(expected.sum()),
                    lost=int((found < expected).sum()),
                    doubled=int((found > expected).sum()),
                )
        return {**outcome, "faults": dict(done)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, choices=range(1, 501), metavar="1..500")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = run_faults(Path(folder), options.faults, options.seed)
    print(json.dumps(outcome, indent=1))
    sys.exit(bool(outcome["lost"] or outcome["doubled"]))


if __name__ == "__main__":
    main()
