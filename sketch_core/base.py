"""The few verbs that every sketch has."""

import dataclasses
import functools
import inspect
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self, TypeVar

from sketch_core.errors import SketchError, quoted
from sketch_core.labels import Labels
from sketch_core.results import Factors
from sketch_core.snapshot import State, pack
from sketch_core.spec import Spec

Method = TypeVar("Method", bound=Callable[..., Any])
Input = Literal["rows", "updates"]


def query(name: str) -> Callable[[Method], Method]:
    """Offer a method as the named query `name`, which the service then answers over REST and gRPC.

    The method takes JSON values and arrays from anyone, and so checks them itself. It returns a dataclass or
    a mapping of arrays and JSON values, or one array, which is named "value". It never changes the sketch.
    """

    def mark(method: Method) -> Method:
        method.query_name = name  # type: ignore[attr-defined]
        return method

    return mark


def _locked(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def locked(self: "Sketch", *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)

    return locked


class Sketch(ABC):
    """A small, mergeable summary of a matrix. Bad input raises `SketchError` and changes nothing.

    A sketch is deterministic: the same spec and the same calls give the same state, also across `to_bytes`.
    It keeps no reference to its input. Threads may share one: their calls take turns. It pickles as its snapshot, so
    later releases can load it.
    """

    spec_type: ClassVar[type[Spec]]
    takes: ClassVar[tuple[Input, ...]]
    """What it ingests. `update` takes the first; a kind that takes both has `update_rows(rows, indices)` too."""
    queries: ClassVar[dict[str, str]] = {"labels": "_named_labels"}
    """The method behind each named query."""

    spec: Spec
    _lock: threading.RLock

    def __init_subclass__(cls) -> None:
        marked = {m.query_name: name for name, m in vars(cls).items() if hasattr(m, "query_name")}
        cls.queries = cls.queries | marked
        # Here and not by a decorator, so that no kind can forget one of its calls.
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in marked.values():
                continue
            if inspect.isfunction(member):
                setattr(cls, name, _locked(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(_locked(member.fget)))

    def __new__(cls, *_: Any, **__: Any) -> Self:
        sketch = super().__new__(cls)
        sketch._lock = threading.RLock()
        return sketch

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.labels = Labels()

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """An empty sketch. Each kind's constructor takes its spec's fields by name."""
        sketch = cls(**{name: value for name, value in spec.as_json().items() if name not in ("kind", "shards")})
        sketch.spec = sketch.spec.model_copy(update={"shards": spec.shards})
        return sketch

    @classmethod
    @abstractmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        """One spec for each method of this kind, the default first, that suits a small matrix of this shape."""

    @classmethod  # noqa: B027
    def warm_up(cls) -> None:
        """Run each compiled loop once, so that no later call waits for the compiler."""

    @abstractmethod
    def factors(self, k: int) -> Factors: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """All the memory that the sketch's state takes between calls."""

    @property
    def cached_bytes(self) -> int:
        """The memory of what it has worked out for queries, and keeps until it next changes."""
        return 0

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """JSON values that cost next to nothing to find, among them the count of "rows" or "updates"."""

    @abstractmethod
    def _merge(self, other: Self) -> None:
        """Add `other`, which may be this very sketch, or refuse before any change."""

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, state: State) -> None:
        """Fill this empty sketch from an untrusted state, checking all that later calls rely on."""

    def merge(self, other: "Sketch") -> None:
        """Make this a sketch of both streams. `other` does not change."""
        if type(other) is not type(self):
            found = f"a {other.spec.kind} sketch" if isinstance(other, Sketch) else type(other).__name__
            raise SketchError(f"cannot merge {found} into a {self.spec.kind} sketch", "merge")
        # In one order for all threads, or a.merge(b) and b.merge(a) could wait for each other.
        first, second = sorted((self, other), key=id)
        with first._lock, second._lock:
            labels = self.labels.merged(other.labels)
            self._merge(other)
            self.labels = labels

    @_locked
    def to_bytes(self) -> bytes:
        """A snapshot for `sketch_core.from_bytes`."""
        state = State({"spec": self.spec.as_json()})
        state.put("sketch", self._state())
        state.put("labels", self.labels.state())
        return pack(state)

    def answer(self, name: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Run a named query, and give its result as a flat mapping of arrays and JSON values."""
        if name not in self.queries:
            offered = ", ".join(sorted(self.queries))
            raise SketchError(f"a {self.spec.kind} sketch does not answer {quoted(name)}; it has {offered}", "query")
        method = getattr(self, self.queries[name])
        accepted = inspect.signature(method).parameters
        for given in parameters:
            if given not in accepted:
                known = ", ".join(accepted) or "none"
                raise SketchError(f"is not a parameter of {name} on this sketch, which takes {known}", given[:60])
        for parameter in accepted.values():
            if parameter.default is parameter.empty and parameter.name not in parameters:
                raise SketchError("is required", parameter.name)
        result = method(**parameters)
        if dataclasses.is_dataclass(result):
            return dict(vars(result))
        return dict(result) if isinstance(result, Mapping) else {"value": result}

    def _named_labels(self) -> dict[str, Any]:
        return self.labels.state().fields

    def _require_same(self, other: "Sketch", *fields: str) -> None:
        for name in fields:
            ours, theirs = getattr(self.spec, name), getattr(other.spec, name)
            if ours != theirs:
                raise SketchError(f"the sketches differ in {name}: {quoted(ours)} and {quoted(theirs)}", "merge")

    def __getstate__(self) -> dict[str, Any]:
        callers = {
            name: value for name, value in vars(self).items() if name[0] != "_" and name not in ("spec", "labels")
        }
        return {"_snapshot": self.to_bytes(), **callers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from sketch_core.registry import from_bytes

        if "_snapshot" in state:  # the first release pickled the attributes themselves
            vars(self).update(vars(from_bytes(state["_snapshot"])))
        vars(self).update({name: value for name, value in state.items() if name != "_snapshot"})

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.spec if name != "kind" and value is not None)
        return f"{type(self).__name__}({fields})"
