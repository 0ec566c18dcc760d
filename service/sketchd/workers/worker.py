"""The worker: the calls that it answers. Every method is thread-safe."""

import logging
import random
import secrets
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import xxhash

import sketch_core as sc
from sketch_core.naming.names import counted_bytes
from sketch_core.spec import Spec
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import SNAPSHOT, read_json
from sketchd.errors import Conflict, Damaged, InvalidInput, NotFound, SketchdError, Unavailable
from sketchd.formats import registry
from sketchd.model.addresses import Address, checked_name
from sketchd.model.refusals import refusing_bad_input
from sketchd.store.connection import connect
from sketchd.store.heads import Head
from sketchd.store.operators import OperatorStore
from sketchd.store.receipts import Receipts
from sketchd.store.shards import gathered_from, live_address, whole_address
from sketchd.store.sketches import Fenced, NoRoom, SketchStore
from sketchd.workers import learned
from sketchd.workers.calls import EXPORT_PIECE_BYTES, LIVE_QUERIES, Answer, Question, WorkerConfig, Write, Written
from sketchd.workers.decoding import payloads
from sketchd.workers.decoding.intake import Intake
from sketchd.workers.exports import export
from sketchd.workers.history.historian import Historian
from sketchd.workers.reading.allowances import Allowances
from sketchd.workers.reading.answers import answer, parameters_of
from sketchd.workers.reading.gathered import Gathered
from sketchd.workers.reading.views import Downloads, View
from sketchd.workers.slots import Slot, Slots
from sketchd.workers.writing import carried_receipts
from sketchd.workers.writing.groups import Group
from sketchd.workers.writing.journal import Unloadable, loadable_snapshot
from sketchd.workers.writing.naming import require_room
from sketchd.workers.writing.replica import Replica, WorkerContext, WriteCrashed, summary_of, unsharded

log = logging.getLogger(__name__)

# The pauses between them double, and come to about four seconds in all.
_CLAIM_ATTEMPTS = 12
# For so long after it was fenced, a replica is copied before each write, so that losing a race costs no reload.
_CONTENDED_SECONDS = 60


class Worker:
    """A replica is in its slot only while it equals a commit, so no answer shows a write that could be lost."""

    def __init__(self, config: WorkerConfig) -> None:
        self._config = config
        self._limits = config.limits
        self._slots = Slots(config.held_bytes())
        self._intake = Intake(config.limits)
        self._downloads = Downloads()
        self._allowances = Allowances(config)

    # On first use, so that a worker can start while Redis is away.
    @cached_property
    def _redis(self) -> Any:
        return connect(self._config.redis_url)

    @cached_property
    def _store(self) -> SketchStore:
        return SketchStore(self._redis, folder=self._config.data_dir, replicas=self._config.replicas)

    @cached_property
    def _operators(self) -> OperatorStore:
        return OperatorStore(self._redis, self._store.disk)

    @cached_property
    def _context(self) -> WorkerContext:
        return WorkerContext(self._store, self._config, self._intake, self._stored_sketch)

    @cached_property
    def _historian(self) -> Historian:
        return Historian(self._store, self._frozen)

    def call(self, method: str, *arguments: Any) -> Any:
        """The one way in for a pool. Only a `SketchdError` comes out."""
        try:
            with refusing_bad_input():
                return getattr(self, method)(*arguments)
        except SketchdError as error:
            if error.__cause__:
                log.warning("%s failed: %r", method, error.__cause__)
            raise
        except Exception as error:
            log.exception("%s failed", method)
            raise _internal(error) from None

    def warm_up(self) -> None:
        """Compile every kind's loops, so that no request waits for that."""
        warnings.filterwarnings("ignore", category=sc.SketchWarning)  # they go to the caller, in the answer
        registry.load_readers()
        for kind in sc.KINDS:
            sc.registry.sketch_type(kind).warm_up()

    def kinds(self) -> dict[str, dict[str, Any]]:
        """For the front end, which is spared loading them."""
        return sc.registry.describe_kinds()

    def create(self, address: Address, body: Body, write: Write | None = None) -> tuple[Head, bool]:
        """From a spec or a `write`'s snapshot. Gives the head, and whether this request, now or before, made it."""
        write = write or Write("replace", body)
        if body.media_type == SNAPSHOT:
            data = self._intake.snapshot(body, write.staged, self._store.staging)
            sketch = sc.from_bytes(data, self._limits.sketch_bytes)
            sketch.spec = spec = unsharded(sketch.spec)
            require_room(sketch, (), self._limits)
        else:
            data = body.plain(self._limits)
            sketch = None
            self._limits.require("spec_bytes", len(data), "spec")
            spec = sc.parse_spec(read_json(data, "spec"), self._limits.sketch_bytes)
        # An import that is sent again finds its own uid, and so does not replace what has been written since.
        sender = write.key if write.producer is None else f"{write.producer}:{write.sequence}"
        hasher = xxhash.xxh3_64((sender or secrets.token_hex(8)).encode())
        hasher.update(data)
        uid = hasher.hexdigest()
        with suppress(NotFound):
            head = _same_spec(address, self._store.head(address), spec)
            self._store.confirm(address, head)
            return head, head.uid == uid
        self._config.require_fit(spec, "spec")
        receipts = self._first_receipts(address, write, data, sketch) if sketch else {}
        del data
        sketch = sketch or self._new_sketch(address.tenant, spec)
        now = time.time()
        reserved = spec.max_bytes() * (spec.shards or 1)
        new = Head(
            uid, 0, sketch.spec.as_json(), summary_of(sketch), now, now, name_bytes=counted_bytes(*sketch.axis_names)
        )
        head = self._store.create(address, new, loadable_snapshot(sketch), reserved, self._limits, receipts)
        return _same_spec(address, head, sketch.spec), head.uid == uid

    def _first_receipts(self, address: Address, write: Write, data: bytes, sketch: sc.Sketch) -> Receipts:
        """Those that come with an import, and its producer's. Its key needs none: that is in the uid."""
        receipts = carried_receipts.receipts_of(data, sketch, address, self._store.all_receipts, 0) or {}
        group = Group(-1, dict(receipts))
        if write.producer is not None and not group.repeat_in_sequence(write):
            group.add(write, None, sketch.summary()[sketch.takes[0]], None)
        return receipts | group.new_receipts

    def _new_sketch(self, tenant: str, spec: Spec) -> sc.Sketch:
        if (name := getattr(spec, "operator", None)) is None:
            return sc.create(spec)
        try:
            trained = self._operators.trained(Address(tenant, checked_name(name, "spec.operator")))
        except NotFound as error:
            raise InvalidInput(error.cause, "spec.operator") from None
        return sc.create(spec, operators={name: sc.LearnedSketch.from_bytes(trained)})

    def create_operator(self, address: Address, body: Body) -> bool:
        return learned.create(self._operators, address, body, self._intake)

    def use_operator(self, address: Address, question: Question) -> bytes:
        with self._allowances.granted(question.token):
            return learned.use(self._operators, address, question, self._intake)

    def withdraw(self, token: int) -> bool:
        self._allowances.withdraw(token)
        return True

    def inspect(self, _: Address, body: Body) -> dict[str, Any]:
        return self._intake.decode(payloads.inspect_body, body)

    def write(self, address: Address, writes: Sequence[Write]) -> Written:
        crashed: dict[int, SketchdError] = {}
        claims = 0
        warily = False
        with self._slots.using(address) as slot, slot.lock:
            while claims < _CLAIM_ATTEMPTS:
                positions = [at for at in range(len(writes)) if at not in crashed]
                # Out of the slot until its commit is known to have landed.
                replica = slot.replica
                slot.replica = None
                committed = None
                try:
                    if not (isinstance(replica, Replica) and replica.claim()):
                        replica = None  # its memory is free before the next is loaded
                        replica = Replica(address, self._context, to_write=True)
                    if time.monotonic() < slot.contended_until:
                        committed = replica.sketch.copy()
                    head, outcomes = _write_beside_views(slot, replica, [writes[at] for at in positions], warily)
                except Unloadable as error:
                    if warily:
                        raise _internal(error) from None
                    warily = True
                except NoRoom:
                    claims += 1  # the next replica sees the room that is left, and refuses only what needs more
                except Fenced:
                    slot.contended_until = time.monotonic() + _CONTENDED_SECONDS
                    if isinstance(replica, Replica) and replica.give_way(committed):
                        slot.replica = replica
                    # Another front end's worker wants the sketch too. Random pauses let one of the two through.
                    time.sleep(random.uniform(0, 0.002 * (2**claims - 1)))
                    claims += 1
                except WriteCrashed as crash:
                    log.exception("a write to %s failed", address)
                    crashed[positions[crash.position]] = _internal(crash.__cause__)
                else:
                    slot.replica = replica
                    slot.drop_stale_views()
                    if self._config.keeps_history:
                        self._historian.note_write(whole_address(address))
                    by_position = dict(zip(positions, outcomes, strict=True)) | crashed
                    return Written(head, [by_position[at] for at in range(len(writes))])
        raise Unavailable("other workers keep claiming this sketch; nothing was written")

    def query(self, address: Address, question: Question, head: Head | None = None) -> Answer:
        """The answer is of `head`, which the caller has just read, or of a later one; or else young enough."""
        is_live = question.name in LIVE_QUERIES
        with self._slots.using(live_address(address) if is_live and gathered_from(address) else address) as slot:
            if question.media_type == SNAPSHOT:
                return self._export(whole_address(address), slot, question)
            slot.max_age = max(slot.max_age, question.max_age)
            found = _view_at_hand(slot, head, question.max_age)
            if found and found[1] and is_live and "k" not in parameters_of(found[0].sketch, question, self._intake):
                found = _view_at_hand(slot, head, 0)
            view, age = found or (self._current_view(address, slot, is_live), 0.0)
            with self._allowances.granted(question.token):
                content = answer(view.sketch, view.head.version, question, self._intake)
            view.cached_bytes = view.sketch.cached_bytes
            if slot.answered is None or slot.answered.current_at < view.current_at:
                slot.answered = view
            return Answer(view.head, content, age)

    def load_all(self) -> tuple[int, list[str]]:
        """How many sketches the store has, and why any of them do not load."""
        addresses = [Address(tenant, name) for tenant in self._store.tenants() for name in self._store.heads(tenant)]
        faults = []
        for address in addresses:
            try:
                self._stored_sketch(address)
            except (Damaged, NotFound) as error:
                faults.append(str(error))
        return len(addresses), faults

    def download_piece(self, _: Address, token: str, start: int) -> bytes:
        return self._downloads.piece(token, start)

    def drop_download(self, _: Address, token: str) -> bool:
        self._downloads.drop(token)
        return True

    def unload(self, address: Address) -> None:
        for held in address, live_address(address):
            with self._slots.using(held) as slot, slot.lock:
                slot.replica = slot.latest = slot.answered = None

    def tidy(self) -> dict[str, int]:
        """Drop what is idle, and tell what is left."""
        self._slots.tidy(time.monotonic() - self._config.idle_seconds)
        self._downloads.tidy()
        self._intake.decoders.tidy()
        return {"sketches": len(self._slots), "bytes": self._slots.held_bytes}

    def _current_view(self, address: Address, slot: Slot, is_live: bool) -> View:
        with slot.lock:
            now = time.monotonic()
            if slot.replica is None or not slot.replica.catch_up():
                slot.replica = None  # its memory is free before the next is loaded
                if sharded := gathered_from(address):
                    slot.replica = Gathered(sharded, self._context, may_differ=is_live)
                else:
                    slot.replica = Replica(address, self._context, to_write=False)
            return _view_of(slot, slot.replica, now)

    def _export(self, address: Address, slot: Slot, question: Question) -> Answer:
        head, parts = export(address, slot, self._context, with_receipts=question.parameters.get("receipts", False))
        if sum(map(len, parts)) <= EXPORT_PIECE_BYTES:
            return Answer(head, b"".join(parts))
        return Answer(head, b"", download=self._downloads.keep(address.tenant, parts))

    def _frozen(self, address: Address, head: Head) -> tuple[sc.Sketch, Head]:
        """A copy of its own, which leaves no view or factors behind."""
        with self._slots.using(address) as slot, slot.lock:
            if head.shards == 1 and slot.replica and slot.replica.head.uid == head.uid:
                return slot.replica.sketch.copy(), slot.replica.head
        gathered = Gathered(address, self._context)
        return gathered.sketch, gathered.head

    def _stored_sketch(self, address: Address) -> sc.Sketch:
        return Gathered(address, self._context).sketch


def _view_of(slot: Slot, replica: Replica | Gathered, current_at: float) -> View:
    if slot.latest is None or slot.latest.head is not replica.head:
        slot.latest = View(replica.sketch.copy(), replica.head, current_at)
    slot.latest.current_at = max(slot.latest.current_at, current_at)
    return slot.latest


def _view_at_hand(slot: Slot, head: Head | None, max_age: float) -> tuple[View, float] | None:
    """One that needs no turn with the writes, and by how many seconds it may lag."""
    for view in filter(None, (slot.answered, slot.latest)):
        if head is None or view.head.uid != head.uid:
            continue
        if view.head.identity == head.identity:
            return view, 0.0
        if view.head.may_stand_for(head) and (age := time.monotonic() - view.current_at) <= max_age:
            return view, age
    return None


def _write_beside_views(slot: Slot, replica: Replica, writes: Sequence[Write], warily: bool) -> Written:
    started = time.monotonic()
    base = replica.head
    written = replica.write(writes, lambda: _view_of(slot, replica, 0.0), warily=warily)
    # The write has shown that nothing had changed since its base.
    if (view := slot.latest) and view.head is base:
        view.current_at = started
    return written


def _same_spec(address: Address, head: Head, spec: Spec) -> Head:
    # Parsed again, since a later release may have added fields with defaults.
    if sc.parse_spec(head.spec) != spec:
        raise Conflict(f"{address.name} exists with another spec; delete it first, or use another name", "spec")
    return head


def _internal(error: BaseException | None) -> SketchdError:
    if isinstance(error, Unloadable):
        return SketchdError(error.cause)
    cause = "ran out of memory" if isinstance(error, MemoryError) else "failed; the server's log has the cause"
    return SketchdError(f"the worker {cause}")
