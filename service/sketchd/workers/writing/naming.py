"""The limit on a sketch's names, and `POST S/labels`, which gives names outright."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sketch_core import Labels, Sketch
from sketch_core.base import checked_roles
from sketch_core.errors import quoted
from sketch_core.labels import AXES
from sketch_core.naming.names import counted_bytes
from sketch_core.naming.texts import Texts
from sketch_core.validation import as_count
from sketchd.errors import Conflict, InvalidInput
from sketchd.model.batches import LabelBatch
from sketchd.model.limits import Limits


def new_names(fields: Mapping[str, Any], sketch: Sketch) -> LabelBatch:
    """A sketch keeps its first roles."""
    roles = checked_roles(fields.get("roles", ()))
    if roles and "updates" not in sketch.takes:
        raise InvalidInput(f"are for a sketch of updates, not a {sketch.spec.kind} one", "roles")
    names = {field: value for field, value in fields.items() if field != "roles"}
    return LabelBatch(Labels() if roles and not names else _new_labels(names, sketch), () if sketch.roles else roles)


def _new_labels(fields: Mapping[str, Any], sketch: Sketch) -> Labels:
    """The names that the sketch lacks. Those that it has must agree, so a repeat is harmless."""
    if sketch.spec.is_open:
        raise InvalidInput("cannot be given to an open sketch, which takes its names from its updates", "labels")
    new = []
    if unknown := fields.keys() - {*AXES, *(f"{axis}_from" for axis in AXES)}:
        raise InvalidInput(
            "is not a known field; there are rows, columns, rows_from, columns_from and roles", min(unknown)[:60]
        )
    for axis, extent in zip(AXES, sketch.spec.matrix_shape(), strict=True):
        names = fields.get(axis, [])
        known = getattr(sketch.axis_names, axis)
        start = as_count(fields.get(f"{axis}_from", 0), f"{axis}_from", 0, len(known))
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InvalidInput("must be a list of strings", axis)
        if start + len(names) > (extent or 0):
            raise InvalidInput(f"this sketch has places for {extent or 0} names, not {start + len(names)}", axis)
        for index, (ours, theirs) in enumerate(zip(known[start : start + len(names)], names, strict=False), start):
            if ours != theirs:
                cause = f"is named {quoted(ours)} already, not {quoted(theirs)}"
                raise Conflict(cause if ours else "was forgotten, and takes no new name", f"{axis}[{index}]")
        added = tuple(names[len(known) - start :])
        named = tuple(filter(None, added))  # the labels of another sketch may have forgotten lines
        if named and (len(set(named)) < len(named) or (known.find(Texts.of(named)) >= 0).any()):
            raise Conflict("a name stands twice", axis)
        new.append(added)
    return Labels(*new)


def names_from_merge(sketch: Sketch, other: Sketch) -> list[Sequence[str]]:
    """Those that `sketch` would gain on each axis."""
    pairs = zip(sketch.axis_names, other.axis_names, strict=True)
    return [ours.place(theirs)[1] if sketch.spec.is_open else theirs[len(ours) :] for ours, theirs in pairs]


def require_room(sketch: Sketch, new: Iterable[Sequence[str]], limits: Limits) -> None:
    limits.require("label_bytes", counted_bytes(*sketch.axis_names, *new), "labels")
