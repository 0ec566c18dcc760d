"""What has been committed since a sketch in memory was loaded, so that it can catch up and keep its caches.

Each log entry names its own commit's token and the one before. Entries are taken only if those form an unbroken chain
from the commit in memory to the stored head. So a rollback of Redis, a commit that only a snapshot could store, or a
compaction in the middle of the reading can cost a reload, but cannot give a wrong sketch.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

from sketch_core import SketchError
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.store.heads import Head
from sketchd.store.sketches import Changes, SketchStore

log = logging.getLogger(__name__)

# A new snapshot may move the entries while they are read. It is unlikely to do so twice.
_READS = 2


def changes_since(store: SketchStore, address: Address, known: Head) -> Changes | None:
    """`None` if the log does not lead from the `known` commit to the stored one."""
    for _ in range(_READS):
        changes = store.changes(address, known)
        with suppress(SketchError):  # a reload says what is damaged
            if changes is None or _is_chain(known, changes):
                return changes
    return None


def is_applied(apply: Callable[[], bool], address: Address) -> bool:
    """Whether this brought a sketch up to date. If not, it may have left it anywhere on the way."""
    try:
        return apply()
    except Exception as error:
        log.warning("%s could not catch up with its log, and is loaded anew: %s", address, type(error).__name__)
        return False


def _is_chain(known: Head, changes: Changes) -> bool:
    if known.version + len(changes.entries) != changes.head.version:
        return False
    token = known.token
    previous = None
    for entry in changes.entries:
        link = batches.link_of(entry)
        if link is None or (link != previous and link.base != token):
            return False
        previous = link
        token = link.token
    return token == changes.head.token
