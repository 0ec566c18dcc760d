"""The merge of a sketch's shards, made from what is committed."""

from collections.abc import Mapping

from sketchd.errors import Unavailable
from sketchd.model.addresses import Address
from sketchd.store.receipts import ReceiptScan
from sketchd.store.shards import combined, shard_addresses
from sketchd.workers.writing.replica import Replica, WorkerContext, bytes_with_names


class Gathered:
    def __init__(
        self, address: Address, context: WorkerContext, scans: Mapping[Address, ReceiptScan] | None = None
    ) -> None:
        """Each shard's scan, if any, is left with the receipts of the commit that was loaded."""
        scans = scans or {}
        self._address = address
        self._store = context.store
        first = Replica(address, context, to_write=False, scan=scans.get(address))
        self.sketch = first.sketch
        heads = [first.head]
        for shard in shard_addresses(address, first.head.shards)[1:]:
            replica = Replica(shard, context, to_write=False, scan=scans.get(shard))
            if replica.head.uid != first.head.uid:
                raise Unavailable("the sketch was replaced while it was being read")
            self.sketch.merge(replica.sketch)
            heads.append(replica.head)
        self.head = combined(heads)
        self.nbytes = bytes_with_names(self.sketch)

    def is_current(self) -> bool:
        return self._store.whole_head(self._address).identity == self.head.identity
