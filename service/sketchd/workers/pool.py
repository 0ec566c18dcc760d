"""What the catalog needs of a pool of workers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import xxhash

from sketchd.addresses import Address

CALLS_PER_WORKER = 8
"""Calls that a worker runs at once: NumPy releases the GIL, and one sketch's commit overlaps another's arithmetic."""


class Pool(ABC):
    @abstractmethod
    async def start(self) -> None:
        """Return once the workers are ready."""

    @abstractmethod
    async def stop(self) -> None: ...

    @abstractmethod
    def workers(self) -> list[str]:
        """The names of the workers that take calls now."""

    @abstractmethod
    async def wait_for_worker(self) -> None:
        """Return once some worker takes calls, or raise `Unavailable`."""

    @abstractmethod
    async def call(self, worker: str, method: str, *arguments: Any) -> Any:
        """Run a method of `Worker`. Raises its `SketchdError`, or `Unavailable` if the worker is lost meanwhile."""

    def allocate(self, size: int) -> memoryview:
        """Room for a request's body, from which a worker can read it at the least cost."""
        return memoryview(bytearray(size))

    def release(self, buffer: memoryview) -> None:  # noqa: B027
        """Give back what `allocate` gave, once no call that carries it is running."""

    async def owner(self, address: Address) -> str:
        while not (workers := self.workers()):
            await self.wait_for_worker()
        return rendezvous(address, workers)


def rendezvous(address: Address, workers: Iterable[str]) -> str:
    """The worker with the highest hash for this sketch. When one joins or leaves, only its share moves."""
    return max(workers, key=lambda worker: xxhash.xxh3_64_intdigest(f"{worker} {address}".encode()))
