"""`POST S/labels`: names for rows and columns, given outright."""

from sketch_core import Labels, Sketch
from sketch_core.errors import quoted
from sketch_core.labels import AXES
from sketch_core.validation import as_count
from sketchd.errors import Conflict, InvalidInput
from sketchd.formats.bodies import Body
from sketchd.formats.values import read_json_object
from sketchd.limits import Limits


def new_labels(body: Body, sketch: Sketch, limits: Limits) -> Labels:
    """The names that the sketch lacks. Those that it has must agree, so a repeat is harmless."""
    fields, new = read_json_object(body.plain(limits)), []
    if unknown := fields.keys() - {*AXES, *(f"{axis}_from" for axis in AXES)}:
        raise InvalidInput(
            "is not a known field; there are rows, columns, rows_from and columns_from", min(unknown)[:60]
        )
    for axis, extent in zip(AXES, sketch.spec.matrix_shape(), strict=True):
        names, known = fields.get(axis, []), getattr(sketch.labels, axis)
        start = as_count(fields.get(f"{axis}_from", 0), f"{axis}_from", 0, len(known))
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InvalidInput("must be a list of strings", axis)
        if start + len(names) > (extent or 0):
            raise InvalidInput(f"this sketch has places for {extent or 0} names, not {start + len(names)}", axis)
        for index, (ours, theirs) in enumerate(zip(known[start:], names, strict=False), start):
            if ours != theirs:
                raise Conflict(f"is named {quoted(ours)} already, not {quoted(theirs)}", f"{axis}[{index}]")
        added = tuple(names[len(known) - start :])
        if added and (len(set(added)) < len(added) or not set(added).isdisjoint(known)):
            raise Conflict("a name stands twice", axis)
        new.append(added)
    return Labels(*new)


def label_bytes(labels: Labels) -> int:
    """About what Python needs to hold them."""
    return sum(map(len, labels.rows + labels.columns)) + 64 * (len(labels.rows) + len(labels.columns))
