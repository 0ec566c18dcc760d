"""From a file and the options given to a spec."""

from collections.abc import Mapping
from typing import Any

from sketch_core.errors import SketchError
from sketch_core.naming.names import AxisNames
from sketch_core.registry import default_kind, parse_spec, sketch_type
from sketch_core.spec import Spec
from sketchd.errors import Conflict, InvalidInput
from sketchd.formats.sources import Source, Target
from sketchd.model.batches import UpdateBatch

# Numbers are too sparse to be indices if the largest is this many times their count.
_SPARSE = 4


def target_for(chosen: Mapping[str, Any]) -> Target:
    """For a sketch that is yet to be made."""
    return Target(sketch_type(chosen["kind"]).takes[0] if "kind" in chosen else None, chosen.get("shape"))


def may_be_open(chosen: Mapping[str, Any]) -> bool:
    """Whether the chosen kind and method can do without a shape."""
    fields = {"kind": default_kind("updates")} | {name: chosen[name] for name in ("kind", "method") if name in chosen}
    try:
        return parse_spec(fields).is_open
    except SketchError:
        return False


def has_names(source: Source) -> bool:
    """Whether any ids are text, or numbers too sparse to be indices. The source must be read for an open sketch."""
    from sketchd.formats.tables.id_columns import as_index

    axes = AxisNames.of()
    largest = [0.0, 0.0]
    for batch in source.batches():
        assert isinstance(batch, UpdateBatch)
        for axis, ids in enumerate((batch.i, batch.j)):
            new = axes[axis].place(ids)[1]
            for number in map(as_index, new):
                if number is None:
                    return True
                largest[axis] = max(largest[axis], number)
            axes[axis].extend(new)
    return any(most > _SPARSE * len(names) for most, names in zip(largest, axes, strict=True))


def spec_for(source: Source, chosen: Mapping[str, Any], *, is_open: bool = False) -> Spec:
    """The spec of a new sketch for `source`, with the fields that the user has `chosen`."""
    kind = chosen.get("kind") or default_kind(source.holds)
    fields = {"kind": kind}
    if shape := chosen.get("shape", source.shape):
        fields |= sketch_type(kind).spec_type.fields_for(shape)
    elif not is_open:
        cause = "is needed for a new sketch, as the file does not say how large the matrix is"
        advice = "; or give --ids text, and the ids are names and the sketch grows" if may_be_open(chosen) else ""
        raise InvalidInput(cause + advice, "--shape")
    return _with_options(fields, chosen)


def require_agreement(stored: Mapping[str, Any], chosen: Mapping[str, Any]) -> None:
    """Refuse options that differ from an existing sketch's spec: ignoring them would mislead."""
    if chosen.get("kind", stored["kind"]) != stored["kind"]:
        raise Conflict(f"the sketch exists, and is {stored['kind']}", "--kind")
    if stored.get("monitor") and "monitor" in chosen:  # only what was given has to agree
        chosen = {**chosen, "monitor": stored["monitor"] | ({} if chosen["monitor"] is True else chosen["monitor"])}
    wanted = _with_options(stored, chosen).as_json()
    for name in chosen:
        if wanted.get(name) != stored.get(name):
            cause = f"the sketch exists with {name} {stored.get(name, 'off')}, not {wanted.get(name)}"
            raise Conflict(cause + ("; sketchd raise-memory can raise it" if name == "memory" else ""), _flag(name))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _with_options(fields: Mapping[str, Any], chosen: Mapping[str, Any]) -> Spec:
    known = sketch_type(fields["kind"]).spec_type.model_fields
    for name in chosen:
        if name not in known:
            raise InvalidInput(f"does not apply to a {fields['kind']} sketch", _flag(name))
    return parse_spec({**fields, **chosen})
