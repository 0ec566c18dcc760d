"""One sketch in a worker's memory, and the write path: check, apply, commit, and only then answer.

The copy in memory runs ahead of Redis between applying a group and committing it. If anything goes wrong in
that span, the exception leaves `Replica.write` and the worker throws the whole replica away, unless it
can `give_way`.
"""

import dataclasses
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import xxhash

import sketch_core as sc
from sketch_core.spec import Spec
from sketch_core.times import arrival, arriving_at
from sketchd.codecs import bodies
from sketchd.codecs.values import read_json_object
from sketchd.errors import Conflict, Damaged, InvalidInput, PreconditionFailed, SketchdError, Unavailable
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.model.batches import Acceptance, Batch, LabelBatch, Merge, MoreMemory
from sketchd.model.refusals import refusing_bad_input
from sketchd.store.heads import Head
from sketchd.store.receipts import ReceiptScan, charge_for
from sketchd.store.shards import whole_address
from sketchd.store.sketches import Changes, Commit, Fenced, SketchStore
from sketchd.workers.calls import Acknowledgement, WorkerConfig, Write, Written
from sketchd.workers.decoding import payloads
from sketchd.workers.decoding.intake import Intake
from sketchd.workers.writing import carried_receipts, digests, forgetting
from sketchd.workers.writing.changes import changes_since, is_applied
from sketchd.workers.writing.groups import Group, after_replacement
from sketchd.workers.writing.journal import Journal, Unloadable, loadable_entries, loadable_snapshot
from sketchd.workers.writing.naming import names_from_merge, new_names, require_room
from sketchd.workers.writing.quota import Quota

log = logging.getLogger(__name__)

_NO_LABELS = sc.Labels()


class WorkerContext(NamedTuple):
    """What all of a worker's replicas share."""

    store: SketchStore
    config: WorkerConfig
    intake: Intake
    stored_sketch: Callable[[Address], sc.Sketch]
    """Loads any sketch, with its shards merged."""


class WriteCrashed(Exception):
    """Applying the write at this position of its group failed in a way that may have harmed the sketch."""

    def __init__(self, position: int) -> None:
        self.position = position


def summary_of(sketch: sc.Sketch) -> dict[str, Any]:
    return sketch.summary() | {"bytes": sketch.nbytes} | ({"roles": list(sketch.roles)} if sketch.roles else {})


def bytes_with_names(sketch: sc.Sketch) -> int:
    return sketch.nbytes + sum(axis.nbytes for axis in sketch.axis_names)


def unsharded(spec: Spec) -> Spec:
    return spec.model_copy(update={"shards": None})


def _warned(receipt: Acknowledgement, warning: str | None) -> Acknowledgement:
    return receipt._replace(warning="; ".join(filter(None, (warning, receipt.warning)))) if warning else receipt


class Replica:
    """Between calls, its sketch is exactly the commit that `head` names. A refused write leaves no trace in it."""

    def __init__(
        self, address: Address, context: WorkerContext, *, to_write: bool, scan: ReceiptScan | None = None
    ) -> None:
        self._address = address
        self._store, self._config, self._intake, self._stored_sketch = context
        self._limits = self._config.limits
        self._quota = Quota(address, self._store, self._limits)
        if to_write:
            self._quota.refresh()
        # Claim first: what is loaded afterwards can then no longer change under us.
        self._epoch = self._store.claim(address) if to_write else None
        stored = self._store.load(address, scan.catch_up if scan else None)
        try:
            self.sketch = sc.from_bytes(stored.snapshot)
            replayed = [batches.from_log_entry(entry, self.sketch) for entry in stored.log]
            for entry in replayed:
                batches.apply(entry, self.sketch)
        except sc.SketchError as error:
            log.error("the sketch %s is damaged in Redis: %s", address, error)
            raise Damaged(
                f"what Redis holds does not load ({error}); restore or delete it", f"sketch {address}"
            ) from None
        self._journal = Journal(address, self._store, stored, replayed)
        self._is_ahead = False
        self.nbytes = bytes_with_names(self.sketch)

    @property
    def head(self) -> Head:
        return self._journal.head

    def is_current(self) -> bool:
        return self._store.head(self._address).identity == self.head.identity

    def catch_up(self) -> bool:
        """Whether it is now of the stored commit. If not, it must be thrown away."""
        changes = changes_since(self._store, self._address, self.head)
        return changes is not None and (
            not changes.entries or is_applied(partial(self._follow, changes), self._address)
        )

    def claim(self) -> bool:
        """Make it the one that writes. If that gives false, it must be thrown away."""
        if self._epoch is None:
            epoch = self._store.claim(self._address)
            if not self.catch_up():
                return False
            self._epoch = epoch
        return True

    def give_way(self, committed: sc.Sketch | None) -> bool:
        """After `Fenced`: whether it is of a commit again. `committed` is any copy from before the write."""
        self._epoch = None
        if self._is_ahead and committed is not None:
            self.sketch = committed
            self._is_ahead = False
        return not self._is_ahead

    def _follow(self, changes: Changes) -> bool:
        self._epoch = None  # another worker has claimed the sketch
        replayed = [batches.from_log_entry(entry, self.sketch) for entry in changes.entries]
        for entry in replayed:
            batches.apply(entry, self.sketch)
        self._journal.follow(changes, replayed)
        self.nbytes = bytes_with_names(self.sketch)
        return True

    def write(self, writes: Sequence[Write], before_slow: Callable[[], Any] = int, *, warily: bool = False) -> Written:
        """Apply each write that is valid and new, and make them all durable in one commit. It must hold a claim.

        `before_slow` is called before a long wait in which the sketch is still as it was committed. After
        `Unloadable`, writing `warily` finds the write that is to blame, at the cost of a snapshot for each.
        """
        if any(write.shards != self.head.shards for write in writes):
            if not self.is_current():
                raise Fenced
            raise Unavailable("the sketch was replaced meanwhile; nothing was written")
        assert self._epoch is not None
        group = Group(self.head.version, self._receipts(writes), self.head.forgot_at)
        self._before_slow = lambda: group.version == self.head.version and before_slow()
        if warily:
            try:
                loadable_snapshot(self.sketch)
            except Unloadable:
                self._journal.is_stranded = True
        outcomes: list[Acknowledgement | SketchdError] = []
        for position, write in enumerate(writes):
            try:
                with refusing_bad_input():
                    outcomes.append(group.repeat_in_sequence(write) or self._apply(write, group))
            except SketchdError as refusal:
                outcomes.append(refusal.with_traceback(None))
            except Exception as error:
                raise WriteCrashed(position) from error
            if warily:
                self._require_loadable(position, group)
        self._before_slow = int
        if group.version > self.head.version:
            self._is_ahead = True
            self._commit(group, self._epoch)
            self._is_ahead = False
        elif not self.is_current():
            raise Fenced  # the refusals may rest on a sketch that has since been replaced
        elif any(isinstance(outcome, Acknowledgement) for outcome in outcomes):
            self._store.confirm(self._address, self.head)
        return Written(self.head, outcomes)

    def _require_loadable(self, position: int, group: Group) -> None:
        try:
            if group.entries:
                loadable_entries(group.entries[-1:], self.sketch)
            if not self._journal.is_stranded:
                loadable_snapshot(self.sketch)
        except Unloadable as error:
            raise WriteCrashed(position) from error

    def _receipts(self, writes: Sequence[Write]) -> dict[str, bytes]:
        if not (names := list({name for write in writes if (name := write.receipt_name)})):
            return {}
        head, receipts = self._store.read(self._address, names)
        if head.identity != self.head.identity:
            raise Fenced
        self._quota.refresh_if_spent()
        return receipts

    def _apply(self, write: Write, group: Group) -> Acknowledgement:
        if write.what == "labels":
            return self._name(write, group)
        if write.what == "memory":
            return self._raise_memory(write, group)
        if write.what == "accept":
            return self._accept(write, group)
        if write.what == "forget":
            return self._forget(write, group)
        if write.what in ("merge", "replace"):
            return self._take_sketch(write, group)
        batches.require_input(self.sketch, write.what)
        target = payloads.target_of(self.sketch, write.what, write.body, self._limits)
        batch = self._intake.decode(payloads.decode_batch, write.body, target, before_slow=self._before_slow)
        earlier = group.digest_of_key(write)
        # Before its ids are looked up: a sketch that has forgotten one may have no room for it.
        is_same = earlier is not None and (earlier == digests.UNCHECKED or digests.matches_as_sent(earlier, batch))
        if is_same and (repeat := group.repeat_of_key(write, earlier)):
            return repeat
        as_sent = batch
        if isinstance(batch, batches.UpdateBatch):
            batch = batches.located(batch, self.sketch)
        if repeat := group.repeat_of_key(write, earlier if earlier and digests.matches_located(earlier, batch) else ""):
            return repeat
        is_lasting = self.head.shards == 1 or not self.sketch.spec.is_open
        digest = None if write.key is None else digests.digest_of(as_sent, batch, has_lasting_indices=is_lasting)
        if isinstance(batch, batches.RowBatch):
            batch = batches.settled(batch, self.sketch)
        if batch.new_labels != _NO_LABELS:
            self._require_own_names()
        return _warned(self._apply_batch(write, batch, group, digest), batch.warning)

    def _apply_batch(
        self, write: Write, batch: Batch | LabelBatch, group: Group, digest: str | None
    ) -> Acknowledgement:
        self._admit(write, group)
        if batch.new_labels != _NO_LABELS:
            self._admit_names((batch.new_labels.rows, batch.new_labels.columns), group)
        warning = batches.apply(batch, self.sketch)
        return _warned(group.add(write, batch, len(batch), digest), warning)

    def _admit(self, write: Write, group: Group) -> None:
        """For a write that is no repeat."""
        if write.if_match is not None and (
            group.version > self.head.version or self.head.identity not in write.if_match
        ):
            raise PreconditionFailed("the sketch has changed since that ETag; nothing was written", "If-Match")
        self._quota.admit_receipt(write, group)

    def _admit_names(self, new: Sequence[Sequence[str]], group: Group) -> None:
        require_room(self.sketch, new, self._limits)
        more = self._quota.name_bytes(self.sketch, new) - self._quota.name_bytes(self.sketch)
        self._quota.require(more, "names", self.sketch, self.head, group)

    def _name(self, write: Write, group: Group) -> Acknowledgement:
        fields = self._intake.decode(bodies.decode_object, write.body, before_slow=self._before_slow)
        names = new_names(fields, self.sketch)
        return self._apply_batch(write, names, group, None) if len(names) else self._leave_as_it_is(write, group)

    def _leave_as_it_is(self, write: Write, group: Group) -> Acknowledgement:
        """A producer's write takes its number even if it changes nothing."""
        if write.producer is None:
            return Acknowledgement(0, group.version, repeat=True)
        return self._apply_batch(write, LabelBatch(_NO_LABELS), group, None)

    def _raise_memory(self, write: Write, group: Group) -> Acknowledgement:
        """The quota comes first: if the commit then fails, the tenant has only been charged early."""
        fields = read_json_object(write.body.plain(self._limits.model_copy(update={"json_bytes": 4096})))
        if fields.keys() != {"memory"}:
            raise InvalidInput('must be {"memory": "1GiB"} or the like: nothing else of a spec can change', "body")
        sketch: Any = self.sketch
        if not hasattr(sketch, "raise_memory"):
            raise InvalidInput(f"is not part of a {sketch.spec.kind} sketch's spec", "memory")
        spec = sketch.spec.with_memory(fields["memory"])
        if spec == sketch.spec:
            return self._leave_as_it_is(write, group)
        self._limits.require("sketch_bytes", spec.max_bytes(), "memory")
        self._config.require_fit(spec, "memory")
        self._store.reserve(self._address, self.head.uid, spec.max_bytes() * self.head.shards, self._limits)
        entry = MoreMemory(spec.memory)
        batches.apply(entry, sketch)
        group.spec = spec.as_json()
        return group.add(write, entry, 0, None)

    def _accept(self, write: Write, group: Group) -> Acknowledgement:
        """It leaves a receipt even if no incident is open, or a repeat could accept one that has opened since."""
        body = write.body.plain(self._limits.model_copy(update={"json_bytes": 4096}))
        fields = read_json_object(body) if len(body) else {}
        if fields.keys() - {"first_row"}:
            raise InvalidInput('must be empty, or name an incident as {"first_row": 1200}', "body")
        sketch: Any = self.sketch
        if not hasattr(sketch, "accept"):
            raise InvalidInput(f"a {sketch.spec.kind} sketch has no monitor, and so no incidents", "accept")
        entry = Acceptance(fields.get("first_row"))
        digest = f"accept:{entry.first_row!r:.30}"
        if repeat := group.repeat_of_key(write, digest):
            return repeat
        self._admit(write, group)
        is_accepted = sketch.accept(entry.first_row)
        if not is_accepted and not write.receipt_name:
            return Acknowledgement(0, group.version)
        return group.add(write, entry, int(is_accepted), digest)

    def _forget(self, write: Write, group: Group) -> Acknowledgement:
        """Only a snapshot stores it, which also empties the log of the earlier entries that named the ids."""
        ids = self._intake.decode(forgetting.decode_ids, write.body, before_slow=self._before_slow)
        digest = forgetting.digest_of(ids)
        if repeat := group.repeat_of_key(write, digest):
            return repeat
        self._admit(write, group)
        self._before_slow()
        if ids["columns"]:  # drift is measured by the columns' indices
            self._store.history.drop_baselines(whole_address(self._address))
        forgotten = forgetting.forget(self.sketch, ids, write.known)
        done = Acknowledgement(forgotten.total, group.version)
        if forgotten.here:
            done = group.add(write, None, forgotten.total, digest)
            group.forgot_at = group.version
        elif write.receipt_name:
            done = group.add(write, LabelBatch(_NO_LABELS), forgotten.total, digest)
        return _warned(done._replace(known=forgotten.known), forgetting.warning_of(ids, forgotten))

    def _take_sketch(self, write: Write, group: Group) -> Acknowledgement:
        """Merge a snapshot or a stored sketch in, or put a snapshot in the sketch's place."""
        self._before_slow()
        data = b"" if write.source else self._intake.snapshot(write.body, write.staged, self._store.staging)
        digest = write.source.name if write.source else xxhash.xxh3_64_hexdigest(data)
        if repeat := group.repeat_of_key(write, digest):
            return repeat
        self._admit(write, group)
        other = self._stored_sketch(write.source) if write.source else sc.from_bytes(data, self._limits.sketch_bytes)
        require_room(other, (), self._limits)
        count = other.summary()[other.takes[0]]
        if write.what == "merge":
            del data
            with arriving_at(time.time()) as change:
                return _warned(group.add(write, self._merge(other, group), count, digest), change.warning)
        if unsharded(other.spec) != unsharded(self.sketch.spec):
            cause = "its spec differs from this sketch's; delete the sketch first, or use another name"
            raise Conflict(cause, "snapshot")
        self._require_unsharded("a snapshot in its place; merge it into a new one")
        other.spec = self.sketch.spec
        warning = self._replace(other, data, group)
        return group.add(write, None, count, digest)._replace(warning=warning)

    def _replace(self, other: sc.Sketch, data: bytes, group: Group) -> str | None:
        """The receipts go back with the rows. Gives any warning."""
        store = self._store.all_receipts
        brought = carried_receipts.receipts_of(data, other, self._address, store, group.version + 1)
        before = store.scan(self._address).receipts if group.restored is None else group.restored
        receipts, warning = after_replacement(group.new_receipts | before | group.new_receipts, brought)
        for_receipts = charge_for(receipts) - charge_for(before)
        more = for_receipts + self._quota.name_bytes(other) - self._quota.name_bytes(self.sketch)
        self._quota.require(more, "snapshot", self.sketch, self.head, group)
        group.restore(receipts, for_receipts)
        self.sketch = other
        return warning

    def _merge(self, other: sc.Sketch, group: Group) -> Merge | None:
        """Gives the log's entry, where that is much smaller than a snapshot."""
        if any(new := names_from_merge(self.sketch, other)):
            self._require_own_names()
            self._admit_names(new, group)
        self.sketch.merge(other)
        return Merge(other.to_bytes(), arrival().time) if 2 * bytes_with_names(other) < self.nbytes else None

    def _require_own_names(self) -> None:
        """Shards of an open sketch are merged by name. Others must agree on every index."""
        if not self.sketch.spec.is_open:
            self._require_unsharded("new names; give them first with POST S/labels")

    def _require_unsharded(self, what: str) -> None:
        if self.head.shards > 1:
            raise Conflict(f"a sharded sketch does not take {what}")

    def _commit(self, group: Group, epoch: int) -> None:
        head = dataclasses.replace(
            self.head,
            version=group.version,
            spec=group.spec or self.head.spec,
            summary=summary_of(self.sketch),
            updated=time.time(),
            name_bytes=self._quota.name_bytes(self.sketch),
            forgot_at=group.forgot_at,
        )
        self.nbytes = bytes_with_names(self.sketch)
        commit = Commit(
            self.head, head, epoch, group.new_receipts, restored=group.restored, most_usage=group.most_usage
        )
        commit.erases = group.restored is not None or group.forgot_at > self.head.forgot_at
        self._quota.usage = self._journal.commit(commit, group.entries, self.sketch, self.nbytes)
