"""A mapping of arrays and JSON values, as a query's parameters or its answer, in JSON and in npz."""

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
import scipy.sparse as sp

from sketch_core.snapshot import Buffer
from sketch_core.validation import as_weight
from sketchd.codecs.arrays import csr_from_parts, read_npz, write_npz
from sketchd.errors import InvalidInput, Malformed, TooLarge

JSON = "application/json"
NPY = "application/x-npy"
NPZ = "application/x-npz"
PROTOBUF = "application/x-protobuf"
SNAPSHOT = "application/octet-stream"
PLAIN_PROTOBUF = f"{PROTOBUF}; arrays=plain"
# Far more than any request has, and far less than Python's recursion limit.
MAX_NESTING = 16
_SPARSE_PARTS = ("data", "indices", "indptr")
# About a millisecond's worth.
_VALUES_PER_STEP = 2**14
_SHORT_BYTES = 2**16
_LONG_INTEGER = re.compile(r"(?<![0-9.])[0-9]{19}")


def read_json(data: Buffer, place: str = "body") -> Any:
    try:
        value = orjson.loads(memoryview(data)[3:] if data[:3] == b"\xef\xbb\xbf" else data)
    except orjson.JSONDecodeError as error:
        literal = error.doc[error.pos : error.pos + 9].lstrip("-")[:3].lower()
        cause = "numbers must be finite, not NaN or infinity" if literal in ("nan", "inf") else error.msg
        raise Malformed(f"is not valid JSON: {cause}", f"{place}, line {error.lineno}, column {error.colno}") from None
    _require_shallow(value, place, MAX_NESTING)
    return value


def with_exact_integers(value: Any, text: str) -> Any:
    """The `value` that this valid JSON was read as, but with integers past 64 bits, which orjson reads as floats."""
    try:
        return json.loads(text.removeprefix("\ufeff")) if _LONG_INTEGER.search(text) else value
    except RecursionError:
        raise TooLarge(f"is nested deeper than {MAX_NESTING} levels", "body") from None


def _require_shallow(value: Any, place: str, depth: int) -> None:
    """Lists are followed by their first item alone: what differs from it is refused later, as ragged."""
    if isinstance(value, dict | list):
        if not depth:
            raise TooLarge(f"is nested deeper than {MAX_NESTING} levels", place)
        for item in value.values() if isinstance(value, dict) else value[:1]:
            _require_shallow(item, place, depth - 1)


def read_json_object(data: Buffer, place: str = "body") -> dict[str, Any]:
    value = read_json(data, place)
    if not isinstance(value, dict):
        raise InvalidInput(f"must be a JSON object, not {type(value).__name__}", place)
    return value


def write_json(value: Any) -> bytes:
    return orjson.dumps(value, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)


def write_long_json(members: Mapping[str, Any]) -> bytes:
    """As `write_json`, but in short steps, between which other threads run."""
    parts = []
    for name, value in members.items():
        parts += [b",", write_json(name), b":", *_steps(value)]
    return b"".join([b"{", *parts[1:], b"}"])


def _steps(value: Any) -> list[bytes]:
    size = getattr(value, "size", len(value) if isinstance(value, list) else 0)
    if size <= _VALUES_PER_STEP:
        return [write_json(value)]
    step = _VALUES_PER_STEP * len(value) // size
    parts = []
    for start in range(0, len(value), step or 1):
        parts += [b",", *([write_json(value[start : start + step])[1:-1]] if step else _steps(value[start]))]
    return [b"[", *parts[1:], b"]"]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.flags.c_contiguous else np.ascontiguousarray(value)
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def split(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The JSON values and the arrays. A sparse matrix becomes the arrays ``name.data``, ``name.indices``, …"""
    fields: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for name, value in values.items():
        if sp.issparse(value):
            matrix = sp.csr_array(value)
            arrays |= {f"{name}.{part}": np.asarray(getattr(matrix, part)) for part in (*_SPARSE_PARTS, "shape")}
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        elif value is not None:
            fields[name] = value.item() if isinstance(value, np.generic) else value
    return fields, arrays


def join(fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Undo `split`."""
    values = {**fields, **arrays}
    for name in [key.removesuffix(".indptr") for key in arrays if key.endswith(".indptr")]:
        shape = np.asarray(values.pop(f"{name}.shape", ()))
        if shape.shape != (2,) or shape.dtype.kind not in "iu" or not 0 <= shape[1] < 2**31:
            raise InvalidInput("must be two whole numbers", f"{name[:60]}.shape")
        parts = {part: values.pop(f"{name}.{part}") for part in _SPARSE_PARTS if f"{name}.{part}" in values}
        values[name] = csr_from_parts(parts, int(shape[1]), name[:60])
    return values


def write_npz_values(values: Mapping[str, Any]) -> bytes:
    """Numbers become arrays with no axes, and any other JSON value the UTF-8 bytes ``name.json``."""
    fields, arrays = split(values)
    for name, value in fields.items():
        if isinstance(value, int | float) and abs(value) < 2**63:
            arrays[name] = np.asarray(value)
        else:
            arrays[f"{name}.json"] = np.frombuffer(write_json(value), np.uint8)
    return write_npz(arrays)


def read_npz_values(data: Buffer, max_bytes: int | None = None) -> dict[str, Any]:
    fields = {}
    arrays = {}
    for name, array in read_npz(data, max_bytes).items():
        if name.endswith(".json"):
            fields[name.removesuffix(".json")] = read_json(array.tobytes(), name[:60])
        elif array.ndim == 0:
            fields[name] = array.item()
        else:
            arrays[name] = array
    return join(fields, arrays)


def max_age_in(parameters: bytes) -> float:
    """From a query's JSON, if that is short. A fault in it is left for the worker to name."""
    if len(parameters) <= _SHORT_BYTES and b'"max_age"' in parameters:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return as_weight(orjson.loads(parameters)["max_age"], "max_age")
    return 0.0


def read_transform(text: str | None) -> Any:
    """A transform given as text: a name, or a JSON object."""
    return read_json(text.encode(), "f") if text and text.lstrip().startswith("{") else text or None
