"""A pool of worker processes on this machine, each replaced if it dies."""

import asyncio
import contextlib
import itertools
import logging
import os
import socket
import sys
from typing import Any

from sketchd.errors import SketchdError, Unavailable
from sketchd.runtime.processes import ONE_BLAS_THREAD, spawn
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.ipc import frames
from sketchd.workers.ipc.arena import MIN_SHARED_BYTES, Arena
from sketchd.workers.pools.pool import Pool

log = logging.getLogger(__name__)

_ENVIRONMENT = {
    **ONE_BLAS_THREAD,
    # glibc would hand each large temporary back to the kernel, and fault it in again for the next batch.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "MALLOC_ARENA_MAX": "2",
}


def _pipe_of_one_byte() -> int:
    """Its reading end. The worker that gets the byte is the one to say that loops are being compiled."""
    reading, writing = os.pipe()
    os.write(writing, b"1")
    os.close(writing)
    return reading


class _Process:
    """One running worker, and its calls in flight."""

    def __init__(self, arena: Arena, notice_fd: int) -> None:
        self._arena = arena
        self._notice_fd = notice_fd
        self._pending: dict[int, asyncio.Future[Any]] = {}
        self._numbers = itertools.count()

    async def start(self, config: WorkerConfig) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            shared = [theirs.fileno(), self._arena.fd, self._notice_fd]
            command = [sys.executable, "-P", "-m", "sketchd.workers.process", *map(str, shared)]
            self._child = spawn(command, pass_fds=shared, env=os.environ | _ENVIRONMENT)
        reader, self._writer = await asyncio.open_unix_connection(sock=ours, limit=2**22)
        self._writer.write(frames.encode(config))
        self.replies = asyncio.create_task(self._read_replies(reader))

    def call(self, method: str, *arguments: Any) -> asyncio.Future[Any]:
        if self.replies.done() or self._writer.is_closing():  # a write to a closed socket would raise
            raise Unavailable("the worker was lost")
        number = next(self._numbers)
        self._writer.write(frames.encode((number, method, arguments), self._arena))
        reply = self._pending[number] = asyncio.get_running_loop().create_future()
        return reply

    def drop(self) -> None:
        self._child.kill()

    async def _read_replies(self, reader: asyncio.StreamReader) -> None:
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    (size,) = frames.LENGTH.unpack(await reader.readexactly(frames.LENGTH.size))
                    self._settle(*frames.decode(await reader.readexactly(size)))
        finally:
            # Dead before its calls fail: their buffers are about to be used again.
            self._child.kill()
            self._child.wait()
            self._writer.close()
            for number in list(self._pending):
                self._settle(number, Unavailable("the worker was lost before it answered"))

    def _settle(self, number: int, result: Any) -> None:
        reply = self._pending.pop(number)
        if reply.cancelled():
            return
        if isinstance(result, SketchdError):
            reply.set_exception(result)
        else:
            reply.set_result(result)


class LocalPool(Pool):
    def __init__(self, size: int, config: WorkerConfig) -> None:
        super().__init__()
        self._config = config
        self._names = [f"local-{number}" for number in range(size)]
        self._arena = Arena(config.limits.queue_bytes)
        self._notice_fd = _pipe_of_one_byte()
        self._keepers: list[asyncio.Task[None]] = []
        self._failed_starts = 0

    async def start(self) -> None:
        self._keepers = [asyncio.create_task(self._keep_running(name)) for name in self._names]
        while len(self._ready) < len(self._names) and self._failed_starts <= 2:
            await asyncio.sleep(0.02)
        if len(self._ready) < len(self._names):
            raise SketchdError("the worker processes do not start; their output is above")

    async def stop(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)
        self._arena.close()
        os.close(self._notice_fd)

    def allocate(self, size: int) -> memoryview:
        return (size >= MIN_SHARED_BYTES and self._arena.allocate(size)) or super().allocate(size)

    def release(self, buffer: memoryview) -> None:
        self._arena.release(buffer)

    async def _keep_running(self, name: str) -> None:
        while True:
            process = _Process(self._arena, self._notice_fd)
            try:
                await process.start(self._config)
                await self._serve(name, process)
                log.error("the worker %s ended; starting another", name)
            except (SketchdError, OSError) as error:
                log.error("the worker %s did not start: %s", name, error)
                self._failed_starts += 1
                await asyncio.sleep(0.5)

    async def _serve(self, name: str, process: _Process) -> None:
        try:
            await process.call("warm_up")
            async with self._serving(name, process):
                await asyncio.wait([process.replies])
        finally:
            process.drop()
            await asyncio.wait([process.replies])
