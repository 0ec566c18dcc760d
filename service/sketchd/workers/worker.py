"""The worker: the calls that it answers, and which sketches it keeps in memory. Every method is thread-safe."""

import logging
import random
import secrets
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xxhash

import sketch_core as sc
from sketch_core.spec import Spec
from sketchd.addresses import Address, checked_name
from sketchd.errors import Conflict, InvalidInput, NotFound, SketchdError, Unavailable
from sketchd.formats import bodies, files
from sketchd.formats.bodies import Body
from sketchd.formats.values import SNAPSHOT, read_json
from sketchd.refusals import refusing_bad_input
from sketchd.store.connection import connect
from sketchd.store.operators import OperatorStore
from sketchd.store.shards import gathered_from
from sketchd.store.sketches import Fenced, Head, SketchStore
from sketchd.workers import learned
from sketchd.workers.answers import answer
from sketchd.workers.calls import Answer, Question, WorkerConfig, Write, Written
from sketchd.workers.gathered import Gathered
from sketchd.workers.naming import require_room
from sketchd.workers.replica import Replica, WriteCrashed, summary_of, unsharded

log = logging.getLogger(__name__)

_CLAIM_ATTEMPTS = 12


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    replica: Replica | Gathered | None = None
    users: int = 0
    used: float = 0.0
    nbytes: int = 0


class Worker:
    def __init__(self, config: WorkerConfig) -> None:
        self._config, self._limits = config, config.limits
        self._slots: dict[Address, _Slot] = {}  # least recently used first
        self._held_bytes = 0
        self._lock = threading.Lock()

    # On first use, so that a worker can start while Redis is away.
    @cached_property
    def _redis(self) -> Any:
        return connect(self._config.redis_url)

    @cached_property
    def _store(self) -> SketchStore:
        return SketchStore(self._redis)

    @cached_property
    def _operators(self) -> OperatorStore:
        return OperatorStore(self._redis)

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
        files.load_readers()
        for kind in sc.KINDS:
            sc.registry.sketch_type(kind).warm_up()

    def create(self, address: Address, body: Body, key: str | None = None) -> tuple[Head, bool]:
        """From a spec or a snapshot. Gives the head, and whether this request, now or before, made the sketch."""
        data = body.plain(self._limits)
        if body.media_type == SNAPSHOT:
            sketch = sc.from_bytes(data, self._limits.sketch_bytes)
            sketch.spec = unsharded(sketch.spec)
            require_room(sketch, (), self._limits)
        else:
            self._limits.require("spec_bytes", len(data), "spec")
            spec = sc.parse_spec(read_json(data, "spec"), self._limits.sketch_bytes)
            with suppress(NotFound):
                return _same_spec(address, self._store.head(address), spec), False
            sketch = self._new_sketch(address.tenant, spec)
        # An import that is sent again finds its own uid, and so does not replace what has been written since.
        uid = secrets.token_hex(8) if key is None else xxhash.xxh3_64_hexdigest(key.encode() + bytes(data))
        now, reserved = time.time(), sketch.spec.max_bytes() * (sketch.spec.shards or 1)
        new = Head(uid, 0, sketch.spec.as_json(), summary_of(sketch), now, now)
        head = self._store.create(address, new, sketch.to_bytes(), reserved, self._limits)
        return _same_spec(address, head, sketch.spec), head.uid == uid

    def _new_sketch(self, tenant: str, spec: Spec) -> sc.Sketch:
        if (name := getattr(spec, "operator", None)) is None:
            return sc.create(spec)
        try:
            trained = self._operators.trained(Address(tenant, checked_name(name, "spec.operator")))
        except NotFound as error:
            raise InvalidInput(error.cause, "spec.operator") from None
        return sc.create(spec, operators={name: sc.LearnedSketch.from_bytes(trained)})

    def create_operator(self, address: Address, body: Body) -> bool:
        return learned.create(self._operators, address, body, self._limits)

    def use_operator(self, address: Address, question: Question) -> bytes:
        return learned.use(self._operators, address, question, self._limits)

    def inspect(self, _: Address, body: Body) -> dict[str, Any]:
        return bodies.inspect_body(body, self._limits)

    def write(self, address: Address, writes: Sequence[Write]) -> Written:
        crashed: dict[int, SketchdError] = {}
        claims = 0
        with self._slot(address) as slot:
            while claims < _CLAIM_ATTEMPTS:
                positions = [at for at in range(len(writes)) if at not in crashed]
                # Out of the slot until its commit is known to have landed.
                replica, slot.replica = slot.replica, None
                try:
                    if not isinstance(replica, Replica):
                        replica = Replica(address, self._store, self._limits, to_write=True)
                    head, outcomes = replica.write([writes[at] for at in positions])
                except Fenced:
                    # Another front end's worker wants the sketch too. Random pauses let one of the two through.
                    time.sleep(random.uniform(0, 0.002 * (2**claims - 1)))
                    claims += 1
                except WriteCrashed as crash:
                    log.exception("a write to %s failed", address)
                    crashed[positions[crash.position]] = _internal(crash.__cause__)
                else:
                    slot.replica = replica
                    by_position = dict(zip(positions, outcomes, strict=True)) | crashed
                    return Written(head, [by_position[at] for at in range(len(writes))])
        raise Unavailable("other workers keep claiming this sketch; nothing was written")

    def query(self, address: Address, question: Question) -> Answer:
        with self._slot(address) as slot:
            if slot.replica is None or not slot.replica.is_current():
                slot.replica = None
                if sharded := gathered_from(address):
                    slot.replica = Gathered(sharded, self._store, self._limits)
                else:
                    slot.replica = Replica(address, self._store, self._limits, to_write=False)
            head = slot.replica.head
            return Answer(head, answer(slot.replica.sketch, head.version, question, self._limits))

    def forget(self, address: Address) -> None:
        with self._slot(address) as slot:
            slot.replica = None

    def tidy(self) -> dict[str, int]:
        """Drop idle sketches, and tell what is left."""
        with self._lock:
            self._evict(time.monotonic() - self._config.idle_seconds)
            return {"sketches": len(self._slots), "bytes": self._held_bytes}

    @contextmanager
    def _slot(self, address: Address) -> Iterator[_Slot]:
        with self._lock:
            slot = self._slots.pop(address) if address in self._slots else _Slot()
            self._slots[address] = slot
            slot.users += 1
            slot.used = time.monotonic()
        try:
            with slot.lock:
                yield slot
        finally:
            with self._lock:
                replica = slot.replica
                nbytes = _held_bytes(replica) if replica else 0
                self._held_bytes += nbytes - slot.nbytes
                slot.nbytes = nbytes
                if self._held_bytes > self._config.memory_bytes:
                    self._evict(0)
                slot.users -= 1
                if replica is None and not slot.users:
                    del self._slots[address]

    def _evict(self, used_before: float) -> None:
        """Drop what was last used before that time, and then more until the rest fits."""
        dropped = []
        for address, slot in self._slots.items():
            if slot.used >= used_before and self._held_bytes <= self._config.memory_bytes:
                break
            if not slot.users:
                dropped.append(address)
                self._held_bytes -= slot.nbytes
        for address in dropped:
            del self._slots[address]


def _held_bytes(replica: Replica | Gathered) -> int:
    names = sum(axis.nbytes for axis in replica.sketch.axis_names)
    return replica.head.summary["bytes"] + replica.sketch.cached_bytes + names


def _same_spec(address: Address, head: Head, spec: Spec) -> Head:
    # Parsed again, since a later release may have added fields with defaults.
    if sc.parse_spec(head.spec) != spec:
        raise Conflict(f"{address.name} exists with another spec; delete it first, or use another name", "spec")
    return head


def _internal(error: BaseException | None) -> SketchdError:
    cause = "ran out of memory" if isinstance(error, MemoryError) else "failed; the server's log has the cause"
    return SketchdError(f"the worker {cause}")
