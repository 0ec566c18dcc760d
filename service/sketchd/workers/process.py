"""The main program of a local worker. It ends when the front end's socket closes, and so is never an orphan."""

import contextlib
import logging
import mmap
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sketchd.errors import SketchdError
from sketchd.runtime.logs import configure_logging
from sketchd.workers.calls import CALLS_PER_WORKER, IMMEDIATE_CALLS
from sketchd.workers.ipc import frames
from sketchd.workers.worker import Worker

# Below the front end, so that polls are answered at once while the workers keep every core busy.
_NICENESS = 10
_QUERY_NICENESS = 5
# A small write gives up Python's lock dozens of times, and may wait so long each time beside a busy thread.
_SWITCH_SECONDS = 0.0005


def _give_way() -> None:
    """A short write should not wait for a core behind a long query. Only on Linux has a thread its own priority."""
    if sys.platform == "linux":
        os.nice(_QUERY_NICENESS)
        # A query wakes each time a write gives up Python's lock, and must not take the write's core when it does.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main(channel_fd: int, arena_fd: int, notice_fd: int) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    configure_logging()
    # Of all the workers that have to compile, only the first says so.
    logging.getLogger("sketch_core.jit").addFilter(lambda _: bool(os.read(notice_fd, 1)))
    frames.shared_memory = memoryview(mmap.mmap(arena_fd, 0, access=mmap.ACCESS_READ))
    channel = socket.socket(fileno=channel_fd)
    incoming = channel.makefile("rb")
    sending = threading.Lock()

    def receive() -> Any:
        prefix = incoming.read(frames.LENGTH.size)
        if len(prefix) < frames.LENGTH.size:
            raise EOFError
        (size,) = frames.LENGTH.unpack(prefix)
        if len(frame := incoming.read(size)) < size:
            raise EOFError
        return frames.decode(frame)

    def run(number: int, method: str, arguments: tuple[Any, ...]) -> None:
        try:
            try:
                reply = frames.encode((number, worker.call(method, *arguments)))
            except SketchdError as error:
                reply = frames.encode((number, error))
            with sending:
                channel.sendall(reply)
        except BaseException:
            os._exit(1)  # the call would otherwise wait for ever; this way it fails, and the worker is replaced

    try:
        worker = Worker(receive())
        # The first call warms the worker up, which a start waits for. Its thread keeps the priority that it began with.
        threading.Thread(target=run, args=receive()).start()
        os.nice(_NICENESS)
        threads = ThreadPoolExecutor(CALLS_PER_WORKER)
        query_threads = ThreadPoolExecutor(CALLS_PER_WORKER, initializer=_give_way)
        while True:
            number, method, arguments = receive()
            if method in IMMEDIATE_CALLS:
                run(number, method, arguments)
            else:
                (query_threads if method == "query" else threads).submit(run, number, method, arguments)
    except (EOFError, ConnectionError):
        os._exit(0)  # at once: whatever is still running was never acknowledged


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
