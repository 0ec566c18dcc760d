"""A replica's share of `tenant_bytes`, for what no spec reserves: names and receipts.

A write is judged here, before it is applied, by the usage that was last seen. So a refusal costs its group nothing.
The commit checks again, in case the tenant's other sketches have taken the room since.
"""

from collections.abc import Iterable, Sequence

from sketch_core import Sketch
from sketch_core.naming.names import counted_bytes
from sketchd.errors import QuotaExceeded
from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store.heads import Head
from sketchd.store.shards import whole_address
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import Write
from sketchd.workers.writing.groups import Group

# A tenant at its quota can still start a few thousand streams.
_PRODUCERS_GRACE_BYTES = 2**20


class Quota:
    def __init__(self, shard: Address, store: SketchStore, limits: Limits) -> None:
        self.usage = 0
        """The tenant's, when last seen."""
        self._shard = shard
        self._store = store
        self._most = limits.tenant_bytes
        self._limit = f"its limit of {limits.tenant_bytes:,} (tenant_bytes)"

    def refresh(self) -> None:
        self.usage = self._store.usage(self._shard.tenant)

    def refresh_if_spent(self) -> None:
        if self.usage > self._most:
            self.refresh()

    def name_bytes(self, sketch: Sketch, new: Iterable[Sequence[str]] = ()) -> int:
        """Where all shards have the same names, the first pays for all: no other can then refuse what it took."""
        size = counted_bytes(*sketch.axis_names, *new)
        if sketch.spec.is_open:
            return size
        return size * (sketch.spec.shards or 1) if self._shard == whole_address(self._shard) else 0

    def admit_receipt(self, write: Write, group: Group) -> None:
        excess = self.usage - self._most
        if excess <= 0 or write.what in ("replace", "forget"):  # they may be what gives the room back
            return
        cause = f"with its names and receipts, the tenant is past {self._limit}; delete a sketch"
        if write.producer is not None and not group.knows(write) and excess > _PRODUCERS_GRACE_BYTES:
            raise QuotaExceeded(f"{cause}, or go on as a producer that this sketch knows")
        if write.key is not None:
            raise QuotaExceeded(f"{cause}, or stream, which needs one receipt for each producer")

    def require(self, more: int, what: str, sketch: Sketch, head: Head, group: Group) -> None:
        """Room for so many bytes `more`, besides what the group has added to `sketch` since `head`."""
        if more <= 0:
            return
        most_usage = self._most - more - (self.name_bytes(sketch) - head.name_bytes) - group.restored_bytes
        if self.usage > most_usage:
            self.refresh()
        if self.usage > most_usage:
            cause = f"{more:,} more bytes would take the tenant past {self._limit}, so nothing was written"
            raise QuotaExceeded(f"{cause}; delete a sketch", what)
        group.most_usage = most_usage
