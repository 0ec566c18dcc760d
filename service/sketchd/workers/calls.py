"""What the catalog asks of a worker, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from sketchd.errors import SketchdError
from sketchd.formats.bodies import Body
from sketchd.formats.values import JSON, SNAPSHOT
from sketchd.limits import Limits
from sketchd.store.sketches import Head


@dataclass(frozen=True)
class WorkerConfig:
    redis_url: str = field(repr=False)
    limits: Limits
    memory_bytes: int
    idle_seconds: float


@dataclass(slots=True)
class Write:
    """One change. A repeat is recognised by `key`, or by `producer` and `sequence`."""

    what: Literal["rows", "updates", "merge", "replace", "labels", "memory"]
    body: Body
    key: str | None = None
    producer: str | None = None
    sequence: int = 0
    digest: str | None = None
    """What must match when `key` comes again, where that is not the content of the body."""
    shards: int = 1
    """Among how many shards the catalog chose."""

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


EXPORT = Question("snapshot", media_type=SNAPSHOT)


class Answer(NamedTuple):
    head: Head
    content: bytes
