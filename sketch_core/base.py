"""The few verbs that every sketch has."""

import copy
import dataclasses
import functools
import inspect
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from sketch_core import allowance
from sketch_core.errors import SketchError, SketchWarning, quoted
from sketch_core.labels import AXES, Labels
from sketch_core.naming import frames
from sketch_core.naming.addressing import Addressing
from sketch_core.naming.alignment import order_by_name
from sketch_core.naming.names import AxisNames, Names
from sketch_core.naming.texts import Texts
from sketch_core.results import Factors
from sketch_core.snapshot import Buffer, State, damaged, packed_parts, unpack
from sketch_core.spec import Spec

Method = TypeVar("Method", bound=Callable[..., Any])
Input = Literal["rows", "updates"]
_OWN = "_lock", "_names", "spec"
# Past two helpers, their public method, and the wrapper that locks that.
_CALLERS_FRAME = 5
# They are part of every listing.
_LONGEST_ROLE = 200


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
    """A small, mergeable summary of a matrix A: what all kinds share. Make one with a kind's class, or with `create`.

    Bad input raises `SketchError` and changes nothing. A sketch is deterministic: the same spec and the same calls give
    the same state, also across `to_bytes`. It keeps no reference to its input. Threads may share one: their calls take
    turns. It pickles as its snapshot, so later releases can load it. Its `spec` has all its options.

    >>> from sketch_core import create, from_bytes
    >>> here, there = (create({"kind": "covariance", "dim": 2}) for _ in range(2))
    >>> here.update([3, 0])
    >>> there.update([0, 4])
    >>> here.merge(from_bytes(there.to_bytes()))
    >>> here.summary(), here.factors(2).singular_values
    ({'rows': 2}, array([4., 3.]))
    """

    spec_type: ClassVar[type[Spec]]
    takes: ClassVar[tuple[Input, ...]]
    """What it ingests. `update` takes the first; a kind that takes both has `update_rows(rows, indices)` too."""
    queries: ClassVar[dict[str, str]] = {"labels": "_named_labels"}
    """The method behind each named query."""

    spec: Spec
    _lock: threading.RLock
    _names: AxisNames
    _roles: tuple[str, ...] = ()
    _took_names = False
    """Whether the columns' names came from a frame, and so may not be meant to bind."""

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
        sketch._names = AxisNames.of()
        return sketch

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @property
    @_locked
    def labels(self) -> Labels:
        """The names of the rows and columns, by index. Assign to it to name them; an open sketch names its own."""
        return self._names.labels()

    @labels.setter
    @_locked
    def labels(self, labels: Labels) -> None:
        self._require_shape()
        self._names = AxisNames(*map(Names, _as_texts(labels)))
        self._took_names = False

    @_locked
    def extend_labels(self, labels: Labels) -> None:
        """Give the names in `labels` to the next rows and columns that have none."""
        self._require_shape()
        self._append_names(_as_texts(labels))

    @property
    def roles(self) -> tuple[str, ...]:
        """What the first table of updates called i, j and perhaps delta. Later tables are matched by these names."""
        return self._roles

    @roles.setter
    def roles(self, roles: Sequence[str]) -> None:
        self._roles = checked_roles(roles)

    @property
    def axis_names(self) -> AxisNames:
        """The same names as `labels`, in a form that is fast to search. It is the sketch's own: only read it."""
        return self._names

    @property
    def shape(self) -> tuple[int | None, int]:
        """Of A; its height is `None` where rows are appended without end."""
        return self.spec.matrix_shape()

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """An empty sketch of a checked `spec`. Each kind's constructor takes its spec's fields by name."""
        sketch = cls(**{name: value for name, value in spec.as_json().items() if name not in ("kind", "shards")})
        sketch.spec = sketch.spec.model_copy(update={"shards": spec.shards})
        return sketch

    @classmethod
    def _from_state(cls, spec: Spec, state: State) -> Self:
        sketch = cls.from_spec(spec)
        sketch._restore_names(state.part("labels"))
        sketch._restore_naming(state.fields)
        sketch._restore(state.part("sketch"))
        return sketch

    @classmethod
    @abstractmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        """One spec for each method of this kind, the default first, for a small matrix of `rows` × `columns`."""

    @classmethod  # noqa: B027
    def warm_up(cls) -> None:
        """Run each compiled loop once, so that no later call waits for the compiler."""

    @abstractmethod
    def factors(self, k: int) -> Factors:
        """The top `k` factors of A."""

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

    @_locked
    def copy(self) -> Self:
        """A sketch with the same content, that later changes to either leave alone, and that takes its own turns.

        With the default methods it shares nearly all its memory, and takes microseconds: query it while this one
        goes on ingesting.
        """
        twin = type(self).__new__(type(self))
        own = dict(vars(twin))
        vars(twin).update(vars(self) | own)
        twin._names = AxisNames(self._names.rows.copy(), self._names.columns.copy())
        twin._detach()
        return twin

    def _detach(self) -> None:
        """Replace each attribute of this shallow copy that either sketch could change in place."""
        vars(self).update(copy.deepcopy({name: value for name, value in vars(self).items() if name not in _OWN}))

    def merge(self, other: "Sketch") -> None:
        """Make this a sketch of both streams. The `other` sketch does not change.

        Raises `SketchError` if it is of another kind, if the specs do not allow it, or if an index has two names.
        """
        if type(other) is not type(self):
            found = f"a {other.spec.kind} sketch" if isinstance(other, Sketch) else type(other).__name__
            raise SketchError(f"cannot merge {found} into a {self.spec.kind} sketch", "merge")
        # In one order for all threads, or a.merge(b) and b.merge(a) could wait for each other.
        first, second = sorted((self, other), key=id)
        with first._lock, second._lock:
            self._merge_with_names(other)
            self._roles = self._roles or other._roles

    def _merge_with_names(self, other: Self) -> None:
        ours = self.labels
        theirs = other.labels
        if (self._took_names or other._took_names) and ours.columns and theirs.columns:
            order = order_by_name(theirs.columns, ours.columns, strict=False)
            if order.positions is None or order.positions == sorted(order.positions):
                theirs = Labels(theirs.rows)
                self._warn(order.warning)
        labels = ours.merged(theirs)
        self._merge(other)
        self._took_names |= other._took_names and not ours.columns
        self.extend_labels(Labels(labels.rows[len(self._names.rows) :], labels.columns[len(self._names.columns) :]))

    @_locked
    def to_bytes(self) -> bytes:
        """A snapshot for `sketch_core.from_bytes`."""
        return b"".join(self.snapshot_parts())

    @_locked
    def snapshot_parts(self) -> list[Buffer]:
        """The bytes of `to_bytes` in order, without joining them. They are good until the sketch next changes."""
        naming = {"roles": list(self._roles), "took_names": self._took_names}
        state = State({"spec": self.spec.as_json()} | {name: value for name, value in naming.items() if value})
        state.put("sketch", self._state())
        state.put("labels", self._names_state())
        return packed_parts(state)

    def answer(self, name: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Run the query with this `name` and these `parameters`. Returns a flat dict of arrays and JSON values."""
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
            occasional = {field.name for field in dataclasses.fields(result) if field.metadata.get("occasional")}
            return {name: value for name, value in vars(result).items() if value is not None or name not in occasional}
        return dict(result) if isinstance(result, Mapping) else {"value": result}

    def _named_labels(self) -> dict[str, Any]:
        allowance.current().take_names(sum(len(names.data) for names in self._names))
        return self.labels.state().fields

    def _names_state(self) -> State:
        return self.labels.state()

    def _restore_names(self, state: State) -> None:
        self.labels = Labels.restore(state, self.spec.matrix_shape())

    def _restore_naming(self, fields: Mapping[str, Any]) -> None:
        self.roles = fields.get("roles", ())
        self._took_names = fields.get("took_names", False)
        if not isinstance(self._took_names, bool):
            raise damaged("took_names must be true or false")

    def _aligned(self, rows: Any) -> frames.Aligned:
        """Rows in the order of the columns' names, if both have any."""
        if not frames.is_named(rows):
            return frames.Aligned(rows)
        aligned = frames.aligned_rows(rows, self._names.columns.tolist())
        self._warn(aligned.warning)
        return aligned

    def _take_names(self, names: tuple[str, ...]) -> None:
        """Those of the first rows that came with any, once they have been added."""
        if names:
            self.extend_labels(Labels(columns=names))
            self._took_names = True

    @staticmethod
    def _warn(warning: str | None) -> None:
        if warning:
            warnings.warn(warning, SketchWarning, _CALLERS_FRAME)

    def _append_names(self, new_names: Sequence[Texts]) -> None:
        for names, new in zip(self._names, new_names, strict=True):
            names.extend(new)

    def _addressing(self, axis: int) -> Addressing:
        return Addressing(axis, self._names[axis], self.spec.matrix_shape()[axis] or 0, self.spec.is_open)

    def _names_of(self, axis: int, indices: np.ndarray | None = None) -> list[str] | None:
        """For an answer that lists these rows (axis 0) or columns, or all of them."""
        if not len(self._names[axis]) and not self.spec.is_open:
            return None
        if indices is not None:
            return self._addressing(axis).names_at(indices)
        allowance.current().take_names(len(self._names[axis].data))
        return self._names[axis].tolist()

    def _require_shape(self) -> None:
        if self.spec.is_open:
            raise SketchError("cannot be given to an open sketch, which takes its names from its updates", "labels")

    def _require_same(self, other: "Sketch", *fields: str) -> None:
        for name in fields:
            ours, theirs = getattr(self.spec, name), getattr(other.spec, name)
            if ours != theirs:
                raise SketchError(f"the sketches differ in {name}: {quoted(ours)} and {quoted(theirs)}", "merge")

    def __getstate__(self) -> dict[str, Any]:
        callers = {name: value for name, value in vars(self).items() if name[0] != "_" and name != "spec"}
        return {"_snapshot": self.to_bytes(), **callers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_snapshot" in state:  # the first release pickled the attributes themselves
            stored = unpack(state["_snapshot"])
            # A caller's subclass may have a constructor of its own.
            kind: Any = next(parent for parent in type(self).__mro__ if "spec_type" in vars(parent))
            vars(self).update(vars(kind._from_state(kind.spec_type.parse(stored.fields["spec"]), stored)))
        vars(self).update({name: value for name, value in state.items() if name not in ("_snapshot", "labels")})
        if "labels" in state:
            self.labels = state["labels"]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.spec if name != "kind" and value is not None)
        return f"{type(self).__name__}({fields})"


def checked_roles(roles: Any) -> tuple[str, ...]:
    is_listed = isinstance(roles, list | tuple) and len(roles) in (0, 2, 3)
    if not is_listed or not all(isinstance(role, str) for role in roles):
        raise SketchError(f"must be two or three names, not {quoted(roles)}", "roles")
    return tuple(role[:_LONGEST_ROLE].encode(errors="replace").decode() for role in roles)


def _as_texts(labels: Labels) -> list[Texts]:
    try:
        return [Texts.of([str(name) for name in getattr(labels, axis)]) for axis in AXES]
    except UnicodeError:
        raise SketchError("must be text that UTF-8 can hold", "labels") from None
