"""The one list of kinds. The service, the CLI and the contract suite learn of a kind only from here."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sketch_core.base import Sketch
from sketch_core.errors import LimitError, SketchError, SnapshotError, quoted
from sketch_core.snapshot import Buffer, damaged, unpack
from sketch_core.spec import Spec

# Imported on first use, so that a program pays only for the kinds that it makes.
KINDS = {
    "covariance": "sketch_core.covariance:FrequentDirections",
    "transformed": "sketch_core.transformed:TransformedSketch",
    "linear": "sketch_core.linear:LinearSketch",
}


def sketch_type(kind: object) -> type[Sketch]:
    if not isinstance(kind, str) or kind not in KINDS:
        raise SketchError(f"must be one of {', '.join(KINDS)}, not {quoted(kind)}", "spec.kind")
    module, name = KINDS[kind].split(":")
    return getattr(import_module(module), name)


def parse_spec(spec: Any, max_bytes: int | None = None) -> Spec:
    """A checked spec with its defaults filled in, refused if its sketch could outgrow `max_bytes`."""
    if not isinstance(spec, Spec):
        if not isinstance(spec, Mapping):
            raise SketchError(f"must be an object with a kind, not {quoted(spec)}", "spec")
        spec = sketch_type(spec.get("kind")).spec_type.parse(spec)
    if max_bytes is not None and (needed := spec.max_bytes()) > max_bytes:
        raise LimitError(f"this sketch could take {needed:,} bytes, past the limit of {max_bytes:,}", "spec")
    return spec


def create(spec: Mapping[str, Any] | Spec, operators: Mapping[str, Any] | None = None) -> Sketch:
    """An empty sketch from a spec such as ``{"kind": "covariance", "dim": 784}``.

    If the spec names an `operator`, the sketch takes a copy of that `LearnedSketch` from `operators`.
    """
    parsed = parse_spec(spec)
    name, operators = getattr(parsed, "operator", None), operators or {}
    if name is not None and name not in operators:
        raise SketchError(f"there is no learned sketch named {quoted(name)}", "spec.operator")
    sketch: Any = sketch_type(parsed.kind).from_spec(parsed)
    if name is not None:
        sketch._adopt(operators[name])
    return sketch


def from_bytes(data: Buffer, max_bytes: int | None = None) -> Sketch:
    """The sketch that `to_bytes` saved. For bytes from others, give `max_bytes`: a spec can ask for any amount."""
    state = unpack(data)
    try:
        spec = parse_spec(state.fields.get("spec"), max_bytes)
        sketch = sketch_type(spec.kind).from_spec(spec)
        sketch._restore_names(state.part("labels"))
        sketch._restore_naming(state.fields)
        sketch._restore(state.part("sketch"))
    except (SnapshotError, LimitError):
        raise
    except SketchError as error:
        raise damaged(str(error)) from None
    return sketch
