"""From a file and the options given to a spec, and from a spec to the number of factors to show."""

from collections.abc import Mapping
from typing import Any

from sketch_core.registry import parse_spec, sketch_type
from sketch_core.spec import Spec
from sketchd.errors import Conflict, InvalidInput
from sketchd.formats.sources import Source, Target

DEFAULT_RANK, DEFAULT_LINEAR_SIZE = 10, 40


def target_for(chosen: Mapping[str, Any]) -> Target:
    """For a sketch that is yet to be made."""
    return Target(sketch_type(chosen["kind"]).takes[0] if "kind" in chosen else None, chosen.get("shape"))


def spec_for(source: Source, chosen: Mapping[str, Any]) -> Spec:
    """The spec of a new sketch for `source`, with the fields that the user has `chosen`."""
    fields: dict[str, Any]
    if source.holds == "rows" and source.shape:
        fields = {"kind": "covariance", "dim": source.shape[1]}
    elif shape := chosen.get("shape", source.shape):
        fields = {"kind": chosen.get("kind", "transformed"), "shape": shape}
        fields |= {"size": DEFAULT_LINEAR_SIZE} if fields["kind"] == "linear" else {}
    else:
        raise InvalidInput("is needed for a new sketch, as the file does not say how large the matrix is", "--shape")
    return _with_options(fields, chosen)


def require_agreement(stored: Mapping[str, Any], chosen: Mapping[str, Any]) -> None:
    """Refuse options that differ from an existing sketch's spec: ignoring them would mislead."""
    if chosen.get("kind", stored["kind"]) != stored["kind"]:
        raise Conflict(f"the sketch exists, and is {stored['kind']}", "--kind")
    wanted = _with_options(stored, chosen).as_json()
    for name in chosen:
        if wanted.get(name) != stored.get(name):
            cause = f"the sketch exists with {name} {stored.get(name, 'off')}, not {wanted.get(name)}"
            raise Conflict(cause + ("; sketchd raise-memory can raise it" if name == "memory" else ""), _flag(name))


def default_rank(spec: Mapping[str, Any]) -> int:
    return min(DEFAULT_RANK, *spec.get("shape", ()), spec.get("dim", DEFAULT_RANK), spec.get("size", DEFAULT_RANK))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _with_options(fields: Mapping[str, Any], chosen: Mapping[str, Any]) -> Spec:
    known = sketch_type(fields["kind"]).spec_type.model_fields
    for name in chosen:
        if name not in known:
            raise InvalidInput(f"does not apply to a {fields['kind']} sketch", _flag(name))
    return parse_spec({**fields, **chosen})
