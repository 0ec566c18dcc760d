"""Sketches in Redis.

The promise: a commit is all or nothing, and only the holder of the newest claim can make one. A sketch is a
snapshot plus a log with one entry for each version since. A commit appends to the log, or replaces the snapshot and
empties the log; in the same script it stores the receipts by which a repeated batch is recognised. So there is no
moment at which a batch is counted but its receipt is missing, or the other way round. A compaction puts a later
snapshot in the place of the log's start, and changes no content.
"""

import dataclasses
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import orjson
import redis

from sketch_core.snapshot import Buffer
from sketch_core.spec import MAX_SHARDS
from sketchd.errors import Damaged, NotFound, PreconditionFailed, Unavailable
from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store import erasures, tenants
from sketchd.store import receipts as kept
from sketchd.store.connection import reaching_redis, wait_for_replicas
from sketchd.store.disk import Disk
from sketchd.store.heads import LAYOUT_VERSION, Head, as_dict, head_of, not_found, sketch_keys, tenant_keys
from sketchd.store.history import HISTORY_PARTS, HistoryStore
from sketchd.store.shards import combined, shard_addresses, whole_address
from sketchd.store.staging import CHUNK_BYTES, Staged, Staging, lost_chunks

# Lua copies and hashes each argument, so only so many bytes travel inside a script.
INLINE_BYTES = 2**20
_SCRIPTS = "create", "reserve", "claim", "read", "commit", "compact", "confirm", "delete"
_ERASING = "delete", "compact", "erasing commit"
_PARTS = "head", "snapshot", "log", "former-log", "receipts", "receipt-times", "staging"
# A load in pieces is spoilt by a new snapshot. After so many, it asks for all at once.
_LOADS_IN_PIECES = 2
_LOADS = 10
# A reader that is far behind must not keep Redis from the others.
_ENTRIES_PER_READ = 64


class Fenced(Exception):
    """Another worker has claimed the sketch, or it was deleted. Nothing was written."""


class NoRoom(Exception):
    """The tenant's other sketches have taken the room that a commit counted on. Nothing was written."""


@dataclass(frozen=True)
class Stored:
    head: Head
    snapshot: bytes
    log: list[bytes]


@dataclass(frozen=True)
class Changes:
    """The log entries that lead to `head`, and the version of its snapshot."""

    head: Head
    entries: list[bytes]
    snapshot_version: int


@dataclass
class Commit:
    """One step from the version of `base` to that of `head`: new log entries, or else a snapshot's parts.

    Entries that come with a snapshot end the former log, which is then kept a while for readers to catch up from.
    """

    base: Head
    head: Head
    epoch: int
    receipts: Mapping[str, bytes]
    entries: Sequence[bytes] = ()
    snapshot: Sequence[Buffer] | None = None
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    restored: Mapping[str, bytes] | None = None
    """Receipts to take the place of all that the sketch has, before `receipts` are added."""
    most_usage: int | None = None
    """Where the commit needs room: the most that the tenant may have used before it."""
    erases: bool = False
    """Whether it removes data, which must then leave the disk too."""


class SketchStore:
    """`folder` is the bundled Redis's. `replicas` must each have a write before it counts as done."""

    def __init__(
        self, client: Any, chunk_bytes: int = CHUNK_BYTES, *, folder: Path | None = None, replicas: int = 0
    ) -> None:
        self._redis = client
        self._replicas = replicas
        self._inline_bytes = min(INLINE_BYTES, chunk_bytes)
        self.disk = Disk(folder, client)
        self.staging = Staging(client, self.disk, chunk_bytes)
        self.history = HistoryStore(client, self.disk)
        self.all_receipts = kept.ReceiptStore(client, self.disk)
        scripts = files(__package__) / "scripts"
        sources = {name: (scripts / f"{name}.lua").read_text() for name in _SCRIPTS}
        sources["erasing commit"] = sources["commit"]
        sources |= {name: erasures.erasing(sources[name], self.disk) for name in _ERASING}
        self._scripts = {name: client.register_script(source) for name, source in sources.items()}

    def create(
        self,
        address: Address,
        head: Head,
        snapshot: Sequence[Buffer],
        reserved: int,
        limits: Limits,
        receipts: Mapping[str, bytes] | None = None,
    ) -> Head:
        """Store a new sketch, unless the name is taken. Gives the head of whichever sketch has the name now."""
        fields = {"layout": LAYOUT_VERSION, "epoch": 0, "spec": orjson.dumps(head.spec)} | head.progress()
        fields |= {"uid": head.uid, "created": head.created}
        receipts = receipts or {}
        fields |= {"charged": head.name_bytes + kept.charge_for(receipts), "long_bytes": kept.long_bytes(receipts)}
        others = shard_addresses(address, head.shards)[1:]
        with reaching_redis():
            self.disk.require(_size(snapshot) * head.shards)
            with tenants.listed(self._redis, address.tenant):
                inline, staged = self._stage(address, snapshot)
                keys = [*sketch_keys(address, "head", "snapshot"), staged.key, staged.listing]
                keys += tenant_keys(address.tenant, "sketches", "usage", "receipt-bytes")
                keys += sketch_keys(address, "receipts", "receipt-times")
                keys += self.all_receipts.stage(address, staged, receipts or None).keys
                keys += [key for shard in others for key in sketch_keys(shard, "head", "snapshot")]
                quotas = [reserved, limits.sketches_per_tenant, limits.tenant_bytes, fields["charged"], len(receipts)]
                reply = self._scripts["create"](keys, [address.name, inline, staged.chunks, *quotas, *_flat(fields)])
        if reply in (b"sketches_per_tenant", b"tenant_bytes"):
            raise tenants.over_quota(reply.decode(), limits)
        if reply == b"unstaged":
            raise lost_chunks()
        stored = head_of(address, as_dict(reply))
        self.confirm(address, stored)
        return stored

    def reserve(self, shard: Address, uid: str, reserved: int, limits: Limits) -> None:
        """Count the sketch, all its shards together, as at least so many bytes toward its tenant's quota."""
        keys = [*sketch_keys(shard, "head"), *tenant_keys(shard.tenant, "sketches", "usage")]
        with reaching_redis():
            reply = self._scripts["reserve"](keys, [whole_address(shard).name, uid, reserved, limits.tenant_bytes])
        if reply == b"fenced":
            raise Unavailable("the sketch was deleted or replaced meanwhile; nothing was written")
        if reply == b"tenant_bytes":
            raise tenants.over_quota("tenant_bytes", limits)

    def head(self, address: Address) -> Head:
        return self.read(address, ())[0]

    def read(self, address: Address, names: Sequence[str]) -> tuple[Head, dict[str, bytes]]:
        """The head, and those of these receipts that exist, at one moment and from the primary."""
        fields, receipts = self._read_fields(address, names)
        return head_of(address, fields), receipts

    def changes(self, address: Address, known: Head) -> Changes | None:
        """What stands in the logs for the versions after `known`, or `None` if they do not reach back so far.

        They are read with no transaction, so the caller must check that they are the entries it needs.
        """
        fields, _ = self._read_fields(address, ())
        head = head_of(address, fields)
        _, start = _snapshot_identity(fields)
        if head.uid != known.uid or head.version < known.version:
            return None
        log, former_log = sketch_keys(address, "log", "former-log")
        entries = []
        with reaching_redis():
            if known.version < start:
                length = self._redis.llen(former_log)
                if length < start - known.version:
                    return None
                entries = self._entries(former_log, length - (start - known.version), length)
            entries += self._entries(log, max(known.version - start, 0), head.version - start)
        return Changes(head, entries, start)

    def _entries(self, log: str, start: int, stop: int, step: int = _ENTRIES_PER_READ) -> list[bytes]:
        pages = (self._redis.lrange(log, at, min(at + step, stop) - 1) for at in range(start, stop, step))
        return [entry for page in pages for entry in page]

    def _read_fields(self, address: Address, names: Sequence[str]) -> tuple[dict[bytes, bytes], dict[str, bytes]]:
        keys = sketch_keys(address, "head", "receipts")
        with reaching_redis():
            try:
                fields, *found = self._scripts["read"](keys, names)
            except redis.ResponseError as error:
                # A primary that takes no writes for now refuses that script too, but its data is good.
                if names or not str(error).startswith(("MISCONF", "NOREPLICAS")):
                    raise
                fields = self._redis.hgetall(keys[0])
                found = []
        receipts = {name: receipt for name, receipt in zip(names, found, strict=True) if receipt is not None}
        return as_dict(fields), receipts

    def receipts(self, address: Address, names: Sequence[str]) -> dict[str, bytes]:
        """From all shards."""
        head, found = self.read(address, names)
        for shard in shard_addresses(address, head.shards)[1:]:
            found |= self.read(shard, names)[1]
        return found

    def whole_head(self, address: Address, first: Head | None = None) -> Head:
        """Of all shards together."""
        first = first or self.head(address)
        return combined([first, *map(self.head, shard_addresses(address, first.shards)[1:])])

    def usage(self, tenant: str) -> int:
        """The bytes that count toward its quota."""
        with reaching_redis():
            return int(self._redis.get(*tenant_keys(tenant, "usage")) or 0)

    def tenants(self) -> list[str]:
        """Those that have a sketch."""
        with reaching_redis():
            names = sorted(name.decode() for name in self._redis.smembers(tenants.TENANTS_KEY))
            pipeline = self._redis.pipeline(transaction=False)
            for name in names:
                pipeline.exists(*tenant_keys(name, "sketches"))
            return [name for name, present in zip(names, pipeline.execute(), strict=True) if present]

    def heads(self, tenant: str) -> dict[str, Head]:
        """A tenant's sketches by name, in order."""
        with reaching_redis():
            names = sorted(name.decode() for name in self._redis.hkeys(*tenant_keys(tenant, "sketches")))
            pipeline = self._redis.pipeline(transaction=False)
            for name in names:
                pipeline.hgetall(*sketch_keys(Address(tenant, name), "head"))
            found = zip(names, pipeline.execute(), strict=True)
        heads = {}
        for name, fields in found:
            try:
                heads[name] = self.whole_head(Address(tenant, name), head_of(Address(tenant, name), fields))
            except Damaged:
                heads[name] = Head("", 0, {}, {"damaged": True}, 0, 0)
            except NotFound:
                continue
        return heads

    def claim(self, address: Address) -> int:
        """Raise the sketch's epoch and give the new one. From now on, earlier claims cannot commit."""
        with reaching_redis():
            self.disk.require(0)
            epoch = self._scripts["claim"](sketch_keys(address, "head"))
        if not epoch:
            raise not_found(address)
        return epoch

    def load(self, address: Address, read_head: Callable[[], dict[bytes, bytes]] | None = None) -> Stored:
        """With no transaction: a large one would hold up all tenants, and a full Redis 7.0 refuses any.

        With `read_head`, it is the commit that this last found.
        """
        self.head(address)  # finds the primary
        for attempt in range(_LOADS):
            wanted = read_head() if read_head else None
            with reaching_redis():
                before, chunks, entries, after = self._read_all(address, in_pieces=attempt < _LOADS_IN_PIECES)
            before = wanted or before
            head = head_of(address, before)
            if _snapshot_identity(before) != _snapshot_identity(after):
                continue
            expected = int(before.get(b"log_entries", 0))
            if len(entries) < expected or (len(entries) > expected and before[b"version"] == after[b"version"]):
                raise Damaged(f"its log has {len(entries)} entries in Redis, not {expected}", f"sketch {address}")
            snapshot = b"".join(chunks.get(b"%d" % number) or b"" for number in range(len(chunks)))
            return Stored(head, snapshot, entries[:expected])
        raise Unavailable("the sketch kept changing while it was being read")

    def commit(self, address: Address, commit: Commit) -> tuple[Head, int]:
        """Gives the new head and the tenant's usage, once it is durable.

        `Fenced` and `NoRoom` mean that nothing was written; after `Unavailable`, nobody knows.
        """
        base = commit.base
        head = dataclasses.replace(commit.head, token=commit.token)
        progress = _flat(head.progress() | ({} if head.spec == base.spec else {"spec": orjson.dumps(head.spec)}))
        with reaching_redis():
            self.disk.require(_size(commit.snapshot or commit.entries))
            inline, staged = self._stage(address, commit.snapshot or ())
            keys = [*sketch_keys(address, *_PARTS), staged.key, *tenant_keys(address.tenant, "usage", "receipt-bytes")]
            fixed = [base.uid, commit.epoch, base.version, base.token, commit.token, whole_address(address).name]
            restored = self.all_receipts.stage(address, staged, commit.restored)
            keys += restored.keys
            counts = [staged.chunks, kept.KEPT_RECEIPTS, kept.KEPT_RECEIPT_SECONDS, len(progress), len(commit.entries)]
            counts += [restored.number, restored.long_bytes, head.name_bytes]
            counts += [-1 if commit.most_usage is None else commit.most_usage]
            reply, usage = self._scripts["erasing commit" if commit.erases else "commit"](
                keys, [*fixed, inline, *counts, *progress, *commit.entries, *_flat(commit.receipts)]
            )
            if reply == b"fenced" and staged.chunks:  # they may have come after a delete and its rewrite
                erasures.mark(self._redis, self.disk)
        if reply == b"fenced":
            raise Fenced
        if reply == b"no room":
            raise NoRoom
        if reply != b"committed":
            raise lost_chunks()
        self.confirm(address, head)
        return head, int(usage)

    def compact(self, address: Address, current: Head, staged: Staged, version: int) -> None:
        """Store this snapshot of an earlier `version`, unless `current` has changed or a later one is there."""
        keys = [*sketch_keys(address, "head", "snapshot", "log"), staged.key, staged.listing]
        with reaching_redis():
            self._scripts["compact"](keys, [current.uid, current.token, current.version - version, staged.chunks])

    def confirm(self, address: Address, head: Head) -> None:
        """Return once enough replicas have all that this head stands for."""
        if self._replicas:
            keys = sketch_keys(address, "head")
            wait_for_replicas(self._redis, self._replicas, self._scripts["confirm"], keys, [head.uid, head.token])

    def delete(self, address: Address, only: Head | None = None) -> None:
        """With `only`, it must still have that head, of all shards together."""
        # Every possible shard: the head that says how many there are may be the damaged part.
        shards = shard_addresses(address, MAX_SHARDS)
        keys = tenant_keys(address.tenant, "sketches", "usage", "receipt-bytes", "exporters")
        keys += sketch_keys(address, *kept.EXPORT_PARTS)
        keys += [key for part in _PARTS for shard in shards for key in sketch_keys(shard, part)]
        history = sketch_keys(address, *HISTORY_PARTS)
        with reaching_redis():
            staged = sorted(self._redis.sunion(keys[-MAX_SHARDS:]))
            expected = [only.uid, only.version] if only else []
            reply = self._scripts["delete"]([*keys, *staged, *history], [address.name, MAX_SHARDS, *expected])
            if reply == b"changed":
                raise PreconditionFailed("the sketch has changed meanwhile", "If-Match")
            tenants.strike_if_empty(self._redis, address.tenant)
        if not reply:
            raise not_found(address)

    def _read_all(self, address: Address, *, in_pieces: bool) -> tuple[Any, Any, list[bytes], Any]:
        """The head, the snapshot's chunks, the log, and the head again."""
        head, snapshot, log = sketch_keys(address, "head", "snapshot", "log")
        pipeline = self._redis.pipeline(transaction=False)
        fields, count = pipeline.hgetall(head).hlen(snapshot).execute() if in_pieces else ({}, 0)
        if count <= 1:
            return tuple(pipeline.hgetall(head).hgetall(snapshot).lrange(log, 0, -1).hgetall(head).execute())
        chunks = {b"%d" % number: self._redis.hget(snapshot, str(number)) for number in range(count)}
        expected = int(fields.get(b"log_entries", 0))
        # The log is about as long as the snapshot at most, so these pages are about a chunk each.
        entries = self._entries(log, 0, expected, max(expected // count, 1))
        return fields, chunks, entries, self._redis.hgetall(head)

    def _stage(self, address: Address, snapshot: Sequence[Buffer]) -> tuple[bytes, Staged]:
        """The snapshot itself if it is small, and else where its chunks are now."""
        staged = Staged.new(address)
        if _size(snapshot) <= self._inline_bytes:
            return b"".join(snapshot), staged
        try:
            return b"", self.staging.extended(staged, snapshot)
        except Unavailable:
            with suppress(Unavailable):
                self.staging.drop(staged)
            raise


def _snapshot_identity(fields: Mapping[bytes, bytes]) -> tuple[bytes | None, int]:
    return fields.get(b"uid"), int(fields.get(b"version", 0)) - int(fields.get(b"log_entries", 0))


def _size(parts: Sequence[Buffer]) -> int:
    return sum(map(len, parts))


def _flat(fields: Mapping[str, Any]) -> list[Any]:
    return [item for pair in fields.items() for item in pair]
