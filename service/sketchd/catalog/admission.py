"""A bound, in bytes, on the requests that wait in this front end."""

import asyncio
from collections import Counter
from typing import Self

from sketchd.errors import Busy, TooLarge
from sketchd.workers.pools.pool import Pool

# What a waiting request costs even when it has no body.
MIN_TICKET_BYTES = 32 * 2**10


class Admission:
    """No tenant gets more than half of the room that the others leave, so there is always some for a newcomer.

    Likewise its queries get half of its own room, or one body's worth, so that a read key cannot keep out its writes.
    """

    def __init__(self, capacity: int, pool: Pool) -> None:
        self.used = 0
        self._capacity = capacity
        self._pool = pool
        self._used_by: Counter[str] = Counter()
        self._read_by: Counter[str] = Counter()
        self._freed = asyncio.Event()

    def ticket(self, tenant: str, size: int = 0, *, reading: bool = False, expected: int = 0) -> "Ticket":
        """Room for `size` bytes now, or `Busy`; also if the bytes that are `expected` to follow would not fit now."""
        ticket = Ticket(self, tenant, self._pool, reading)
        self._require(ticket, expected)
        ticket.grow(max(size, MIN_TICKET_BYTES))
        return ticket

    async def wait_for_ticket(self, tenant: str, size: int) -> "Ticket":
        while True:
            try:
                return self.ticket(tenant, size)
            except Busy:
                self._freed.clear()
                await self._freed.wait()

    def take(self, ticket: "Ticket", size: int) -> None:
        self._require(ticket, size)
        self._count(ticket, size)

    def give_back(self, ticket: "Ticket") -> None:
        self._count(ticket, -ticket.size)
        self._freed.set()

    def _require(self, ticket: "Ticket", size: int) -> None:
        if ticket.size + size > self._capacity // 2:
            raise TooLarge(f"{ticket.size + size:,} bytes is more than a tenant's half of queue_bytes", "body")
        own, read = self._used_by[ticket.tenant], self._read_by[ticket.tenant]
        share = (self._capacity - (self.used - own)) // 2
        if own + size > share or (ticket.reading and read > ticket.size and read + size > share // 2):
            raise Busy("too many of this tenant's bytes are waiting; nothing changed")

    def _count(self, ticket: "Ticket", size: int) -> None:
        self.used += size
        for counter in (self._used_by, self._read_by) if ticket.reading else (self._used_by,):
            counter[ticket.tenant] += size
            if not counter[ticket.tenant]:
                del counter[ticket.tenant]


class Ticket:
    """One request's room in the queue, and the buffer that holds its body."""

    __slots__ = ("_admission", "_buffer", "_pool", "reading", "size", "tenant")

    def __init__(self, admission: Admission, tenant: str, pool: Pool, reading: bool) -> None:
        self.size = 0
        self.tenant = tenant
        self.reading = reading
        self._admission = admission
        self._pool = pool
        self._buffer: memoryview | None = None

    def grow(self, size: int) -> None:
        """Hold `size` bytes in all."""
        if size > self.size:
            self._admission.take(self, size - self.size)
            self.size = size

    def buffer(self, size: int) -> memoryview:
        self._buffer = self._pool.allocate(size)
        return self._buffer

    def release(self) -> None:
        if self._buffer is not None:
            self._pool.release(self._buffer)
        if self.size:
            self._admission.give_back(self)
        self._buffer = None
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
