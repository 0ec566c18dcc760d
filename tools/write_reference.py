"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
PUBLIC = {
    "sketch_core": "FrequentDirections TransformedSketch LinearSketch Sketch create from_bytes parse_spec Labels "
    "Factors Estimate Ranking Rankings Scores Incidents Alarms Regression learn_sketch LearnedSketch Solution "
    "SketchError SnapshotError LimitError SketchWarning",
    "sketch_core.sklearn": "SketchPCA",
    "sketch_core.dask": "sketch_array",
    "sketch_core.transformed": "multipass_factors",
    "sketch_core.linear": "count_sketch sparse_jl_sketch gaussian_sketch one_sided_factors",
    "sketch_core.learned": "solve",
    "sketchd": "Client RemoteSketch RemoteOperator AsyncClient AsyncRemoteSketch AsyncRemoteOperator Receipt",
    "sketchd.errors": "SketchdError InvalidInput Malformed TooLarge UnsupportedMedia QuotaExceeded Unauthorized "
    "Forbidden NotFound Conflict PreconditionFailed Stalled Busy Unavailable Damaged",
}
# Public only because the service, the command line or a new kind needs them.
_PLUMBING = re.compile(
    "axis_names|cached_bytes|cells|column_index|example_specs|filled|from_spec|locate|merged|pieces_of|problem|"
    "push_piece|restore|snapshot_parts|state|update_located|warm_up|set_.*_request"
)
_INTRODUCTION = """# Python reference

What `help()` shows for each public name. This page is made from the docstrings, by `make reference`. In the examples,
`np` is NumPy, `url` a server's address, and `client` a `Client` of it.
"""


def public_objects() -> Iterator[tuple[str, Any]]:
    for module, names in PUBLIC.items():
        for name in names.split():
            yield f"{module}.{name}", getattr(import_module(module), name)


def members_of(owner: Any) -> Iterator[tuple[str, Any]]:
    """A class's public methods and properties, less those that it inherits from a class with its own entry."""
    listed = [other for _, other in public_objects() if other is not owner]
    seen = set()
    for parent in getattr(owner, "__mro__", ()):
        if parent in listed or not parent.__module__.startswith(("sketch_core", "sketchd")):
            continue
        for name, member in vars(parent).items():
            is_documented = inspect.isfunction(member) or isinstance(member, property | classmethod)
            if is_documented and not name.startswith("_") and name not in seen:
                seen.add(name)
                yield name, getattr(owner, name)


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """None for a property, and for a class that users do not make themselves."""
    if isinstance(function, property) or re.search("Remote|^Sketch$|Warning", function.__name__):
        return []
    called = function.__init__ if inspect.isclass(function) and not issubclass(function, tuple) else function
    return [parameter for parameter in inspect.signature(called).parameters.values() if parameter.name != "self"]


def _call(name: str, function: Any) -> str:
    if isinstance(function, property):
        return name
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters_of(function)]
    returned = inspect.signature(function).return_annotation if inspect.isroutine(function) else None
    is_named = inspect.isclass(returned) and returned.__module__.startswith(("sketch_core", "sketchd"))
    return f"{name}{inspect.Signature(bare)}" + (f" -> {returned.__name__}" if is_named else "")


def _text(documented: Any) -> str:
    return re.sub(r"^>>> .*", r"```pycon\n\g<0>\n```", inspect.getdoc(documented) or "", flags=re.M | re.S)


def _entry(name: str, documented: Any) -> Iterator[str]:
    yield f"## `{name}`"
    is_made_by_users = not issubclass(documented, BaseException | tuple) if inspect.isclass(documented) else True
    if is_made_by_users and parameters_of(documented) and not hasattr(documented, "__dataclass_fields__"):
        yield f"`{_call(documented.__name__, documented)}`"
    yield _text(documented)
    if documented.__name__.startswith("Async"):  # its methods are those of its blocking twin
        return
    for member_name, member in members_of(documented):
        if not _PLUMBING.fullmatch(member_name) and member.__doc__:
            yield f"### `{_call(member_name, member)}`"
            yield _text(member)


def page() -> str:
    entries = [part for name, documented in public_objects() for part in _entry(name, documented)]
    return "\n\n".join([_INTRODUCTION.strip(), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
