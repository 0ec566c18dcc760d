"""A bounded fault run: python -m loadtest.faults [--faults 200] [--stage bundled] [--seed 0] [--folder DIR]

REST and gRPC writers and pollers run while parts of the service fail at random (see `stages`) and replies are dropped.
Each answer is judged against the batches that were sent and acknowledged (see `ledgers`).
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

import psutil

from loadtest.ledgers import MAX_BATCHES, SKETCHES, VERDICTS, Ledger
from loadtest.stages import STAGES
from sketchd import Client
from tests.support.proxy import LossyProxy
from tests.support.servers import wait_until

LEAST_PAUSE_SECONDS = 0.04
# About how long writers get through for each fault. It paces them so that their batch numbers last the run.
SECONDS_PER_FAULT = 3
MAX_AGE_SECONDS = 0.5
# For each sketch. On a busy machine, a short run could otherwise end with next to nothing to judge.
LEAST_BATCHES = 20
LEAST_ANSWERS = 4
STREAM_BATCHES = 20


class Writer:
    """Numbered batches into one sketch, until told to stop. A call that returns has been acknowledged."""

    def __init__(self, ledger: Ledger, pause: float, stop: threading.Event) -> None:
        self._ledger = ledger
        self._pause = pause
        self._stop = stop

    def run(self, numbers: range, protocols: tuple[str, ...]) -> None:
        """The `protocols` take turns."""
        sketch = self._ledger.sketch
        takes_rows = sketch.spec["kind"] == "covariance"
        for start, protocol in zip(range(0, len(numbers), STREAM_BATCHES), itertools.cycle(protocols)):
            turn = numbers[start : start + STREAM_BATCHES]
            for call in [list(turn)] if protocol == "grpc" else [[number] for number in turn]:
                if self._stop.is_set():
                    return
                if protocol == "grpc":
                    (sketch.stream_rows if takes_rows else sketch.stream_updates)(self._batches(call))
                elif takes_rows:
                    sketch.push_rows(**next(self._batches(call)))
                else:
                    sketch.push_updates(*next(self._batches(call)))
                self._ledger.acknowledged_at[call] = time.monotonic()

    def _batches(self, numbers: list[int]) -> Iterator[Any]:
        for number in numbers:
            time.sleep(self._pause)
            yield self._ledger.batch(number)


def shares_of(ledger: Ledger) -> list[tuple[range, tuple[str, ...]]]:
    """Each writer's batch numbers and protocols."""
    if ledger.is_ordered:
        return [(range(MAX_BATCHES), ("rest", "grpc"))]
    return [(range(0, MAX_BATCHES, 2), ("rest",)), (range(1, MAX_BATCHES, 2), ("grpc",))]


def poll(ledger: Ledger, pause: float, stop: threading.Event) -> Counter[str]:
    outcome = Counter[str]()
    ages = itertools.cycle((0, MAX_AGE_SECONDS))
    while not stop.wait(pause):
        outcome.update(ledger.judge(ledger.sketch, next(ages)))
    return outcome


def has_enough(ledger: Ledger) -> bool:
    return ledger.answers >= LEAST_ANSWERS and ledger.coverage()["acknowledged"] >= LEAST_BATCHES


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
        ThreadPoolExecutor(3 * len(SKETCHES)) as pool,
    ):
        menu["drop replies"] = lambda: drop_replies(rng.choice([rest, rpc]), rng.randint(1, 3))
        ledgers = [kind(client, name, **options) for name, (kind, options) in SKETCHES.items()]
        writing = [pool.submit(Writer(each, pause, stop).run, *share) for each in ledgers for share in shares_of(each)]
        polling = [pool.submit(poll, ledger, 5 * pause, stop) for ledger in ledgers]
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
            wait_until(lambda: all(map(has_enough, ledgers)), 120, "enough writes and answers")
        finally:
            stop.set()
        for task in writing:
            task.result()
        outcomes = [poller.result() for poller in polling]
        server.restart()  # what is judged last comes from the store
        total = Counter(dict.fromkeys(VERDICTS, 0))
        failed = {}
        with server.client("default") as judge:
            for ledger, outcome in zip(ledgers, outcomes, strict=True):
                outcome.update(ledger.judge(judge.sketch(ledger.sketch.name)))
                total.update(outcome + ledger.coverage())
                if verdicts := {verdict: outcome[verdict] for verdict in VERDICTS if outcome[verdict]}:
                    failed[ledger.sketch.name] = verdicts
        return {**total, "failed": failed, "faults": dict(done)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, choices=range(1, 2001), metavar="1..2000")
    parser.add_argument("--stage", default="bundled", choices=list(STAGES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="where to make the data folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        try:
            outcome = run_faults(Path(folder), options.faults, options.seed, options.stage)
        except Exception:
            # The log goes with the folder.
            lines = Path(folder, "server.log").read_text().splitlines()
            print(*[line for line in lines if "Traceback" in line][-5:], sep="\n", file=sys.stderr)
            raise
    print(json.dumps(outcome, indent=1))
    sys.exit(bool(outcome["failed"]))


if __name__ == "__main__":
    main()
