"""One sketch in a worker's memory, and the write path: check, apply, commit, and only then answer.

The copy in memory runs ahead of Redis between applying a group and committing it. If anything goes wrong in
that span, the exception leaves `Replica.write` and the worker throws the whole replica away.
"""

import dataclasses
import logging
import time
from collections.abc import Sequence
from typing import Any

import orjson
import xxhash

import sketch_core as sc
from sketch_core.spec import Spec
from sketchd import batches
from sketchd.addresses import Address
from sketchd.batches import Batch, LabelBatch
from sketchd.errors import Conflict, Damaged, InvalidInput, SketchdError, Unavailable
from sketchd.formats.bodies import decode_batch
from sketchd.formats.values import read_json_object
from sketchd.limits import Limits
from sketchd.refusals import refusing_bad_input
from sketchd.store.sketches import Commit, Fenced, SketchStore
from sketchd.workers.calls import Acknowledgement, Write, Written
from sketchd.workers.naming import names_from_merge, new_labels, require_room

log = logging.getLogger(__name__)

# A tiny sketch would otherwise be rewritten at each commit.
MIN_LOG_BYTES = 64 * 2**10
_ENTRY_OVERHEAD = 128
_NO_LABELS = sc.Labels()


class WriteCrashed(Exception):
    """Applying the write at this position of its group failed in a way that may have harmed the sketch."""

    def __init__(self, position: int) -> None:
        self.position = position


def summary_of(sketch: sc.Sketch) -> dict[str, Any]:
    return sketch.summary() | {"bytes": sketch.nbytes}


def unsharded(spec: Spec) -> Spec:
    return spec.model_copy(update={"shards": None})


class Replica:
    def __init__(self, address: Address, store: SketchStore, limits: Limits, *, to_write: bool) -> None:
        self._address, self._store, self._limits = address, store, limits
        # Claim first: what is loaded afterwards can then no longer change under us.
        self._epoch = store.claim(address) if to_write else None
        stored = store.load(address)
        self.head = stored.head
        self._snapshot_bytes, self._log_bytes = len(stored.snapshot), sum(map(len, stored.log))
        try:
            self.sketch = sc.from_bytes(stored.snapshot)
            for entry in stored.log:
                batches.apply(batches.from_log_entry(entry, self.sketch), self.sketch)
        except sc.SketchError as error:
            log.error("the sketch %s is damaged in Redis: %s", address, error)
            raise Damaged(
                f"what Redis holds does not load ({error}); restore or delete it", f"sketch {address}"
            ) from None

    def is_current(self) -> bool:
        head = self._store.head(self._address)
        return (head.uid, head.version) == (self.head.uid, self.head.version)

    def write(self, writes: Sequence[Write]) -> Written:
        """Apply each write that is valid and new, and make them all durable in one commit."""
        if any(write.shards != self.head.shards for write in writes):
            if not self.is_current():
                raise Fenced
            raise Unavailable("the sketch was replaced meanwhile; nothing was written")
        if self._epoch is None:
            self._epoch = self._store.claim(self._address)
        names = list({name for write in writes if (name := write.receipt_name)})
        group = _Group(self.head.version, self._store.receipts(self._address, names), self._log_room())
        outcomes: list[Acknowledgement | SketchdError] = []
        for position, write in enumerate(writes):
            try:
                with refusing_bad_input():
                    outcomes.append(self._apply(write, group))
            except SketchdError as refusal:
                outcomes.append(refusal.with_traceback(None))
            except Exception as error:
                raise WriteCrashed(position) from error
        if group.version > self.head.version:
            self._commit(group, self._epoch)
        elif not self.is_current():
            raise Fenced  # the refusals may rest on a sketch that has since been replaced
        return Written(self.head, outcomes)

    def _log_room(self) -> int:
        return max(self._snapshot_bytes, MIN_LOG_BYTES) - self._log_bytes

    def _apply(self, write: Write, group: "_Group") -> Acknowledgement:
        if write.what == "labels":
            names = LabelBatch(new_labels(write.body, self.sketch, self._limits))
            return (
                self._apply_batch(write, names, group, None)
                if len(names)
                else Acknowledgement(0, group.version, repeat=True)
            )
        if write.what == "memory":
            return self._raise_memory(write, group)
        earlier = group.receipt(write)
        if write.producer is not None:
            last = earlier["sequence"] if earlier else 0
            if write.sequence <= last:
                return Acknowledgement(0, group.version, last, repeat=True)
            if write.sequence != last + 1:
                raise Conflict(f"must be {last + 1}, the next of this producer, not {write.sequence}", "sequence")
        batch = None
        if write.what in ("rows", "updates"):
            batch = decode_batch(write.what, write.body, self.sketch, self._limits)
        digest = None
        if write.key is not None:
            digest = write.digest or (
                xxhash.xxh3_64_hexdigest(write.body.plain(self._limits)) if batch is None else batches.digest(batch)
            )
            if earlier and earlier["digest"] != digest:
                raise Conflict("was used before for different content; give each batch its own", "Idempotency-Key")
            if earlier:
                return Acknowledgement(earlier["accepted"], earlier["version"], repeat=True)
        if batch is None:
            return group.add(write, None, self._take_snapshot(write), digest)
        if batch.new_labels != _NO_LABELS:
            self._require_own_names()
        return self._apply_batch(write, batch, group, digest)._replace(warning=getattr(batch, "warning", None))

    def _apply_batch(
        self, write: Write, batch: Batch | LabelBatch, group: "_Group", digest: str | None
    ) -> Acknowledgement:
        if batch.new_labels != _NO_LABELS:
            require_room(self.sketch, (batch.new_labels.rows, batch.new_labels.columns), self._limits)
        batches.apply(batch, self.sketch)
        return group.add(write, batch, len(batch), digest)

    def _raise_memory(self, write: Write, group: "_Group") -> Acknowledgement:
        """The quota comes first: if the commit then fails, the tenant has only been charged early."""
        fields = read_json_object(write.body.plain(self._limits.model_copy(update={"json_bytes": 4096})))
        if fields.keys() != {"memory"}:
            raise InvalidInput('must be {"memory": "1GiB"} or the like: nothing else of a spec can change', "body")
        sketch = self.sketch
        if not isinstance(sketch, sc.TransformedSketch):
            raise InvalidInput(f"is not part of a {sketch.spec.kind} sketch's spec", "memory")
        spec = sketch.spec.with_memory(fields["memory"])
        if spec == sketch.spec:
            return Acknowledgement(0, group.version, repeat=True)
        self._limits.require("sketch_bytes", spec.max_bytes(), "memory")
        self._store.reserve(self._address, self.head.uid, spec.max_bytes() * self.head.shards, self._limits)
        sketch.raise_memory(spec.memory)
        group.spec = spec.as_json()
        return group.add(write, None, 0, None)

    def _require_own_names(self) -> None:
        """Shards of an open sketch are merged by name. Others must agree on every index."""
        if not self.sketch.spec.is_open:
            self._require_unsharded("new names; give them first with POST S/labels")

    def _require_unsharded(self, what: str) -> None:
        if self.head.shards > 1:
            raise Conflict(f"a sharded sketch does not take {what}")

    def _take_snapshot(self, write: Write) -> int:
        """Merge a snapshot in, or put it in the sketch's place. Gives the rows or updates that it stands for."""
        other = sc.from_bytes(write.body.plain(self._limits), self._limits.sketch_bytes)
        require_room(other, (), self._limits)
        if write.what == "merge":
            if any(new := names_from_merge(self.sketch, other)):
                self._require_own_names()
                require_room(self.sketch, new, self._limits)
            self.sketch.merge(other)
        elif unsharded(other.spec) == unsharded(self.sketch.spec):
            self._require_unsharded("a snapshot in its place; merge it into a new one")
            other.spec = self.sketch.spec
            self.sketch = other
        else:
            raise Conflict(
                "its spec differs from this sketch's; delete the sketch first, or use another name", "snapshot"
            )
        return other.summary()[other.takes[0]]

    def _commit(self, group: "_Group", epoch: int) -> None:
        head = dataclasses.replace(
            self.head,
            version=group.version,
            spec=group.spec or self.head.spec,
            summary=summary_of(self.sketch),
            updated=time.time(),
        )
        commit = Commit(self.head, head, epoch, group.new_receipts)
        if group.logged is None:
            commit.snapshot = self.sketch.to_bytes()
            self._snapshot_bytes, self._log_bytes = len(commit.snapshot), 0
        else:
            commit.entries = [batches.to_log_entry(batch) for batch in group.logged]
            self._log_bytes += sum(map(len, commit.entries))
        self._store.commit(self._address, commit)
        self.head = head


class _Group:
    """The writes applied since the last commit."""

    def __init__(self, version: int, receipts: dict[str, bytes], log_room: int) -> None:
        self.version = version
        self.spec: dict[str, Any] | None = None
        """The new one, if a write has changed it."""
        self.new_receipts: dict[str, bytes] = {}
        self.logged: list[Batch | LabelBatch] | None = []
        """`None` once the log would outgrow the snapshot, which is then written in their place."""
        self._receipts, self._log_room = receipts, log_room

    def receipt(self, write: Write) -> dict[str, Any] | None:
        found = self._receipts.get(write.receipt_name or "")
        return None if found is None else orjson.loads(found)

    def add(self, write: Write, batch: Batch | LabelBatch | None, accepted: int, digest: str | None) -> Acknowledgement:
        self.version += 1
        if name := write.receipt_name:
            fields = {"accepted": accepted, "version": self.version, "digest": digest}
            receipt = orjson.dumps({"sequence": write.sequence} if digest is None else fields)
            self._receipts[name] = self.new_receipts[name] = receipt
        if self.logged is not None and batch is not None:
            self._log_room -= batches.nbytes(batch) + _ENTRY_OVERHEAD
            self.logged.append(batch)
        if batch is None or self._log_room < 0:
            self.logged = None
        return Acknowledgement(accepted, self.version, write.sequence)
