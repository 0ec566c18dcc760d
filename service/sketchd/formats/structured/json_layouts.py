"""The ways in which one JSON document holds a table, among them all of pandas' `orient`s."""

from collections.abc import Collection
from typing import Any

from sketch_core.naming.alignment import folded
from sketchd.errors import InvalidInput
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import looks_like_time
from sketchd.formats.unpacking.content import Content

Records = tuple[list[Any], Collection[str]]
"""Lists or objects, and the keys of those that hold row labels."""

_LABELS = ""
# A year or a wavelength may name a column, but a number this long is a time in milliseconds.
_LEAST_TIME_DIGITS = 9


def records_of(value: Any, content: Content, options: ReadOptions, target: Target) -> Records:
    if isinstance(value, list):
        return value, ()
    if not isinstance(value, dict) or not value:
        raise InvalidInput("must be a list of rows, or an object that holds a table", content.name)
    data = value.get("data")
    if isinstance(data, list) and isinstance(value.get("schema"), dict):
        keys = value["schema"].get("primaryKey")
        return data, keys if isinstance(keys, list) else ()
    if (
        isinstance(data, list)
        and isinstance(value.get("columns"), list)
        and value.keys() <= {"columns", "index", "data"}
    ):
        return _split(value, content.name)
    if all(isinstance(part, dict) for part in value.values()):
        return _nested(value, content, options, target)
    if not all(isinstance(part, list) for part in value.values()):
        return [value], ()
    first = next(iter(value.values()))
    if len(value) == 1 and (value.keys() == {"rows"} or (first and isinstance(first[0], dict))):
        return first, ()
    if len(set(map(len, value.values()))) > 1:
        raise InvalidInput("its lists must be equally long", content.name)
    if "rows" in value and first and isinstance(value["rows"][0], dict):
        raise InvalidInput(
            "with records as its rows, it can have no other key; put those into the records", content.name
        )
    return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)], ()


def _split(value: dict[str, Any], name: str) -> Records:
    names = list(map(str, value["columns"]))
    rows = value["data"]
    if len(set(names)) < len(names):
        raise InvalidInput("two columns have the same name", name)
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise InvalidInput(f"must be a list of {len(names)}, one for each column", f"{name}, row {number}")
    index = value.get("index")
    labels = list(map(str, index)) if isinstance(index, list) and len(index) == len(rows) else []
    return _labelled(labels, [dict(zip(names, row, strict=True)) for row in rows])


def _nested(value: dict[str, dict[str, Any]], content: Content, options: ReadOptions, target: Target) -> Records:
    """pandas' default has a key for each column, and `orient="index"` one for each row."""
    inner = list(dict.fromkeys(key for part in value.values() for key in part))
    orient = options.orient
    if orient is None:
        expected = set(map(folded, [*options.named_columns, *target.roles, *target.labels.columns[:100]]))
        outer_score, inner_score = (_likeness_to_columns(keys, expected) for keys in (list(value), inner))
        orient = "index" if inner_score > outer_score else "columns"
        if inner_score >= outer_score:
            kind, other = ("rows", "columns") if orient == "index" else ("columns", "index")
            text = f"its outer keys are taken for {kind}; --orient {other} overrides this"
            content.notes.say("orient", f"{content.name}: {text}")
    if orient == "index":
        return _labelled(list(value), list(value.values()))
    if len(inner) * len(value) > 16 * sum(map(len, value.values())) + 2**20:
        raise InvalidInput("its columns have too few rows in common to be a table", content.name)
    return _labelled(inner, [{name: column.get(key) for name, column in value.items()} for key in inner])


def _likeness_to_columns(keys: list[str], expected: set[str]) -> int:
    if expected.intersection(map(folded, keys)):
        return 3
    if all(looks_like_time(key) or (key.isdecimal() and len(key) >= _LEAST_TIME_DIGITS) for key in keys):
        return 0
    return 1 if all(map(str.isdecimal, keys)) else 2


def _labelled(labels: list[str], records: list[dict[str, Any]]) -> Records:
    """Labels come last, so that the columns keep their numbers. A plain numbering is no label."""
    if labels == list(map(str, range(len(labels)))) or any(_LABELS in record for record in records):
        return records, ()
    return [record | {_LABELS: label} for record, label in zip(records, labels, strict=True)], (_LABELS,)
