"""The service under load, beside a bare endpoint and Redis counters: python -m loadtest.service [--data FOLDER]"""

import asyncio
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil
import uvloop

from loadtest import inputs
from loadtest.inputs import print_table, timed
from sketchd import Client
from sketchd.codecs.arrays import write_npy
from tests.support.servers import RedisServer, Server, free_port, wait_until

SECONDS = 4
SKETCHES = "/v1/tenants/acme/sketches"


def raw_request(method: str, path: str, body: bytes = b"", header: str = "Content-Type: application/json") -> bytes:
    return (
        f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{header}\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        + body
    )


def latencies(
    port: int, requests: list[list[bytes]], seconds: float = SECONDS, pause: float = 0, once: bool = False
) -> np.ndarray:
    """A connection for each list of requests, on bare sockets: an HTTP library would itself be the bottleneck."""

    async def converse(mine: list[bytes], deadline: float) -> list[float]:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        times: list[float] = []
        while (started := time.perf_counter()) < deadline and not (once and len(times) == len(mine)):
            writer.write(mine[len(times) % len(mine)])
            head = await reader.readuntil(b"\r\n\r\n")
            assert head[9:10] in b"23", head
            await reader.readexactly(int(length[1]) if (length := re.search(rb"content-length: (\d+)", head)) else 0)
            times.append(time.perf_counter() - started)
            if pause:
                await asyncio.sleep(pause)
        writer.close()
        return times

    async def run() -> list[list[float]]:
        return await asyncio.gather(*(converse(mine, time.perf_counter() + seconds) for mine in requests))

    return np.concatenate(uvloop.run(run()))


def rows_per_second(urls: list[str], rows: np.ndarray, rate: float = np.inf, rounds: int = 4) -> float:
    bodies = [write_npy(block) for block in inputs.runs_of(rows, 1000)] * rounds

    def push(url: str) -> None:
        with httpx.Client(timeout=60, trust_env=False) as http:
            started = time.perf_counter()
            for number, body in enumerate(bodies):
                time.sleep(max(started + 1000 * number * len(urls) / rate - time.perf_counter(), 0))
                http.post(url, content=body, headers={"Content-Type": "application/x-npy"}).raise_for_status()

    with ThreadPoolExecutor(len(urls)) as pool:
        return rounds * len(rows) * len(urls) / timed(lambda: list(pool.map(push, urls)), 2)[0]


def counters_per_second(folder: Path, batch: Any) -> float:
    with RedisServer(folder) as store:
        updates = list(zip(*(column[:50_000].tolist() for column in batch), strict=True))

        def push() -> None:
            pipeline = store.client.pipeline(transaction=False)
            for update in updates:
                pipeline.hincrbyfloat(*update)
            pipeline.execute()

        return len(updates) / timed(push, 2)[0]


@contextlib.contextmanager
def bare_endpoint() -> Iterator[int]:
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", "loadtest.bare", str(port)]) as process:
        try:
            wait_until(lambda: httpx.post(f"http://127.0.0.1:{port}/rows", trust_env=False).is_success)
            yield port
        finally:
            process.kill()


def ask_heavily(url: str) -> None:
    with Client(url, "acme") as client:
        sketch = client.sketch("words")
        deadline = time.monotonic() + SECONDS + 1
        for k in range(100, 200):
            if time.monotonic() < deadline:
                sketch.factors(k)


def polling(server: Server, urls: list[str], rows: np.ndarray, peak: float) -> Iterator[list[Any]]:
    with server.client("quiet") as client:
        client.create("s", kind="covariance", dim=rows.shape[1]).push_rows(rows[:1000])
    path = "/v1/tenants/quiet/sketches/s/factors?k=10"
    poll = raw_request("GET", path, header=f"If-None-Match: {server.http.get(path).headers['ETag']}")
    rounds = int(peak / 2 * (SECONDS + 2) / len(urls) / len(rows)) + 1
    ingestion = rows_per_second, urls, rows, peak / 2, rounds
    # The load would come from other machines, so here it yields the cores to the server and the poller.
    with ProcessPoolExecutor(1, get_context("spawn"), os.nice, (10,)) as elsewhere, bare_endpoint() as bare_port:
        loader = elsewhere.submit(os.getpid).result()

        def centiles(load: tuple[Any, ...], port: int = server.port, request: bytes = poll) -> np.ndarray:
            running = elsewhere.submit(*load)
            time.sleep(0.7)
            times = latencies(port, [[request]], pause=0.002)
            running.result()
            return 1000 * np.percentile(times, [50, 99])

        def row(label: str, load: tuple[Any, ...], *target: Any) -> list[Any]:
            idle = centiles((time.sleep, 0), *target)[0]
            median, late = centiles(load, *target)
            return [label, idle, median, late, f"{late / idle:.1f}×"]

        yield row("another tenant's heavy queries", (ask_heavily, server.url))
        yield row("ingestion at half its peak", ingestion)
        yield row("the same, polling an idle bare endpoint", ingestion, bare_port, raw_request("POST", "/rows"))
        with core_reserved([server.process.pid, os.getpid()], [loader, *(child.pid for child in server.children())]):
            yield row("the same, with one core for the front end and poller", ingestion)


@contextlib.contextmanager
def core_reserved(owners: list[int], others: list[int]) -> Iterator[None]:
    def pin(pids: list[int], cores: list[int]) -> None:
        for thread in (thread for pid in pids for thread in psutil.Process(pid).threads()):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    cores = sorted(os.sched_getaffinity(0))
    pin(owners, cores[:1])
    pin(others, cores[1:] or cores)
    try:
        yield
    finally:
        pin(owners + others, cores)


def many_sketches(server: Server) -> Iterator[list[Any]]:
    for tenant, count in (("thousand", 1000), ("ten-thousand", 10_000)):
        paths = [f"/v1/tenants/{tenant}/sketches/s{number}" for number in range(count)]
        work = [
            (
                raw_request("PUT", p, b'{"kind":"covariance","dim":8}'),
                raw_request("POST", f"{p}/rows", b"[[1,2,3,4,5,6,7,8]]"),
            )
            for p in paths
        ]
        lanes = [[request for pair in work[lane::16] for request in pair] for lane in range(16)]
        started = time.perf_counter()
        assert len(latencies(server.port, lanes, 600, once=True)) == 2 * count
        yield [count, time.perf_counter() - started, resident_mib(server)]


def resident_mib(server: Server) -> float:
    return sum(p.memory_full_info().pss for p in [psutil.Process(server.process.pid), *server.children()]) / 2**20


def main() -> None:
    folder = inputs.parser(__doc__).parse_args().data
    rows = inputs.dense_rows(folder)[:5000]
    stream = inputs.word_pairs(folder, 2000, 30)
    one_row = b'{"rows": [[%s]]}' % ",".join(f"{x:.4f}" for x in rows[0, :32] + 0.5).encode()
    with tempfile.TemporaryDirectory() as scratch, Server(Path(scratch, "server")) as server, server.client() as client:
        with bare_endpoint() as port:
            bare_rows = rows_per_second([f"http://127.0.0.1:{port}/rows"] * 2, rows)
            bare_small = len(latencies(port, [[raw_request("POST", "/rows", one_row)]] * 64)) / SECONDS
        counters = counters_per_second(Path(scratch, "redis"), stream[0])
        for name, dim in (("a", rows.shape[1]), ("b", rows.shape[1]), ("small", 32)):
            client.create(name, kind="covariance", dim=dim, size=50)
        words = client.create("words", kind="transformed", shape=(2000, 2000), memory="8MiB")
        urls = [f"{server.url}{SKETCHES}/{name}/rows" for name in "ab"]
        peak = rows_per_second(urls, rows)
        small = latencies(server.port, [[raw_request("POST", f"{SKETCHES}/small/rows", one_row)]] * 64)
        streamed = sum(len(batch[0]) for batch in stream) / min(
            timed(lambda: words.stream_updates(stream))[0] for _ in "ab"
        )
        results = [
            (f"REST, npy batches of 1,000 × {rows.shape[1]}: rows/s", peak, bare_rows, "bare endpoint"),
            ("REST, 64 clients with a row of 32 each: requests/s", len(small) / SECONDS, bare_small, "bare endpoint"),
            ("gRPC, one stream: updates/s", streamed, counters, "pipelined Redis counters"),
        ]
        table = (
            [label, ours, f"{theirs:,.0f} ({peer})", f"{ours / theirs:.3g}×"] for label, ours, theirs, peer in results
        )
        print_table("Durable writes", ["load", "sketchd", "peer", "ratio"], table)
        print("\nOne-row writes, ms at the 50th and 99th centile:", (1000 * np.percentile(small, [50, 99])).round(1))
        print(f"Memory of all processes: {resident_mib(server):.0f} MiB")
        print_table(
            "An unchanged poll",
            ["beside", "idle median ms", "median ms", "99th centile ms", "over the idle median"],
            polling(server, urls, rows, peak),
        )
        print_table(
            "Creating and writing to many sketches", ["sketches", "seconds", "MiB afterwards"], many_sketches(server)
        )


if __name__ == "__main__":
    main()
