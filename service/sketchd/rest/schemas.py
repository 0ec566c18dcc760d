"""JSON schemas of the library's result types and of the readers' options, made from those very classes."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np

from sketchd.formats.sources import ReadOptions

Schema = dict[str, Any]

_SCALARS = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}
_VECTOR = {"type": "array", "items": {"type": "number"}}
_ARRAY = {"anyOf": [_VECTOR, {"type": "array", "items": _VECTOR}]}


def fields_of(result: type) -> dict[str, Schema]:
    hints = typing.get_type_hints(result)
    return {field.name: _schema_of(hints[field.name]) for field in dataclasses.fields(result)}


def reading_parameters() -> list[Schema]:
    """For a route that takes a file."""
    properties = ReadOptions.model_json_schema()["properties"]
    return [{"name": name, "in": "query", "schema": _without_null(schema)} for name, schema in properties.items()]


def _schema_of(hint: Any) -> Schema:
    if isinstance(hint, types.UnionType):
        return {"anyOf": [_schema_of(member) for member in typing.get_args(hint)]}
    if typing.get_origin(hint) is list:
        return {"type": "array", "items": _schema_of(typing.get_args(hint)[0])}
    return _ARRAY if hint is np.ndarray else {"type": _SCALARS[hint]}


def _without_null(schema: Schema) -> Schema:
    """In a URL, a parameter is left out instead."""
    choices = [choice for choice in schema.get("anyOf", [schema]) if choice.get("type") != "null"]
    return choices[0] if len(choices) == 1 else {"anyOf": choices}
