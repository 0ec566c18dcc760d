"""A decoded write: what is applied to a sketch, and what the log keeps of it."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
import xxhash

from sketch_core import Labels, Sketch, SketchError, from_bytes
from sketch_core.base import checked_roles
from sketch_core.naming.addressing import Located
from sketch_core.naming.ids import Ids, MixedIds
from sketch_core.naming.texts import Texts
from sketch_core.snapshot import Buffer, State, damaged, pack, unpack
from sketch_core.times import arrival, arriving_at
from sketch_core.validation import as_numbers, is_float32_or_less

ROW_EXTRAS = ("index", "weights", "times")
"""The vectors that may come with rows, by their name in every encoding."""
# Fewer values are not worth the passes that would find a shorter form.
_LEAST_DOWNCAST = 256


@dataclass
class RowBatch:
    rows: np.ndarray | sp.csr_array
    index: np.ndarray | None = None
    """Which rows of A these are, for a kind whose rows have places."""
    new_labels: Labels = field(default_factory=Labels)
    """Names to append to the sketch's own."""
    weights: np.ndarray | None = None
    """How many times each row counts, in a covariance sketch."""
    warning: str | None = None
    places: np.ndarray | None = None
    """From a file with rows left out: the place of each among all its rows, from 0."""
    lines: np.ndarray | None = None
    """From a file, where asked for: the number of each one's line."""
    times: np.ndarray | None = None
    """In Unix seconds. In the log, one may stand for all."""
    missing: Literal["mean"] | None = None
    """What is to fill each NaN."""
    arrived: float = math.inf
    """For a sketch that forgets by time, the present against which its times are judged. Infinity if unknown."""
    kept: Sequence[tuple[str, Any]] = ()
    """From a file, where asked for: other columns of it, each as its name and an Arrow array."""

    def __len__(self) -> int:
        return self.rows.shape[0]

    def part(self, start: int, stop: int) -> "RowBatch":
        """Without the names."""
        vectors = {name: getattr(self, name) for name in (*ROW_EXTRAS, "lines")}
        extras = {name: vector[start:stop] for name, vector in vectors.items() if vector is not None}
        kept = [(name, cells[start:stop]) for name, cells in self.kept]
        return RowBatch(self.rows[start:stop], missing=self.missing, kept=kept, **extras)

    def arrays(self) -> dict[str, np.ndarray]:
        rows = self.rows
        arrays = {name: getattr(self, name) for name in ROW_EXTRAS if getattr(self, name) is not None}
        if isinstance(rows, np.ndarray):
            return arrays | {"rows": rows}
        return arrays | {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr}


@dataclass
class UpdateBatch:
    i: Ids
    j: Ids
    delta: np.ndarray
    new_labels: Labels = field(default_factory=Labels)
    is_located: bool = False
    """Whether `i` and `j` are indices for certain, with `new_labels` naming the new ones. If not, they are ids."""
    warning: str | None = None
    roles: tuple[str, ...] = ()
    """What their table called i, j and delta, for a sketch that has no roles yet."""

    def __len__(self) -> int:
        return len(self.delta)

    def part(self, start: int, stop: int) -> "UpdateBatch":
        """Without the new names."""
        span = slice(start, stop)
        return UpdateBatch(self.i[span], self.j[span], self.delta[span], is_located=self.is_located)

    def arrays(self) -> dict[str, np.ndarray]:
        return _id_arrays("i", self.i) | _id_arrays("j", self.j) | {"delta": self.delta}


def _id_arrays(name: str, ids: Ids) -> dict[str, np.ndarray]:
    if not isinstance(ids, Texts):
        return {name: ids}
    indices = {name: ids.indices} if isinstance(ids, MixedIds) else {}
    return indices | {f"{name}.text": ids.data, f"{name}.lengths": ids.lengths}


def join_ids(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `UpdateBatch.arrays`, for untrusted arrays. Any others are left as they are."""
    fields = dict(arrays)
    for name in "ij":
        if {f"{name}.text", f"{name}.lengths"} <= fields.keys():
            names = Texts.checked(fields.pop(f"{name}.text"), fields.pop(f"{name}.lengths"), name)
            fields[name] = MixedIds(names, fields[name]) if name in fields else names
    return fields


@dataclass
class LabelBatch:
    new_labels: Labels
    roles: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.new_labels.rows) + len(self.new_labels.columns) + len(self.roles)

    def arrays(self) -> dict[str, np.ndarray]:
        return {}


class Merge(NamedTuple):
    snapshot: Buffer
    arrived: float = math.inf
    """As in `RowBatch`."""


class MoreMemory(NamedTuple):
    memory: int


class Acceptance(NamedTuple):
    """Of the open incident, as the new normal."""

    first_row: int | None = None


class Link(NamedTuple):
    """The tokens of the commit before a log entry's, and of its own."""

    base: str
    token: str


Batch = RowBatch | UpdateBatch
Entry = Batch | LabelBatch | Merge | MoreMemory | Acceptance
"""One version's change."""


def require_input(sketch: Sketch, what: str) -> None:
    if what not in sketch.takes:
        raise SketchError(f"a {sketch.spec.kind} sketch takes {' or '.join(sketch.takes)}, not {what}", what)


def located(batch: UpdateBatch, sketch: Any) -> UpdateBatch:
    """The same updates by index, as the log keeps them. The sketch does not change."""
    if batch.is_located:
        return batch
    rows, columns = sketch.locate(batch.i, batch.j)
    i, j = np.atleast_1d(as_numbers(rows.indices, "i"), as_numbers(columns.indices, "j"))
    new_labels = Labels(tuple(rows.new_names), tuple(columns.new_names))
    warning = batch.warning or rows.warning or columns.warning
    return UpdateBatch(i, j, batch.delta, new_labels, is_located=True, warning=warning, roles=batch.roles)


def settled(batch: RowBatch, sketch: Any) -> RowBatch:
    """With its time of arrival and its gaps filled, as the log keeps it. The sketch does not change.

    A monitor must see the gaps, so for one they stay.
    """
    if batch.missing and not getattr(sketch.spec, "monitor", None):
        if not hasattr(sketch, "filled"):
            raise SketchError(f"cannot be mean for a {sketch.spec.kind} sketch", "missing")
        batch = dataclasses.replace(batch, rows=sketch.filled(batch.rows), missing=None)
    if sketch.spec.needs_times:
        now = arrival().time
        batch = dataclasses.replace(batch, times=np.array([now]) if batch.times is None else batch.times, arrived=now)
    return batch


def apply(batch: Entry, sketch: Any) -> str | None:
    """Update `sketch`, or raise `SketchError` and leave it as it was. Gives any warning about the rows' times."""
    if not (isinstance(batch, RowBatch | Merge) and sketch.spec.needs_times):
        _apply(batch, sketch)
        return None
    with arriving_at(batch.arrived) as change:
        _apply(batch, sketch)
    return change.warning


def _apply(batch: Entry, sketch: Any) -> None:
    if isinstance(batch, Merge):
        sketch.merge(from_bytes(batch.snapshot))
    elif isinstance(batch, MoreMemory):
        sketch.raise_memory(batch.memory)
    elif isinstance(batch, Acceptance):
        sketch.accept(batch.first_row)
    elif isinstance(batch, UpdateBatch):
        require_input(sketch, "updates")
        batch = located(batch, sketch)
        new_rows, new_columns = Texts.of(batch.new_labels.rows), Texts.of(batch.new_labels.columns)
        sketch.update_located(Located(batch.i, new_rows), Located(batch.j, new_columns), batch.delta)
    else:
        if isinstance(batch, RowBatch):
            _add_rows(batch, sketch)
        if batch.new_labels.rows or batch.new_labels.columns:
            sketch.extend_labels(batch.new_labels)
    if isinstance(batch, UpdateBatch | LabelBatch) and batch.roles:
        sketch.roles = batch.roles


def _add_rows(batch: RowBatch, sketch: Any) -> None:
    require_input(sketch, "rows")
    kind = sketch.spec.kind
    is_appended = sketch.takes[0] == "rows"
    given = {name: value for name in ("weights", "times", "missing") if (value := getattr(batch, name)) is not None}
    for name in given:
        if not is_appended or name not in _parameters_of(type(sketch).update):
            raise SketchError(f"the rows of a {kind} sketch have no {name}", name)
    if is_appended:
        if batch.index is not None:
            raise SketchError(f"the rows of a {kind} sketch have no index", "index")
        sketch.update(batch.rows, **given)
    else:
        if batch.index is None:
            raise SketchError(f"is required: a {kind} sketch must know which rows these are", "index")
        sketch.update_rows(batch.rows, batch.index)


@functools.cache
def _parameters_of(method: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(method).parameters)


def decoded_bytes(batch: Batch) -> int:
    """What it counts toward `batch_bytes`: eight for each number, and text as it is."""
    return sum(array.size * (1 if name.endswith(".text") else 8) for name, array in batch.arrays().items())


def logged_bytes(entry: Entry) -> int:
    """About the most that its log entry takes."""
    if isinstance(entry, Merge | MoreMemory | Acceptance):
        return len(entry.snapshot) if isinstance(entry, Merge) else 0
    names = entry.new_labels.rows + entry.new_labels.columns
    return sum(array.nbytes for array in entry.arrays().values()) + sum(map(len, names))


def digest(batch: Batch) -> str:
    """Tells a repeat from another batch under the same key, however its body was spelled."""
    hasher = xxhash.xxh3_64()
    for name, array in batch.arrays().items():
        hasher.update(f"{name}{array.shape}".encode())
        hasher.update(np.ascontiguousarray(array, np.float64).reshape(-1).data)
    return hasher.hexdigest()


def to_log_entry(batch: Entry, link: Link | None = None) -> bytes:
    """The bytes of a change that a sketch has accepted."""
    state = _state_of(batch)
    if link:
        state.fields["link"] = list(link)
    return pack(state)


def link_of(entry: Buffer) -> Link | None:
    """Earlier releases wrote none."""
    link = unpack(entry).fields.get("link")
    return Link(*link) if link else None


def _state_of(batch: Entry) -> State:
    if isinstance(batch, Merge):
        return State(_arrival_of(batch), {"snapshot": np.frombuffer(batch.snapshot, np.uint8)}, version=3)
    if isinstance(batch, MoreMemory):
        return State({"memory": batch.memory}, version=3)
    if isinstance(batch, Acceptance):
        return State({"accepted": batch.first_row}, version=4)
    arrays = batch.arrays()
    # Counts of events all have the same delta, which is half of their bytes.
    is_constant = isinstance(batch, UpdateBatch) and len(batch) > _LEAST_DOWNCAST and _is_constant(batch.delta)
    if is_constant:
        arrays["delta"] = arrays["delta"][:1]
    state = State({}, {name: downcast(array) for name, array in arrays.items()}, version=3 if is_constant else 1)
    state.put("labels", batch.new_labels.state())
    if isinstance(batch, RowBatch):
        # A sketch may work on float32 rows in float32, so a replay must tell them from rows that were downcast.
        state.fields["float32"] = isinstance(batch.rows, np.ndarray) and is_float32_or_less(batch.rows)
        state.fields |= _arrival_of(batch)
        state.version = 3 if batch.times is not None else 1 if batch.weights is None else 2
        if batch.missing:
            state.fields["missing"] = batch.missing
            state.version = 4
    elif batch.roles:
        state.fields["roles"] = list(batch.roles)
    return state


def _arrival_of(entry: RowBatch | Merge) -> dict[str, float]:
    return {} if entry.arrived == math.inf else {"arrived": entry.arrived}


def _is_constant(values: np.ndarray) -> bool:
    return bool(values[0] == values[-1] and (values == values[0]).all())


def from_log_entry(entry: Buffer, sketch: Sketch) -> Entry:
    state = unpack(entry)
    shape = sketch.spec.matrix_shape()
    arrived = state.number("arrived") if "arrived" in state.fields else math.inf
    if "snapshot" in state.arrays:
        return Merge(state.arrays["snapshot"].data, arrived)
    if "memory" in state.fields:
        return MoreMemory(state.integer("memory"))
    if "accepted" in state.fields:
        return Acceptance(state.fields["accepted"])
    arrays = state.arrays
    labels = Labels.restore(state.part("labels"), shape)
    roles = checked_roles(state.fields.get("roles", ()))
    if not arrays:
        return LabelBatch(labels, roles)
    try:
        if "delta" in arrays:
            delta = np.broadcast_to(arrays["delta"], arrays["i"].shape)
            return UpdateBatch(arrays["i"], arrays["j"], delta, labels, is_located=True, roles=roles)
        extras: dict[str, Any] = {name: arrays.get(name) for name in ROW_EXTRAS} | {"arrived": arrived}
        extras["missing"] = state.fields.get("missing")
        if "rows" in arrays:
            rows = arrays["rows"] if state.fields.get("float32") else arrays["rows"].astype(np.float64)
            return RowBatch(rows, new_labels=labels, **extras)
        parts = arrays["data"].astype(np.float64), arrays["indices"].astype(np.int64), arrays["indptr"].astype(np.int64)
        return RowBatch(sp.csr_array(parts, shape=(len(parts[2]) - 1, shape[1])), new_labels=labels, **extras)
    except (KeyError, ValueError) as error:
        raise damaged(f"a log entry is not a batch: {error}") from None


def downcast(array: np.ndarray) -> np.ndarray:
    """The same values in fewer bytes, where that loses nothing."""
    if array.dtype.kind == "f" and array.itemsize > 8:
        array = array.astype(np.float64)
    if array.size < _LEAST_DOWNCAST:
        return array
    if array.dtype.kind in "iu" and array.min() >= 0:
        return array.astype(np.min_scalar_type(array.max()), copy=False)
    if array.dtype == np.float64:
        with np.errstate(over="ignore"):
            head = array.flat[:_LEAST_DOWNCAST]
            if (head.astype(np.float32) == head).all() and ((single := array.astype(np.float32)) == array).all():
                return single
    return array
