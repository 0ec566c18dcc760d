"""The merge of a sharded sketch, made at query time from what is committed."""

from sketchd.addresses import Address
from sketchd.errors import Unavailable
from sketchd.limits import Limits
from sketchd.store.shards import combined, shard_addresses
from sketchd.store.sketches import SketchStore
from sketchd.workers.replica import Replica


class Gathered:
    def __init__(self, address: Address, store: SketchStore, limits: Limits) -> None:
        self._address, self._store = address, store
        first = Replica(address, store, limits, to_write=False)
        self.sketch, heads = first.sketch, [first.head]
        for shard in shard_addresses(address, first.head.shards)[1:]:
            replica = Replica(shard, store, limits, to_write=False)
            if replica.head.uid != first.head.uid:
                raise Unavailable("the sketch was replaced while it was being read")
            self.sketch.merge(replica.sketch)
            heads.append(replica.head)
        self.head = combined(heads)

    def is_current(self) -> bool:
        head = self._store.whole_head(self._address)
        return (head.uid, head.version) == (self.head.uid, self.head.version)
