"""All of a sketch's receipts at once: read for an export, staged for an import, and remembered for a rollback.

A plain export is the bytes of `to_bytes()`, and has no room for receipts. So Redis keeps them for it, under a digest of
those bytes, and an import that brings the same bytes back finds them.
"""

import itertools
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NamedTuple

from sketchd.errors import Unavailable
from sketchd.model.addresses import Address
from sketchd.store.connection import reaching_redis
from sketchd.store.disk import Disk
from sketchd.store.heads import as_dict, sketch_keys, tenant_keys
from sketchd.store.staging import STAGING_SECONDS, Staged

Receipts = dict[str, bytes]

KEPT_RECEIPTS = 100_000
KEPT_RECEIPT_SECONDS = 3600
# Each receipt past the first few counts so much toward the tenant's quota: about what Redis takes for it.
FREE_RECEIPTS = 256
RECEIPT_BYTES = 400
# That covers so much text. Redis holds a name twice.
COVERED_TEXT_BYTES = 300
EXPORT_PARTS = "exports", "export-order"
# Two months of daily backups, or four exports of a sketch with all the receipts that it can keep.
REMEMBERED_EXPORTS = 64
_REMEMBERED_BYTES = 16 * 2**20
# Redis takes a few milliseconds over so many.
_PAGE = 2000
_SCANS = 3


def long_bytes(receipts: Mapping[str, bytes]) -> int:
    """What long names and marks count besides. commit.lua keeps the same sum up to date."""
    return sum(max(2 * len(name.encode()) + len(text) - COVERED_TEXT_BYTES, 0) for name, text in receipts.items())


def charge_for(receipts: Mapping[str, bytes]) -> int:
    return max(len(receipts) - FREE_RECEIPTS, 0) * RECEIPT_BYTES + long_bytes(receipts)


class StagedReceipts(NamedTuple):
    """A hash and a sorted set that expire, unless a script puts them in the place of the sketch's own."""

    keys: list[str]
    number: int = -1
    """Negative where the sketch is to keep its own."""
    long_bytes: int = 0


class ReceiptScan:
    """One shard's newest receipts. They are read in pages while writes go on, so that Redis is never held up long."""

    def __init__(self, script: Any, address: Address) -> None:
        self._script = script
        self._keys = sketch_keys(address, "head", "receipts", "receipt-times")
        self.receipts: Receipts = {}
        """The newest first."""
        self.forgot_at = 0
        """As in the head that they are of."""
        self._since = 0
        self._lineage = _lineage({})
        self._scan()

    def catch_up(self) -> dict[bytes, bytes]:
        """Gives the fields of the head as it is now, and makes `receipts` those of that very commit."""
        for _ in range(_SCANS):
            now, fields, recent = self._read("+inf", self._since, "BYSCORE", "REV", "LIMIT", 0, KEPT_RECEIPTS)
            if _lineage(fields) == self._lineage:
                self._since = now
                self.receipts = recent | self.receipts | recent
                self.forgot_at = int(fields.get(b"forgot_at", 0))
                return fields
            self._scan()
        raise Unavailable("the sketch kept being replaced while it was being read")

    def _scan(self) -> None:
        self.receipts = {}
        for start in range(0, KEPT_RECEIPTS, _PAGE):
            now, fields, page = self._read(start, start + _PAGE - 1, "REV")
            if not start:
                self._since = now
                self._lineage = _lineage(fields)
            self.receipts |= page
            if len(page) < _PAGE:
                break

    def _read(self, *span: int | str) -> tuple[int, dict[bytes, bytes], Receipts]:
        with reaching_redis():
            now, fields, names, found = self._script(self._keys, span)
        return int(now), as_dict(fields), {name.decode(): text for name, text in zip(names, found, strict=True) if text}


def _lineage(fields: Mapping[bytes, bytes]) -> tuple[bytes | None, bytes | None]:
    """While this stays the same, a receipt that changes gets a new time."""
    return fields.get(b"uid"), fields.get(b"restored")


class ReceiptStore:
    def __init__(self, client: Any, disk: Disk) -> None:
        self._redis = client
        self._disk = disk
        scripts = files(__package__) / "scripts"
        self._read = client.register_script((scripts / "receipts.lua").read_text())
        self._remember = client.register_script((scripts / "remember.lua").read_text())

    def scan(self, shard: Address) -> ReceiptScan:
        return ReceiptScan(self._read, shard)

    def stage(self, address: Address, beside: Staged, receipts: Mapping[str, bytes] | None) -> StagedReceipts:
        keys = [f"{beside.key}:receipts", f"{beside.key}:times"]
        if receipts is None:
            return StagedReceipts(keys)
        now = int(self._read(sketch_keys(address, "head", "receipts", "receipt-times"), [0, 0])[0])  # by Redis's clock
        # All within the last second, and still the newest first.
        times = {name: now - (rank + 1) / len(receipts) for rank, name in enumerate(receipts)}
        items = iter(receipts.items())
        while page := dict(itertools.islice(items, _PAGE)):
            self._disk.require(len(page) * RECEIPT_BYTES + long_bytes(page))
            pipeline = self._redis.pipeline(transaction=True)
            pipeline.hset(keys[0], mapping=page).zadd(keys[1], {name: times[name] for name in page})
            pipeline.sadd(beside.listing, *keys)
            for key in (*keys, beside.listing):
                pipeline.expire(key, STAGING_SECONDS)
            pipeline.execute()
        return StagedReceipts(keys, len(receipts), long_bytes(receipts))

    def remember(self, address: Address, uid: str, digest: str, packed: bytes, tenant_bytes: int) -> None:
        """Keep an export's packed receipts, if there is room."""
        if len(packed) > _REMEMBERED_BYTES:
            return
        keys = sketch_keys(address, "head", *EXPORT_PARTS)
        keys += tenant_keys(address.tenant, "exporters", "usage", "receipt-bytes")
        bounds = [REMEMBERED_EXPORTS, _REMEMBERED_BYTES, tenant_bytes]
        with reaching_redis():
            self._disk.require(len(packed))
            self._remember(keys, [address.name, uid, digest, packed, *bounds])

    def recall(self, address: Address, digest: str) -> bytes | None:
        """The packed receipts of an export of this sketch, or else of another of the tenant's."""
        with reaching_redis():
            packed = self._redis.hget(*sketch_keys(address, "exports"), digest)
            if packed is None and (name := self._redis.hget(*tenant_keys(address.tenant, "exporters"), digest)):
                packed = self._redis.hget(*sketch_keys(Address(address.tenant, name.decode()), "exports"), digest)
        return packed
