"""An export: a sketch's snapshot, and the receipts of the very same commit."""

import logging

from sketch_core.snapshot import Buffer
from sketchd.errors import SketchdError
from sketchd.model.addresses import Address
from sketchd.store.heads import Head, head_of
from sketchd.store.shards import combined, shard_addresses
from sketchd.workers.reading.gathered import Gathered
from sketchd.workers.slots import Slot
from sketchd.workers.writing import carried_receipts
from sketchd.workers.writing.replica import Replica, WorkerContext

log = logging.getLogger(__name__)


def export(address: Address, slot: Slot, context: WorkerContext, *, with_receipts: bool) -> tuple[Head, list[Buffer]]:
    store = context.store
    shards = shard_addresses(address, store.head(address).shards)
    scans = {shard: store.all_receipts.scan(shard) for shard in shards}

    def is_current(head: Head) -> bool:
        return combined([head_of(shard, scan.catch_up()) for shard, scan in scans.items()]).identity == head.identity

    def is_usable(held: Replica | Gathered) -> bool:
        is_as_loaded = held.catch_up() if isinstance(held, Replica) else not held.has_caught_up
        return is_as_loaded and is_current(held.head)

    if len(shards) == 1 and (view := slot.latest) and is_current(view.head):
        sketch, head = view.sketch.copy(), view.head
    else:
        with slot.lock:
            if slot.replica is None or not is_usable(slot.replica):
                slot.replica = None  # its memory is free before the next is loaded
                if len(shards) > 1:
                    slot.replica = Gathered(address, context, scans)
                else:
                    slot.replica = Replica(address, context, to_write=False, scan=scans[address])
            sketch, head = slot.replica.sketch.copy(), slot.replica.head
    parts = sketch.snapshot_parts()
    receipts = carried_receipts.packed(
        carried_receipts.lasting(scan.receipts, scan.forgot_at) for scan in scans.values()
    )
    try:
        limit = context.config.limits.tenant_bytes
        store.all_receipts.remember(address, head.uid, carried_receipts.digest_of(parts), receipts, limit)
    except SketchdError as error:  # a full store is when an export is needed most
        log.warning("the receipts of an export of %s were not remembered: %s", address, error)
    return head, carried_receipts.attached(parts, receipts) if with_receipts else parts
