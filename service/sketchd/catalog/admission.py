"""A bound, in bytes, on the requests that wait in this front end."""

import asyncio
from collections import Counter
from typing import Self

from sketchd.errors import Busy, TooLarge
from sketchd.workers.pool import Pool

# What a waiting request costs even when it has no body.
MIN_TICKET_BYTES = 32 * 2**10


class Admission:
    """No tenant gets more than half of the room that the others leave, so there is always some for a newcomer."""

    def __init__(self, capacity: int, pool: Pool) -> None:
        self.used = 0
        self._capacity, self._pool = capacity, pool
        self._used_by: Counter[str] = Counter()
        self._freed = asyncio.Event()

    def ticket(self, tenant: str, size: int = 0) -> "Ticket":
        """Room for a request of `size` bytes now, or `Busy`."""
        ticket = Ticket(self, tenant, self._pool)
        ticket.grow(max(size, MIN_TICKET_BYTES))
        return ticket

    async def wait_for_ticket(self, tenant: str, size: int) -> "Ticket":
        while True:
            try:
                return self.ticket(tenant, size)
            except Busy:
                self._freed.clear()
                await self._freed.wait()

    def take(self, tenant: str, size: int, held: int) -> None:
        if held + size > self._capacity // 2:
            raise TooLarge(f"{held + size:,} bytes is more than a tenant's half of queue_bytes", "body")
        own = self._used_by[tenant]
        if own + size > (self._capacity - (self.used - own)) // 2:
            raise Busy("too many of this tenant's bytes are waiting; nothing changed")
        self._used_by[tenant] += size
        self.used += size

    def give_back(self, tenant: str, size: int) -> None:
        self.used -= size
        self._used_by[tenant] -= size
        if not self._used_by[tenant]:
            del self._used_by[tenant]
        self._freed.set()


class Ticket:
    """One request's room in the queue, and the buffer that holds its body."""

    __slots__ = ("_admission", "_buffer", "_pool", "_tenant", "size")

    def __init__(self, admission: Admission, tenant: str, pool: Pool) -> None:
        self.size = 0
        self._admission, self._tenant, self._pool = admission, tenant, pool
        self._buffer: memoryview | None = None

    def grow(self, size: int) -> None:
        """Hold `size` bytes in all."""
        if size > self.size:
            self._admission.take(self._tenant, size - self.size, self.size)
            self.size = size

    def buffer(self, size: int) -> memoryview:
        self._buffer = self._pool.allocate(size)
        return self._buffer

    def release(self) -> None:
        if self._buffer is not None:
            self._pool.release(self._buffer)
        if self.size:
            self._admission.give_back(self._tenant, self.size)
        self._buffer, self.size = None, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
