"""The merge of a sketch's shards, made from what is committed."""

import array
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from sketch_core import Labels, Sketch
from sketch_core.naming.texts import Texts
from sketchd.errors import Unavailable
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.model.batches import LabelBatch, UpdateBatch
from sketchd.store.receipts import ReceiptScan
from sketchd.store.shards import combined, shard_addresses
from sketchd.store.sketches import Changes
from sketchd.workers.writing.changes import changes_since, is_applied
from sketchd.workers.writing.replica import Replica, WorkerContext, bytes_with_names


class _Shard:
    """Where a shard stands, and the index in the merge of each line that it has named."""

    def __init__(self, address: Address, replica: Replica, merge: Sketch) -> None:
        self.address = address
        self.head = replica.head
        self.places = [array.array("i"), array.array("i")]
        for places, ours, theirs in zip(self.places, merge.axis_names, replica.sketch.axis_names, strict=True):
            is_reordered = merge.spec.is_open and ours is not theirs
            places.frombytes((ours.find(theirs) if is_reordered else np.arange(len(theirs), dtype=np.int32)).tobytes())

    def translated(self, entry: UpdateBatch | LabelBatch, merge: Sketch) -> UpdateBatch | LabelBatch:
        """The shard's next entry, by the indices of the `merge`, to which it must then be applied."""
        given = entry.new_labels.rows, entry.new_labels.columns
        new = []
        for places, ours, names in zip(self.places, merge.axis_names, given, strict=True):
            if merge.spec.is_open and names:
                indices, lacking = ours.place(Texts.of(names))
                new.append(tuple(lacking))
                places.frombytes(indices.tobytes())
            else:  # all shards get the same names, and another may have had these first
                new.append(names[len(ours) - len(places) :])
                places.extend(range(len(places), len(places) + len(names)))
        roles = () if merge.roles else entry.roles
        if isinstance(entry, LabelBatch):
            return LabelBatch(Labels(*new), roles)
        i, j = entry.i, entry.j
        if merge.spec.is_open:
            i, j = (np.frombuffer(self.places[axis], np.int32)[np.asarray(at, int)] for axis, at in enumerate((i, j)))
        return UpdateBatch(i, j, entry.delta, Labels(*new), is_located=True, roles=roles)


class Gathered:
    """It catches up by taking the shards' new updates itself, where that gives the matrix that a new merge would.

    If it `may_differ`, it does so too where its names then come in another order, or its sample is another.
    """

    def __init__(
        self,
        address: Address,
        context: WorkerContext,
        scans: Mapping[Address, ReceiptScan] | None = None,
        *,
        may_differ: bool = False,
    ) -> None:
        """Each shard's scan, if any, is left with the receipts of the commit that was loaded."""
        scans = scans or {}
        self.has_caught_up = False
        """If so, its bytes are no longer those of a new merge."""
        self._address = address
        self._store = context.store
        self._may_differ = may_differ
        first = Replica(address, context, to_write=False, scan=scans.get(address))
        self.sketch = first.sketch
        self._shards = [_Shard(address, first, self.sketch)]
        for shard in shard_addresses(address, first.head.shards)[1:]:
            replica = Replica(shard, context, to_write=False, scan=scans.get(shard))
            if replica.head.uid != first.head.uid:
                raise Unavailable("the sketch was replaced while it was being read")
            self.sketch.merge(replica.sketch)
            self._shards.append(_Shard(shard, replica, self.sketch))
        self.head = combined([shard.head for shard in self._shards])

    @property
    def nbytes(self) -> int:
        places = sum(axis.itemsize * len(axis) for shard in self._shards for axis in shard.places)
        return bytes_with_names(self.sketch) + places

    def catch_up(self) -> bool:
        """Whether it is now of the stored commits. If not, it must be thrown away."""
        if not (self._may_differ or self._is_exact):
            return self._store.whole_head(self._address).identity == self.head.identity
        found = []
        for shard in self._shards:
            if (changes := changes_since(self._store, shard.address, shard.head)) is None:
                return False
            found.append(changes)
        return not any(changes.entries for changes in found) or is_applied(partial(self._apply, found), self._address)

    @property
    def _is_exact(self) -> bool:
        return bool(self.sketch.summary().get("exact"))

    def _apply(self, found: Sequence[Changes]) -> bool:
        was_exact = self._is_exact
        keeps_order = self.sketch.spec.is_open and not self._may_differ
        self.has_caught_up = True
        for shard, changes in zip(self._shards, found, strict=True):
            for data in changes.entries:
                entry = batches.from_log_entry(data, self.sketch)
                if not isinstance(entry, UpdateBatch | LabelBatch) or (keeps_order and entry.new_labels != Labels()):
                    return False
                batches.apply(shard.translated(entry, self.sketch), self.sketch)
            shard.head = changes.head
        self.head = combined([shard.head for shard in self._shards])
        # One shard's updates may have overfilled it with cells that the next one's take back.
        return self._is_exact or not was_exact
