"""A large sketch in the service: streaming into it beside a small one, and writing to it beside a tireless poller."""

import argparse
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from loadtest.inputs import Updates, print_table
from sketchd import RemoteSketch
from tests.support.servers import Server

SIDE = 50_000
BATCH = 500_000
BATCHES = 80


def updates(rng: np.random.Generator, count: int, side: int = SIDE) -> Updates:
    return rng.zipf(1.15, count) % side, rng.zipf(1.15, count) % side, np.ones(count)


def streamed(server: Server, sketch: RemoteSketch, stream: list[Updates]) -> list[float]:
    """Million updates a second, and the bytes that Redis was sent for each."""
    with server.redis() as store:
        before = store.info("stats")["total_net_input_bytes"]
        start = time.perf_counter()
        count = sketch.stream_updates(stream).accepted
        seconds = time.perf_counter() - start
        return [count / seconds / 1e6, (store.info("stats")["total_net_input_bytes"] - before) / count]


def writes_beside(sketch: RemoteSketch, small: list[Updates], job: Callable[[], object]) -> list[float]:
    """Writes a second, the slowest in milliseconds, and the job's own seconds."""
    thread = threading.Thread(target=job)
    times = []
    begun = time.perf_counter()
    thread.start()
    while thread.is_alive():
        start = time.perf_counter()
        sketch.push_updates(*small[len(times) % len(small)])
        times.append(time.perf_counter() - start)
    return [len(times) / sum(times), 1000 * max(times), time.perf_counter() - begun]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rng = np.random.default_rng(0)
    wide = [updates(rng, BATCH) for _ in range(BATCHES)]
    narrow = [(i % 2000, j % 2000, delta) for i, j, delta in wide]
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server, server.client() as client:
        small = client.create("small", kind="transformed", shape=(2000, 2000), memory="8MiB")
        large = client.create("large", kind="transformed", shape=(SIDE, SIDE), memory="256MiB")
        streams = {"8 MiB": (small, narrow), "256 MiB": (large, wide)}
        rows = ([name, *streamed(server, *pair)] for name, pair in streams.items())
        print_table("One gRPC stream", ["budget", "million updates/s", "bytes to Redis for each"], rows)

        few = [updates(rng, 1000) for _ in range(50)]
        jobs: dict[str, Callable[[], object]] = {
            "nothing": lambda: time.sleep(5),
            "three fresh polls of 16 factors": lambda: [large.factors(16) for _ in range(3)],
            "three polls with max_age": lambda: [large.factors(16, max_age=60) for _ in range(3)],
        }
        rows = ([name, *writes_beside(large, few, job)] for name, job in jobs.items())
        print_table("Writes of 1,000 updates", ["beside", "writes/s", "slowest, ms", "the polls, s"], rows)


if __name__ == "__main__":
    main()
