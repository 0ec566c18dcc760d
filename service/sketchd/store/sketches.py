"""Sketches in Redis.

The promise: a commit is all or nothing, and only the holder of the newest claim can make one. A sketch is a
snapshot plus the log of batches accepted since. A commit appends to the log, or replaces the snapshot and empties
the log; in the same script it stores the receipts by which a repeated batch is recognised. So there is no moment
at which a batch is counted but its receipt is missing, or the other way round.

All of a tenant's keys share one hash tag, so on Redis Cluster too a sketch and the tenant's index change together.
docs/storage-format.md lists the keys.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import orjson

from sketch_core.spec import MAX_SHARDS
from sketchd.addresses import Address
from sketchd.errors import Damaged, NotFound, QuotaExceeded, Unavailable
from sketchd.limits import Limits
from sketchd.store.connection import reaching_redis
from sketchd.store.shards import combined, shard_addresses

LAYOUT_VERSION = 1
TENANTS_KEY = "sketchd:tenants"
CHUNK_BYTES = 8 * 2**20
# Lua copies and hashes each argument, so only a small snapshot travels inside the script.
INLINE_BYTES = 2**20
STAGING_SECONDS = 3600
KEPT_RECEIPTS, KEPT_RECEIPT_SECONDS = 100_000, 3600


class Fenced(Exception):
    """Another worker has claimed the sketch, or it was deleted. Nothing was written."""


@dataclass(frozen=True, slots=True)
class Head:
    """Where a sketch stands. `uid` tells it from an earlier sketch of the same name."""

    uid: str
    version: int
    spec: dict[str, Any]
    summary: dict[str, Any]
    created: float
    updated: float

    @property
    def shards(self) -> int:
        return self.spec.get("shards", 1)


@dataclass(frozen=True)
class Stored:
    head: Head
    snapshot: bytes
    log: list[bytes]


@dataclass
class Commit:
    """One step from the version of `base` to that of `head`: new log entries, or else a snapshot."""

    base: Head
    head: Head
    epoch: int
    receipts: Mapping[str, bytes]
    entries: Sequence[bytes] = ()
    snapshot: bytes | None = None
    token: str = field(default_factory=lambda: secrets.token_hex(8))


class SketchStore:
    def __init__(self, client: Any, chunk_bytes: int = CHUNK_BYTES) -> None:
        self._redis = client
        self._chunk_bytes = chunk_bytes
        self._scripts = {
            name: client.register_script((files(__package__) / "scripts" / f"{name}.lua").read_text())
            for name in ("create", "reserve", "claim", "commit", "delete")
        }

    def create(self, address: Address, head: Head, snapshot: bytes, reserved: int, limits: Limits) -> Head:
        """Store a new sketch, unless the name is taken. Gives the head of whichever sketch has the name now."""
        keys = _keys(address, "head", "snapshot", f"staged:{head.uid}")
        with reaching_redis():
            inline, chunks = self._stage(keys[2], snapshot)
            fields = _flat({"layout": LAYOUT_VERSION, "epoch": 0, "spec": orjson.dumps(head.spec)} | _progress(head))
            arguments = [address.name, inline, chunks, reserved, limits.sketches_per_tenant, limits.tenant_bytes]
            keys += _tenant_keys(address.tenant)
            keys += [
                key for shard in shard_addresses(address, head.shards)[1:] for key in _keys(shard, "head", "snapshot")
            ]
            self._redis.sadd(TENANTS_KEY, address.tenant)
            reply = self._scripts["create"](keys, [*arguments, *fields, "uid", head.uid, "created", head.created])
        if reply in (b"sketches_per_tenant", b"tenant_bytes"):
            raise _over_quota(reply.decode(), limits)
        if reply == b"unstaged":
            raise Unavailable("Redis lost part of the snapshot before it was committed")
        return _head(address, _as_dict(reply))

    def reserve(self, shard: Address, uid: str, reserved: int, limits: Limits) -> None:
        """Count the sketch, all its shards together, as at least so many bytes toward its tenant's quota."""
        keys = [*_keys(shard, "head"), *_tenant_keys(shard.tenant)]
        with reaching_redis():
            reply = self._scripts["reserve"](keys, [shard.name.partition("~")[0], uid, reserved, limits.tenant_bytes])
        if reply == b"fenced":
            raise Unavailable("the sketch was deleted or replaced meanwhile; nothing was written")
        if reply == b"tenant_bytes":
            raise _over_quota("tenant_bytes", limits)

    def head(self, address: Address) -> Head:
        with reaching_redis():
            return _head(address, self._redis.hgetall(*_keys(address, "head")))

    def whole_head(self, address: Address, first: Head | None = None) -> Head:
        """Of all shards together."""
        first = first or self.head(address)
        return combined([first, *map(self.head, shard_addresses(address, first.shards)[1:])])

    def tenants(self) -> list[str]:
        """Those that have a sketch."""
        with reaching_redis():
            names = sorted(name.decode() for name in self._redis.smembers(TENANTS_KEY))
            pipeline = self._redis.pipeline(transaction=False)
            for name in names:
                pipeline.exists(_tenant_keys(name)[0])
            return [name for name, present in zip(names, pipeline.execute(), strict=True) if present]

    def heads(self, tenant: str) -> dict[str, Head]:
        """A tenant's sketches by name, in order."""
        with reaching_redis():
            names = sorted(name.decode() for name in self._redis.hkeys(_tenant_keys(tenant)[0]))
            pipeline = self._redis.pipeline(transaction=False)
            for name in names:
                pipeline.hgetall(*_keys(Address(tenant, name), "head"))
            found = zip(names, pipeline.execute(), strict=True)
        heads = {}
        for name, fields in found:
            try:
                heads[name] = self.whole_head(Address(tenant, name), _head(Address(tenant, name), fields))
            except Damaged:
                heads[name] = Head("", 0, {}, {"damaged": True}, 0, 0)
            except NotFound:
                continue
        return heads

    def claim(self, address: Address) -> int:
        """Raise the sketch's epoch and give the new one. From now on, earlier claims cannot commit."""
        with reaching_redis():
            epoch = self._scripts["claim"](_keys(address, "head"))
        if not epoch:
            raise _not_found(address)
        return epoch

    def load(self, address: Address) -> Stored:
        head, snapshot, log = _keys(address, "head", "snapshot", "log")
        with reaching_redis():
            pipeline = self._redis.pipeline(transaction=True)
            fields, chunks, entries = pipeline.hgetall(head).hgetall(snapshot).lrange(log, 0, -1).execute()
        fields, chunks = _as_dict(fields), _as_dict(chunks)
        found = _head(address, fields)
        if len(entries) != (expected := int(fields.get(b"log_entries", 0))):
            raise Damaged(f"its log has {len(entries)} entries in Redis, not {expected}", f"sketch {address}")
        return Stored(found, b"".join(chunks.get(b"%d" % n, b"") for n in range(len(chunks))), entries)

    def receipts(self, address: Address, names: Sequence[str]) -> dict[str, bytes]:
        if not names:
            return {}
        with reaching_redis():
            found = self._redis.hmget(*_keys(address, "receipts"), names)
        return {name: receipt for name, receipt in zip(names, found, strict=True) if receipt is not None}

    def commit(self, address: Address, commit: Commit) -> None:
        """Durable on return. `Fenced` means that nothing was written; after `Unavailable`, nobody knows."""
        keys = _keys(address, "head", "snapshot", f"staged:{commit.token}", "log", "receipts", "receipt-times")
        new_spec = {} if commit.head.spec == commit.base.spec else {"spec": orjson.dumps(commit.head.spec)}
        progress = _flat(_progress(commit.head) | new_spec)
        with reaching_redis():
            inline, chunks = (b"", 0) if commit.snapshot is None else self._stage(keys[2], commit.snapshot)
            fixed = [commit.base.uid, commit.epoch, commit.base.version, commit.token, inline, chunks]
            counts = [KEPT_RECEIPTS, KEPT_RECEIPT_SECONDS, len(progress), len(commit.entries)]
            reply = self._scripts["commit"](
                keys, [*fixed, *counts, *progress, *commit.entries, *_flat(commit.receipts)]
            )
        if reply == b"fenced":
            raise Fenced
        if reply != b"committed":
            raise Unavailable("Redis lost part of the snapshot before it was committed")

    def delete(self, address: Address) -> None:
        # Every possible shard: the head that says how many there are may be the damaged part.
        parts = "head", "snapshot", "log", "receipts", "receipt-times"
        keys = [key for shard in shard_addresses(address, MAX_SHARDS) for key in _keys(shard, *parts)]
        with reaching_redis():
            if not self._scripts["delete"]([*_tenant_keys(address.tenant), *keys], [address.name]):
                raise _not_found(address)

    def _stage(self, key: str, snapshot: bytes) -> tuple[bytes, int]:
        """The script's two arguments for a snapshot: itself if it is small, else the number of chunks now at `key`."""
        if len(snapshot) <= min(INLINE_BYTES, self._chunk_bytes):
            return snapshot, 0
        view, starts = memoryview(snapshot), range(0, len(snapshot), self._chunk_bytes)
        for number, start in enumerate(starts):
            pipeline = self._redis.pipeline(transaction=True)
            pipeline.hset(key, str(number), view[start : start + self._chunk_bytes]).expire(key, STAGING_SECONDS)
            pipeline.execute()
        return b"", len(starts)


def _tenant_keys(tenant: str) -> list[str]:
    return [f"sketchd:{{{tenant}}}:sketches", f"sketchd:{{{tenant}}}:usage"]


def _keys(address: Address, *parts: str) -> list[str]:
    return [f"sketchd:{{{address.tenant}}}:sketch:{address.name}:{part}" for part in parts]


def _as_dict(reply: Any) -> dict[bytes, bytes]:
    """A script, and a transaction on a cluster, give a hash as a flat list."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


def _flat(fields: Mapping[str, Any]) -> list[Any]:
    return [item for pair in fields.items() for item in pair]


def _progress(head: Head) -> dict[str, Any]:
    return {"version": head.version, "summary": orjson.dumps(head.summary), "updated": head.updated}


def _over_quota(limit: str, limits: Limits) -> QuotaExceeded:
    return QuotaExceeded(f"the tenant would pass its limit of {getattr(limits, limit):,} ({limit}); delete a sketch")


def _not_found(address: Address) -> NotFound:
    return NotFound(f"the tenant {address.tenant} has no sketch named {address.name.partition('~')[0]}")


def _head(address: Address, fields: Mapping[bytes, bytes]) -> Head:
    if not fields:
        raise _not_found(address)
    try:
        if int(fields[b"layout"]) != LAYOUT_VERSION:
            raise Damaged("it was stored by a later release; upgrade this server", f"sketch {address}")
        spec, summary = orjson.loads(fields[b"spec"]), orjson.loads(fields[b"summary"])
        times = float(fields[b"created"]), float(fields[b"updated"])
        return Head(fields[b"uid"].decode(), int(fields[b"version"]), spec, summary, *times)
    except (KeyError, ValueError) as error:
        raise Damaged(f"its head in Redis is unreadable ({error!r})", f"sketch {address}") from None
