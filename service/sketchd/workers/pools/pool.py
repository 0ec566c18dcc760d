"""What the catalog needs of a pool of workers."""

import asyncio
import contextlib
import dataclasses
import itertools
import logging
import mmap
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Iterable
from typing import Any, Protocol

import xxhash

from sketchd.errors import SketchdError, Unavailable
from sketchd.model.addresses import Address
from sketchd.runtime import metrics
from sketchd.workers.calls import Question

log = logging.getLogger(__name__)

# Far longer than any call keeps Python's lock.
HUNG_SECONDS = 60
# A larger buffer takes memory only as its bytes arrive.
_LAZY_BYTES = 2**16
_WAIT_SECONDS = 20
_TIDY_SECONDS = 1
# A query that has not begun cannot be withdrawn yet, so that is tried again after so long.
_WITHDRAW_SECONDS = 0.1


class WorkerHandle(Protocol):
    def call(self, method: str, *arguments: Any) -> Awaitable[Any]: ...

    def drop(self) -> None:
        """Give the worker up, and fail its calls."""


class Pool(ABC):
    """Every call ends: with its answer, or with `Unavailable` once its worker is lost or hangs."""

    def __init__(self) -> None:
        self.held: dict[str, dict[str, int]] = {}
        """What each worker last said that it holds."""
        self._ready: dict[str, WorkerHandle] = {}
        self._joined = asyncio.Event()
        self._asked = itertools.count(1)

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None: ...

    def workers(self) -> list[str]:
        """The names of the workers that take calls now."""
        return list(self._ready)

    async def owner(self, address: Address) -> str:
        """Waits a while if there is no worker."""
        while not self._ready:
            self._joined.clear()
            try:
                await asyncio.wait_for(self._joined.wait(), _WAIT_SECONDS)
            except TimeoutError:
                raise Unavailable("no worker is running") from None
        return rendezvous(address, self._ready)

    async def call(self, worker: str, method: str, *arguments: Any) -> Any:
        """Run a method of `Worker`. Raises its `SketchdError`, or `Unavailable` if the worker is lost meanwhile."""
        if worker not in self._ready:
            raise Unavailable("the worker was lost")
        return await self._ready[worker].call(method, *arguments)

    async def ask(self, worker: str, method: str, address: Address, question: Question, *arguments: Any) -> Any:
        """As `call`. If cancelled, it stops the worker's work, and waits for that: its caller's turn lasts as long."""
        question = dataclasses.replace(question, token=next(self._asked))
        if (handle := self._ready.get(worker)) is None:
            raise Unavailable("the worker was lost")
        reply = asyncio.ensure_future(handle.call(method, address, question, *arguments))
        try:
            return await asyncio.shield(reply)
        except asyncio.CancelledError:
            with contextlib.suppress(SketchdError):
                while not reply.done():
                    await handle.call("withdraw", question.token)
                    await asyncio.wait([reply], timeout=_WITHDRAW_SECONDS)
            reply.add_done_callback(lambda done: done.cancelled() or done.exception())  # nobody is left to hear it
            raise

    def allocate(self, size: int) -> memoryview:
        """Room for a request's body, from which a worker can read it at the least cost."""
        return memoryview(mmap.mmap(-1, size) if size >= _LAZY_BYTES else bytearray(size))

    def release(self, buffer: memoryview) -> None:  # noqa: B027
        """Give back what `allocate` gave, once no call that carries it is running."""

    @contextlib.asynccontextmanager
    async def _serving(self, name: str, handle: WorkerHandle) -> AsyncIterator[None]:
        self._ready[name] = handle
        self._joined.set()
        watcher = asyncio.create_task(self._watch(name, handle))
        try:
            yield
        finally:
            watcher.cancel()
            if self._ready.get(name) is handle:
                del self._ready[name]
            self.held.pop(name, None)
            metrics.WORKERS_LOST.inc()

    async def _watch(self, name: str, handle: WorkerHandle) -> None:
        """A worker tidies at once, however busy its threads are, so silence means that it hangs."""
        try:
            while True:
                await asyncio.sleep(_TIDY_SECONDS)
                self.held[name] = await asyncio.wait_for(handle.call("tidy"), HUNG_SECONDS)
        except (TimeoutError, SketchdError):
            log.error("the worker %s does not answer, and is given up", name)
            handle.drop()


def rendezvous(address: Address, workers: Iterable[str]) -> str:
    """The worker with the highest hash for this sketch. When one joins or leaves, only its share moves.

    The shards of a sketch take the workers in the order of that hash, so that no two share one needlessly.
    """
    name, _, shard = address.name.partition("~")
    ranked = sorted(workers, key=lambda worker: xxhash.xxh3_64_intdigest(f"{worker} {address.tenant}/{name}".encode()))
    return ranked[-1 - (int(shard) if shard.isdigit() else 0) % len(ranked)]
