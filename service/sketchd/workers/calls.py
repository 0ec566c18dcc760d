"""What the catalog asks of a worker, and what it gets back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from sketch_core.spec import Spec
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import JSON
from sketchd.errors import SketchdError, TooLarge
from sketchd.model.addresses import Address
from sketchd.model.limits import GIB, Limits
from sketchd.runtime import machine
from sketchd.store.heads import Head
from sketchd.store.staging import Staged

CALLS_PER_WORKER = 12
"""Calls that a worker runs at once: NumPy releases the GIL, and one sketch's commit overlaps another's arithmetic."""
IMMEDIATE_CALLS = "tidy", "withdraw"
"""A worker answers these at once, however busy its threads are."""
LIVE_QUERIES = "recommend", "recommend_many"
"""They go by names alone, and their model outlasts writes. With no `k`, they are always of the latest commit."""
# An export leaves its worker in pieces, so that other answers can pass between them.
EXPORT_PIECE_BYTES = 8 * 2**20
# A worker is only a cache, and need not fill a large machine by default.
_MOST_HELD_BYTES = 4 * GIB
# The bundled Redis holds a sketch's snapshot and as much log again.
_REDIS_COPIES = 2


@dataclass(frozen=True)
class WorkerConfig:
    redis_url: str = field(repr=False)
    limits: Limits
    memory_bytes: int | None
    """Past this, it drops its least recently used sketches. By default, its share of half the budget."""
    idle_seconds: float
    budget: int | None = None
    """The server's memory. By default, what the worker's own machine or cgroup has."""
    workers: int = 1
    """How many share that."""
    data_dir: Path | None = None
    """Of the bundled Redis."""
    replicas: int = 0
    keeps_history: bool = False

    def held_bytes(self) -> int:
        return self.memory_bytes or min(self.share(), _MOST_HELD_BYTES)

    def require_fit(self, spec: Spec, place: str) -> None:
        """One sketch may take half of the budget at its peak, which leaves the other half to all the rest."""
        shards = spec.shards or 1
        needed = spec.peak_bytes() + spec.max_bytes() * (shards - 1 + shards * _REDIS_COPIES * bool(self.data_dir))
        self.require_within_half("sketch", needed, place)

    def require_within_half(self, what: str, needed: int, place: str) -> None:
        if needed > (budget := self._budget()) // 2:
            cause = f"this {what} could need {needed:,} bytes at its peak, and one may have half of the server's"
            raise TooLarge(f"{cause} {budget:,} (the limit --memory)", place)

    def share(self) -> int:
        """This worker's part of half the budget."""
        return self._budget() // 2 // self.workers

    def _budget(self) -> int:
        return self.budget or machine.usable_memory()


@dataclass(slots=True)
class Write:
    """One change. A repeat is recognised by `key`, or by `producer` and `sequence`."""

    what: Literal["rows", "updates", "merge", "replace", "labels", "memory", "accept", "forget"]
    body: Body
    key: str | None = None
    producer: str | None = None
    sequence: int = 0
    mark: str | None = None
    """The producer's own note of where it stands, which is kept with its receipt."""
    if_match: Sequence[str] | None = None
    """The identities of which the sketch's head must have one."""
    source: Address | None = None
    """A sketch to merge, in place of the body."""
    staged: Staged | None = None
    """Where the bytes of a snapshot are, if not in the body."""
    shards: int = 1
    """Among how many shards the catalog chose."""
    content_from: int = 0
    """The body's bytes before this only name the sketch, and so differ for the same batch once that has moved."""
    known: frozenset[tuple[str, int]] = frozenset()
    """Which of the ids to forget the shards before this one knew."""

    @property
    def receipt_name(self) -> str | None:
        if self.producer is not None:
            return f"producer:{self.producer}"
        return None if self.key is None else f"key:{self.key}"


class Acknowledgement(NamedTuple):
    """The fields of the client's `Receipt`, and what else the sender should hear."""

    accepted: int
    version: int
    sequence: int = 0
    repeat: bool = False
    warning: str | None = None
    known: frozenset[tuple[str, int]] = frozenset()
    """For the next shard's `Write`."""


class Written(NamedTuple):
    head: Head
    outcomes: list[Acknowledgement | SketchdError]


@dataclass(slots=True)
class Question:
    """A named query. Its parameters are `parameters` and those in `body`."""

    name: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    body: Body | None = None
    media_type: str = JSON
    """Of the answer."""
    max_age: float = 0.0
    """The answer may lack the writes of the last so many seconds."""
    token: int = 0
    """By which it is withdrawn, should its caller leave."""


class Download(NamedTuple):
    """Bytes that the worker keeps, to be fetched `EXPORT_PIECE_BYTES` at a time."""

    token: str
    size: int


class Answer(NamedTuple):
    head: Head
    content: bytes
    age: float = 0.0
    """When it was asked for, it lacked no write older than so many seconds."""
    download: Download | None = None
    """In place of the content."""
