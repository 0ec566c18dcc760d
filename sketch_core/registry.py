"""The one list of kinds. The service, the CLI, the dashboard and the contract suite learn of a kind only from here."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sketch_core.base import Input, Sketch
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


def default_kind(takes: Input) -> str:
    """The first that is made for rows, or for updates."""
    return next(kind for kind in KINDS if sketch_type(kind).takes[0] == takes)


def describe_kinds() -> dict[str, dict[str, Any]]:
    """As JSON values, for programs that cannot import the kinds."""
    return {kind: _description(sketch_type(kind)) for kind in KINDS}


def _description(kind: type[Sketch]) -> dict[str, Any]:
    fields = kind.spec_type.model_fields
    methods = {name: getattr(kind, method) for name, method in sorted(kind.queries.items())}
    return {
        "purpose": kind.spec_type.purpose,
        "takes": list(kind.takes),
        "extent": "dim" if "dim" in fields else "shape",
        "may_be_open": "shape" in fields and not fields["shape"].is_required(),
        "choices": [choice._asdict() for choice in kind.spec_type.choices],
        "queries": {name: list(inspect.signature(method).parameters)[1:] for name, method in methods.items()},
    }


def parse_spec(spec: Any, max_bytes: int | None = None) -> Spec:
    """A checked `spec`, with its defaults filled in. Its `as_json()` is a dict, and `max_bytes()` its sketch's memory.

    Raises `SketchError` for a faulty field, and `LimitError` if the sketch could outgrow `max_bytes`.

    >>> parse_spec({"kind": "covariance", "dim": 784, "k": 10, "epsilon": 0.5}).size
    30
    """
    if not isinstance(spec, Spec):
        if not isinstance(spec, Mapping):
            raise SketchError(f"must be an object with a kind, not {quoted(spec)}", "spec")
        spec = sketch_type(spec.get("kind")).spec_type.parse(spec)
    if max_bytes is not None and (needed := spec.max_bytes()) > max_bytes:
        raise LimitError(f"this sketch could take {needed:,} bytes, past the limit of {max_bytes:,}", "spec")
    return spec


def create(spec: Mapping[str, Any] | Spec, operators: Mapping[str, Any] | None = None) -> Sketch:
    """An empty sketch of any kind.

    - `spec`: a dict with a "kind" from `KINDS`, and that class's parameters.
    - `operators`: `LearnedSketch` objects by name, for a spec that names an "operator". The sketch takes a copy.

    Raises `SketchError` for a faulty field.

    >>> create({"kind": "covariance", "dim": 784}).shape
    (None, 784)
    """
    parsed = parse_spec(spec)
    name = getattr(parsed, "operator", None)
    operators = operators or {}
    if name is not None and name not in operators:
        raise SketchError(f"there is no learned sketch named {quoted(name)}", "spec.operator")
    sketch: Any = sketch_type(parsed.kind).from_spec(parsed)
    if name is not None:
        sketch._adopt(operators[name])
    return sketch


def from_bytes(data: Buffer, max_bytes: int | None = None) -> Sketch:
    """The sketch that `to_bytes` saved as `data`, in this release or an earlier one.

    Raises `SnapshotError` for bytes that are damaged. For bytes from others give `max_bytes`, since a spec can ask for
    any amount of memory: past it, this raises `LimitError`.

    >>> from_bytes(create({"kind": "covariance", "dim": 3}).to_bytes()).summary()
    {'rows': 0}
    """
    state = unpack(data)
    try:
        spec = parse_spec(state.fields.get("spec"), max_bytes)
        return sketch_type(spec.kind)._from_state(spec, state)
    except (SnapshotError, LimitError):
        raise
    except SketchError as error:
        raise damaged(str(error)) from None
