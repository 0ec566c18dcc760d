"""Which worker gets a call, and which calls need no worker at all."""

import asyncio
import contextlib
from collections.abc import Hashable, Sequence
from datetime import UTC, datetime
from typing import Any
from weakref import WeakValueDictionary

from sketchd.addresses import Address
from sketchd.catalog.admission import Admission, Ticket
from sketchd.catalog.cache import AnswerCache, cache_key
from sketchd.catalog.lanes import Lanes, Outcome
from sketchd.errors import InvalidInput, SketchdError, Unavailable
from sketchd.formats.bodies import Body
from sketchd.receipts import Receipt
from sketchd.settings import Settings
from sketchd.store.sketches import Head, SketchStore
from sketchd.workers.calls import Answer, Question, Write
from sketchd.workers.pool import Pool

# Fewer than half of a worker's threads, so that two busy tenants still leave some for a third.
TENANT_CALLS_PER_WORKER = 3
MAX_KEY_BYTES = 255


def describe(name: str, head: Head) -> dict[str, Any]:
    """What ``GET S`` answers."""
    times = {field: datetime.fromtimestamp(getattr(head, field), UTC).isoformat() for field in ("created", "updated")}
    return {"name": name, "spec": head.spec, "version": head.version, **head.summary, **times}


class Catalog:
    def __init__(self, pool: Pool, store: SketchStore, settings: Settings) -> None:
        self.limits = settings.limits
        self.admission = Admission(settings.limits.queue_bytes, pool)
        self.cache = AnswerCache(settings.cache_bytes)
        self._pool, self._store = pool, store
        self._lanes = Lanes(self._commit_group)
        self._turns: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()
        # Nobody else can write to the bundled Redis, so a head once seen stays true until we change it. An entry
        # changes only during its sketch's turn.
        self._heads: dict[Address, Head] = {}
        self._sole_writer = settings.redis_url is None

    async def create(self, address: Address, body: Body) -> tuple[Head, bool]:
        """Make a sketch from a spec or a snapshot. Gives its head, and false if the same spec was there already."""
        async with self._turn(address):
            return await self._call_owner(address, "create", body)

    async def delete(self, address: Address) -> None:
        async with self._turn(address):
            self._heads.pop(address, None)
            await asyncio.to_thread(self._store.delete, address)
            with contextlib.suppress(Unavailable):
                await self._call_owner(address, "forget")

    async def head(self, address: Address) -> Head:
        if not self._sole_writer:
            return await asyncio.to_thread(self._store.head, address)
        if known := self._heads.get(address):
            return known
        async with self._turn(address):
            head = self._heads[address] = await asyncio.to_thread(self._store.head, address)
            return head

    async def list(self, tenant: str) -> dict[str, Head]:
        return await asyncio.to_thread(self._store.heads, tenant)

    def submit(self, address: Address, write: Write, ticket: Ticket) -> asyncio.Future[Outcome]:
        """Queue a write behind those submitted before it. The ticket is the catalog's from now on."""
        try:
            _check_identity(write)
        except InvalidInput:
            ticket.release()
            raise
        return self._lanes.submit(address, write, ticket)

    async def write(self, address: Address, write: Write, ticket: Ticket) -> Receipt:
        """Returns once the write is durable."""
        outcome = await self.submit(address, write, ticket)
        if isinstance(outcome, SketchdError):
            raise outcome
        return outcome

    async def query(self, address: Address, question: Question, head: Head | None = None) -> Answer:
        """An answer that covers every write acknowledged so far. Pass `head` if you have just read it."""
        key, head = cache_key(address, question), head or await self.head(address)
        if answer := self.cache.get(key, head):
            return answer
        with self.admission.ticket(address.tenant):
            async with self._turn(address):
                # Those who asked the same while we waited may have left the answer.
                if answer := self.cache.get(key, self._heads.get(address, head)):
                    return answer
                answer = await self._call_owner(address, "query", question)
                self._remember(address, answer.head)
        self.cache.put(key, answer)
        return answer

    async def drain(self, timeout: float) -> None:
        await self._lanes.drain(timeout)

    async def _commit_group(self, address: Address, writes: Sequence[Write]) -> Sequence[Outcome]:
        async with self._turn(address):
            try:
                head, outcomes = await self._call_owner(address, "write", writes)
            except SketchdError:
                self._heads.pop(address, None)
                raise
            self._remember(address, head)
            return outcomes

    def _remember(self, address: Address, head: Head) -> None:
        if self._sole_writer:
            self._heads[address] = head

    async def _call_owner(self, address: Address, method: str, *arguments: Any) -> Any:
        worker = await self._pool.owner(address)
        async with self._turn((address.tenant, worker), TENANT_CALLS_PER_WORKER):
            return await self._pool.call(worker, method, address, *arguments)

    def _turn(self, key: Hashable, at_once: int = 1) -> asyncio.Semaphore:
        """Waiting happens here, in order of arrival, and never on a worker's thread."""
        turn = self._turns.get(key)
        if turn is None:
            turn = self._turns[key] = asyncio.Semaphore(at_once)
        return turn


def _check_identity(write: Write) -> None:
    for place, text in (("Idempotency-Key", write.key), ("producer", write.producer)):
        if text is not None and not 0 < len(text.encode()) <= MAX_KEY_BYTES:
            raise InvalidInput(f"must be 1 to {MAX_KEY_BYTES} bytes long, not {len(text.encode())}", place)
    if write.producer is not None and not 0 < write.sequence < 2**63:
        raise InvalidInput(f"must count a producer's batches from 1, not be {write.sequence}", "sequence")
