"""What Redis holds of one replica: whether a commit goes to the log or is a snapshot, and when the log is compacted.

The log may grow as large as the snapshot. So a snapshot never writes more than the log has since the last one, and
recovery never replays much more than a snapshot's worth. A small sketch then writes its snapshot with the commit. A
large one goes on logging, while a thread stores a frozen copy.

No snapshot takes the place of what is stored until it has been loaded once.
"""

import logging
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress

from sketch_core import Sketch, from_bytes
from sketch_core.snapshot import Buffer
from sketchd.errors import SketchdError
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.model.batches import Entry, Link, UpdateBatch
from sketchd.store.heads import Head
from sketchd.store.sketches import Changes, Commit, SketchStore, Stored
from sketchd.store.staging import Staged

log = logging.getLogger(__name__)

# A tiny sketch would otherwise be rewritten at each commit.
MIN_LOG_BYTES = 64 * 2**10
# A snapshot up to this size takes about as long as any commit.
QUICK_SNAPSHOT_BYTES = 4 * 2**20
# If compactions fail or fall behind until the log is so many times too long, writes wait for a snapshot after all.
_MOST_BACKLOG = 4
# Replaying a merge may take a pass over the whole sketch, however small the merge, so it counts as this share of one.
_LEAST_MERGE_SHARE = 1 / 64
_ENTRY_OVERHEAD = 128
# Whatever failed, such as a full disk, is unlikely to mend by the next commit.
_RETRY_SECONDS = 5
# Reading new names back takes as long as adding them, which matters only for a batch with more.
_MOST_READ_NAMES = 1000


class Unloadable(SketchdError):
    """Bytes that were about to be stored do not load. Nothing was written."""


@contextmanager
def _loading() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        log.exception("bytes that were about to be stored do not load")
        raise Unloadable(f"the sketch would not load again ({error}), so nothing was written") from None


def loadable_snapshot(sketch: Sketch) -> list[Buffer]:
    with _loading():
        parts = sketch.snapshot_parts()
        from_bytes(b"".join(parts))
    return parts


def loadable_entries(entries: Sequence[Entry], sketch: Sketch, link: Link | None = None) -> list[bytes]:
    """Their bytes for the log. Every merge is loaded, and one of each other form is read back.

    A batch's entry only spells what `sketch` has just checked and taken, so whether it reads depends on its form and
    not on its values. Reading all would slow small writes by a tenth, and applying them again would double the work.
    """
    with _loading():
        logged = [batches.to_log_entry(entry, link) for entry in entries]
        for data in {_form(entry, at): logged[at] for at, entry in enumerate(entries) if _is_quick(entry)}.values():
            if isinstance(read := batches.from_log_entry(data, sketch), batches.Merge):
                from_bytes(read.snapshot)
    return logged


def _form(entry: Entry, position: int) -> Hashable:
    if not isinstance(entry, batches.Batch):
        return position
    return (
        bool(entry.new_labels.rows),
        bool(entry.new_labels.columns),
        *((n, a.dtype) for n, a in entry.arrays().items()),
    )


def _is_quick(entry: Entry) -> bool:
    return (
        not isinstance(entry, batches.Batch)
        or len(entry.new_labels.rows + entry.new_labels.columns) <= _MOST_READ_NAMES
    )


class Journal:
    """The stored snapshot, with the log replayed on it, is always the sketch as of `head`."""

    def __init__(self, address: Address, store: SketchStore, stored: Stored, replayed: Sequence[Entry]) -> None:
        self.head = stored.head
        self.is_stranded = False
        """Whether the log has led to a state whose snapshot does not load. Later writes may lead out of it."""
        self._address = address
        self._store = store
        self._snapshot_bytes = len(stored.snapshot)
        self._log_bytes = sum(map(self._weight, replayed, map(len, stored.log)))
        self._snapshot_version = stored.head.version - len(stored.log)
        self._compacting = False
        self._retry_at = 0.0
        self._lock = threading.Lock()
        """Keeps a compaction's last step out of a commit."""

    def is_worth_logging(self, size: int, sketch_bytes: int) -> bool:
        """Whether entries of this size should go to the log, and not into a snapshot now."""
        allowed = max(self._snapshot_bytes, MIN_LOG_BYTES)
        if self._log_bytes + size <= allowed:
            return True
        is_large = sketch_bytes > max(QUICK_SNAPSHOT_BYTES, size)
        return is_large and self._log_bytes < _MOST_BACKLOG * max(allowed, sketch_bytes)

    def commit(self, commit: Commit, entries: Sequence[Entry] | None, sketch: Sketch, sketch_bytes: int) -> int:
        """`entries` are what has made `sketch` from the last commit's. Gives the tenant's usage."""
        size = sum(self._weight(entry, batches.logged_bytes(entry)) for entry in entries or ())
        if entries is None or not self.is_worth_logging(size, sketch_bytes):
            try:
                commit.snapshot = loadable_snapshot(sketch)
                self.is_stranded = False
            except Unloadable:
                most = _MOST_BACKLOG * max(self._snapshot_bytes, QUICK_SNAPSHOT_BYTES)
                if entries is None or not self.is_stranded or self._log_bytes + size > most:
                    raise
        if entries is not None and (commit.snapshot is None or self._spares_readers(entries, size)):
            commit.entries = loadable_entries(entries, sketch, Link(commit.base.token, commit.token))
            size = sum(map(self._weight, entries, map(len, commit.entries)))
        with self._lock:
            self.head, usage = self._store.commit(self._address, commit)
            if commit.snapshot is None:
                self._log_bytes += size
            else:
                self._take_snapshot(sum(map(len, commit.snapshot)), self.head.version, self._log_bytes)
            is_due = self._log_bytes > max(self._snapshot_bytes, QUICK_SNAPSHOT_BYTES)
            if is_due and not self._compacting and time.monotonic() >= self._retry_at:
                self._compacting = True
                frozen = sketch.copy(), self.head, self._log_bytes
                threading.Thread(target=self._compact, args=frozen, name="compaction", daemon=True).start()
        return usage

    def follow(self, changes: Changes, replayed: Sequence[Entry]) -> None:
        """Go on from what other workers have committed."""
        weights = list(map(self._weight, replayed, map(len, changes.entries)))
        covered = max(changes.snapshot_version - self.head.version, 0)
        with self._lock:
            if changes.snapshot_version > self._snapshot_version:
                self._take_snapshot(self._snapshot_bytes, changes.snapshot_version, self._log_bytes)
            self._log_bytes += sum(weights[covered:])
            self.head = changes.head

    def _spares_readers(self, entries: Sequence[Entry], size: int) -> bool:
        """Whether to store these beside their snapshot. A reader that must load that loses its recommender's model."""
        is_cheap = size <= MIN_LOG_BYTES and self._log_bytes <= QUICK_SNAPSHOT_BYTES
        return is_cheap and any(isinstance(entry, UpdateBatch) for entry in entries)

    def _compact(self, frozen: Sketch, head: Head, covered_bytes: int) -> None:
        staged = Staged.new(self._address)
        try:
            parts = loadable_snapshot(frozen)
            staged = self._store.staging.extended(staged, parts)
            with self._lock:
                self._store.compact(self._address, self.head, staged, head.version)
                if head.version > self._snapshot_version:
                    self._take_snapshot(sum(map(len, parts)), head.version, covered_bytes)
        except (SketchdError, MemoryError) as error:
            log.warning("the log of %s could not be compacted, and will be later: %r", self._address, error)
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            with suppress(SketchdError):
                self._store.staging.drop(staged)
        finally:
            self._compacting = False

    def _take_snapshot(self, size: int, version: int, covered_bytes: int) -> None:
        self._snapshot_bytes = size
        self._snapshot_version = version
        self._log_bytes -= covered_bytes

    def _weight(self, entry: Entry, size: int) -> int:
        least = _LEAST_MERGE_SHARE * self._snapshot_bytes if isinstance(entry, batches.Merge) else 0
        return max(size + _ENTRY_OVERHEAD, int(least))
