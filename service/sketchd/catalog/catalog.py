"""Which worker gets a call, and which calls need no worker at all."""

import asyncio
import builtins
import contextlib
import dataclasses
import itertools
import time
from collections.abc import AsyncIterator, Hashable, Sequence
from datetime import UTC, datetime
from typing import Any
from weakref import WeakValueDictionary

import orjson
import xxhash

from sketchd.catalog.admission import Admission, Ticket
from sketchd.catalog.cache import AnswerCache, cache_key
from sketchd.catalog.commit_queues import CommitQueues, Outcome
from sketchd.codecs.bodies import Body
from sketchd.errors import Busy, Damaged, InvalidInput, NotFound, SketchdError, Unavailable
from sketchd.model.addresses import Address
from sketchd.model.limits import MAX_KEY_BYTES, MAX_MARK_BYTES
from sketchd.runtime import metrics
from sketchd.settings import Settings
from sketchd.store.heads import Head
from sketchd.store.shards import combined, gathered_address, shard_address, shard_addresses
from sketchd.store.sketches import SketchStore
from sketchd.store.staging import Staging
from sketchd.workers.calls import EXPORT_PIECE_BYTES, LIVE_QUERIES, Acknowledgement, Answer, Question, Write
from sketchd.workers.pools.pool import Pool
from sketchd.workers.reading.answers import encode

# A tenant's calls on one worker. They take fewer than half of its threads, so that two busy tenants leave some for a
# third, and its queries never take the threads of its writes.
_QUESTIONS = "query", "use_operator"
_SLOW_READS = *_QUESTIONS, "inspect"
_SLOW_READS_AT_ONCE = 2
_OTHERS_AT_ONCE = 3


def describe(name: str, head: Head) -> dict[str, Any]:
    """What ``GET S`` answers."""
    times = {field: datetime.fromtimestamp(getattr(head, field), UTC).isoformat() for field in ("created", "updated")}
    return {"name": name, "spec": head.spec, "version": head.version, **head.summary, **times}


class Catalog:
    """A sketch has one group of writes in flight at a time, and an answer covers every write acknowledged before it
    was asked for, unless it allows an older one.
    """

    def __init__(self, pool: Pool, store: SketchStore, settings: Settings) -> None:
        self.limits = settings.limits
        self.admission = Admission(settings.limits.queue_bytes, pool)
        self.cache = AnswerCache(settings.cache_bytes)
        self._pool = pool
        self._store = store
        self._commit_queues = CommitQueues(self._commit_group)
        self._turns: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()
        # The last head seen of each shard; an entry changes only during its turn. Nobody else can write to the
        # bundled Redis, so there it stays true. Otherwise it is only a hint for routing, which the worker checks.
        self._heads: dict[Address, Head] = {}
        self._sole_writer = settings.redis_url is None
        self._rotation = itertools.count()

    async def create(self, address: Address, body: Body, write: Write | None = None) -> tuple[Head, bool]:
        """Make a sketch from a spec or a snapshot. Gives its head, and false if the same spec was there already."""
        if write and write.producer is not None:
            _check_identity(write)
        async with self._turn(address):
            head, created = await self.call_owner(address, "create", body, write)
            if created:
                self._forget(address)
        return (head if created or head.shards == 1 else await self.head(address)), created

    async def delete(self, address: Address, only: Head | None = None) -> None:
        """With `only`, it must still have that head."""
        async with contextlib.AsyncExitStack() as turns:
            await turns.enter_async_context(self._turn(address))
            known = self._heads.get(address)
            if known is None:
                with contextlib.suppress(NotFound, Damaged):
                    known = await asyncio.to_thread(self._store.head, address)
            shards = shard_addresses(address, known.shards if known else 1)
            for shard in shards[1:]:
                await turns.enter_async_context(self._turn(shard))
            self._forget(address)
            await asyncio.to_thread(self._store.delete, address, only)
            await self._unload(address, [*shards, gathered_address(address)] if shards[1:] else shards)

    async def head(self, address: Address) -> Head:
        if not self._sole_writer:
            return await asyncio.to_thread(self._store.whole_head, address)
        first = await self._last_seen(address)
        if first.shards == 1:
            return first
        return combined([await self._last_seen(shard) for shard in shard_addresses(address, first.shards)])

    async def list(self, tenant: str) -> dict[str, Head]:
        return await asyncio.to_thread(self._store.heads, tenant)

    async def tenants(self) -> builtins.list[str]:
        return await asyncio.to_thread(self._store.tenants)

    async def submit(self, address: Address, write: Write, ticket: Ticket) -> asyncio.Future[Outcome]:
        """Queue a write behind those submitted before it. The ticket is the catalog's from now on."""
        try:
            _check_identity(write)
            write.shards = (await self._last_seen(address)).shards
        except BaseException:
            ticket.release()
            raise
        # A repeat must reach the shard that has its receipt.
        name = write.shards > 1 and write.receipt_name
        choice = xxhash.xxh3_64_intdigest(name.encode()) if name else next(self._rotation)
        return self._commit_queues.submit(shard_address(address, choice % write.shards), write, ticket)

    async def write(self, address: Address, write: Write, ticket: Ticket) -> Acknowledgement:
        """Returns once the write is durable."""
        return _settled(await (await self.submit(address, write, ticket)))

    async def write_to_every_shard(self, address: Address, write: Write) -> Acknowledgement:
        """For names and budgets, which may be given twice. The first shard decides, so the shards never disagree."""
        _check_identity(write)
        count = (await self._last_seen(address)).shards
        if count == 1:
            done = await self.write(address, write, self.admission.ticket(address.tenant))
            return done._replace(repeat=done.repeat and write.producer is not None)
        accepted = 0
        if await self._is_next(address, write):
            for shard in shard_addresses(address, count):
                share = Write(write.what, write.body, shards=count)
                done = _settled(await self._commit_queues.submit(shard, share, self.admission.ticket(address.tenant)))
                accepted = accepted or done.accepted
        done = Acknowledgement(0, 0)
        if write.producer is not None:  # last, so that its receipt stands for all shards
            done = await self.write(address, write, self.admission.ticket(address.tenant))
        return done._replace(accepted=accepted, version=(await self.head(address)).version)

    async def forget(self, address: Address, write: Write) -> Acknowledgement:
        """Each shard keeps a receipt of the key, and counts the ids that it or an earlier one knew."""
        _check_identity(write)
        count = (await self._last_seen(address)).shards
        done = Acknowledgement(0, 0, repeat=True)
        for shard in shard_addresses(address, count):
            share = dataclasses.replace(write, shards=count, known=done.known)
            last = _settled(await self._commit_queues.submit(shard, share, self.admission.ticket(address.tenant)))
            # After a try that broke off, the shards that had finished no longer know which ids they had.
            best = last if last.accepted >= done.accepted else done
            done = best._replace(known=last.known, repeat=done.repeat and last.repeat)
        await self._unload(address, [gathered_address(address)] if count > 1 else [])
        return done._replace(version=(await self.head(address)).version) if count > 1 else done

    async def _unload(self, address: Address, held: Sequence[Address]) -> None:
        """Free the memory of answers, and of the workers' copies, that will not be used again."""
        self.cache.forget(address)
        with contextlib.suppress(Unavailable):
            for copy in held:
                await self.call_owner(copy, "unload")

    async def _is_next(self, address: Address, write: Write) -> bool:
        """Whether the shard that has its producer's receipt will take it, and not find a repeat or a gap."""
        if write.producer is None:
            return True
        name = f"producer:{write.producer}"
        found = await self.receipts(address, [name])
        return write.sequence == orjson.loads(found.get(name, b"{}")).get("sequence", 0) + 1

    async def receipts(self, address: Address, names: Sequence[str]) -> dict[str, bytes]:
        return await asyncio.to_thread(self._store.receipts, address, names)

    async def query(self, address: Address, question: Question) -> Answer:
        """An answer that covers every write acknowledged so far, but for those of the question's last `max_age`."""
        key = cache_key(address, question)
        asked = time.monotonic()
        oldest = asked - question.max_age
        # Only the worker reads the parameters, which say whether a live query may lag.
        oldest_cached = asked if question.name in LIVE_QUERIES else oldest
        head = await self.head(address)
        if question.name == "history":  # it is no part of the sketch, and changes by itself
            points = await asyncio.to_thread(self._store.history.points, address)
            return Answer(head, encode({"points": points}, head.version, question.media_type))
        if answer := self.cache.get(key, head, asked, oldest_cached):
            return answer
        target = address if head.shards == 1 else gathered_address(address)
        # Queries take turns apart from the writes. Those that allow an older answer need not wait for a fresh one.
        turn = self._turn((target, "queries", question.max_age > 0))
        with self.admission.ticket(address.tenant, reading=True):
            async with turn:
                # Those who asked the same while we waited may have left the answer.
                started = time.monotonic()
                head = await self.head(address)
                if answer := self.cache.get(key, head, started, oldest_cached):
                    return answer
                question = dataclasses.replace(question, max_age=question.max_age and started - oldest)
                answer = await self.call_owner(target, "query", question, head)
                self.cache.put(key, answer, started - answer.age)
        return answer

    async def pieces(self, address: Address, answer: Answer) -> AsyncIterator[bytes]:
        """The content of an answer that has a download."""
        assert answer.download is not None
        target = address if answer.head.shards == 1 else gathered_address(address)
        try:
            for start in range(0, answer.download.size, EXPORT_PIECE_BYTES):
                yield await self.call_owner(target, "download_piece", answer.download.token, start)
        finally:
            with contextlib.suppress(SketchdError):
                await self.call_owner(target, "drop_download", answer.download.token)

    @contextlib.asynccontextmanager
    async def large_upload(self, tenant: str) -> AsyncIterator[Staging]:
        """One at a time for each tenant, since it takes room in Redis that no quota counts."""
        if (turn := self._turn((tenant, "upload"))).locked():
            raise Busy("another large snapshot of this tenant's is on its way in; nothing changed")
        async with turn:
            yield self._store.staging

    async def call_owner(self, address: Address, method: str, *arguments: Any) -> Any:
        worker = await self._pool.owner(address)
        is_slow = method in _SLOW_READS
        async with self._turn((address.tenant, worker, is_slow), _SLOW_READS_AT_ONCE if is_slow else _OTHERS_AT_ONCE):
            call = self._pool.ask if method in _QUESTIONS else self._pool.call
            return await call(worker, method, address, *arguments)

    async def drain(self, timeout: float) -> None:
        await self._commit_queues.drain(timeout)

    async def _last_seen(self, shard: Address) -> Head:
        if shard not in self._heads:
            async with self._turn(shard):
                if shard not in self._heads:
                    self._heads[shard] = await asyncio.to_thread(self._store.head, shard)
        return self._heads[shard]

    def _forget(self, address: Address) -> None:
        if known := self._heads.get(address):
            for shard in shard_addresses(address, known.shards):
                self._heads.pop(shard, None)

    async def _commit_group(self, shard: Address, writes: Sequence[Write]) -> Sequence[Outcome]:
        async with self._turn(shard):
            started = time.perf_counter()
            try:
                self._heads[shard], outcomes = await self.call_owner(shard, "write", writes)
            except SketchdError as error:
                metrics.COMMITS.labels("failed").observe(time.perf_counter() - started)
                # The commit may have landed, or the sketch may be another one by now.
                name, _, number = shard.name.partition("~")
                self._forget(Address(shard.tenant, name))
                self._heads.pop(shard, None)
                if number and isinstance(error, NotFound):
                    raise Unavailable("the sketch was deleted or replaced meanwhile") from None
                raise
        _count(writes, outcomes, time.perf_counter() - started)
        return outcomes

    def _turn(self, key: Hashable, at_once: int = 1) -> asyncio.Semaphore:
        """Waiting happens here, in order of arrival, and never on a worker's thread."""
        turn = self._turns.get(key)
        if turn is None:
            turn = self._turns[key] = asyncio.Semaphore(at_once)
        return turn


def _settled(outcome: Outcome) -> Acknowledgement:
    if isinstance(outcome, SketchdError):
        raise outcome
    return outcome


def _count(writes: Sequence[Write], outcomes: Sequence[Outcome], seconds: float) -> None:
    metrics.COMMITS.labels("done").observe(seconds)
    metrics.GROUP_WRITES.observe(len(writes))
    new = [
        (w.what, o.accepted)
        for w, o in zip(writes, outcomes, strict=True)
        if isinstance(o, Acknowledgement) and not o.repeat
    ]
    for what in {what for what, _ in new}:
        metrics.ACCEPTED.labels(what).inc(sum(count for kind, count in new if kind == what))


def _check_identity(write: Write) -> None:
    for place, text in (("Idempotency-Key", write.key), ("producer", write.producer)):
        if text is not None and not 0 < len(text.encode()) <= MAX_KEY_BYTES:
            raise InvalidInput(f"must be 1 to {MAX_KEY_BYTES} bytes long, not {len(text.encode())}", place)
    if write.mark is not None and (write.producer is None or len(write.mark.encode()) > MAX_MARK_BYTES):
        raise InvalidInput(f"must go with a producer, and be at most {MAX_MARK_BYTES} bytes long", "mark")
    if write.producer is not None and not 0 < write.sequence < 2**63:
        raise InvalidInput(f"must count a producer's batches from 1, not be {write.sequence}", "sequence")
