"""Arrays to and from protobuf messages, for both ends of the gRPC API."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from sketch_core.errors import quoted
from sketch_core.naming.ids import Ids, MixedIds
from sketch_core.naming.texts import Texts
from sketch_core.snapshot import Buffer
from sketchd.codecs import values
from sketchd.codecs.arrays import csr_from_parts
from sketchd.errors import InvalidInput, Malformed
from sketchd.model.batches import ROW_EXTRAS, join_ids
from sketchd.v1 import sketchd_pb2 as pb

PROBLEM_KEY = "sketchd-problem-bin"
Parsed = TypeVar("Parsed", bound=Message)

# More than a packed batch has.
_MOST_BATCH_FIELDS = 16
_LENGTH_DELIMITED = 2
_DTYPES = {code: np.dtype(name.lower()).newbyteorder("<") for name, code in pb.DType.items()}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}


def parse(kind: type[Parsed], data: Buffer) -> Parsed:
    message = kind()
    try:
        message.ParseFromString(data)  # type: ignore[arg-type]
    except DecodeError:
        raise Malformed(f"is not a valid {kind.DESCRIPTOR.name}", "message") from None
    return message


def is_packed_batch(data: Buffer) -> bool:
    """Whether these bytes are a batch of a few large fields, and not of one for each name. It reads only their tags."""
    view = memoryview(data)
    at = 0
    numbers = list[int]()
    while at < len(view) and len(numbers) < _MOST_BATCH_FIELDS:
        tag, at = _varint(view, at)
        value, at = _varint(view, at)
        at += value if tag & 7 == _LENGTH_DELIMITED else 0
        numbers.append(tag >> 3)
    return at == len(view) and pb.BatchHeader.SEQUENCE_FIELD_NUMBER in numbers


def _varint(view: memoryview, at: int) -> tuple[int, int]:
    value = length = 0
    for length, byte in enumerate(view[at : at + 10], 1):
        value |= (byte & 0x7F) << 7 * (length - 1)
        if byte < 0x80:
            break
    return value, at + length


def write_array(message: pb.Array, array: np.ndarray) -> None:
    """Fill `message` in place: building one and assigning it would copy the values again."""
    dtype = array.dtype.newbyteorder("<")
    dtype = dtype if dtype in _CODES else _DTYPES[pb.FLOAT64]
    message.shape.extend(array.shape)
    message.dtype = _CODES[dtype]  # type: ignore[assignment]
    message.packed = array.astype(dtype, copy=False).tobytes()


def read_array(message: pb.Array, place: str) -> np.ndarray:
    packed = message.packed
    dtype = _DTYPES.get(message.dtype)
    if packed and message.values:
        raise InvalidInput("has both plain and packed values", place)
    if dtype is None or len(packed) % dtype.itemsize:
        raise InvalidInput(f"{len(packed)} packed bytes are not a whole number of values of a known dtype", place)
    array = np.array(message.values, np.float64) if message.values else np.frombuffer(packed, dtype)
    shape = tuple(message.shape[:9]) or array.shape
    if len(shape) > 8 or not all(0 <= n < 2**31 for n in shape) or math.prod(shape) != array.size:
        raise InvalidInput(f"{array.size} values do not fill the shape {quoted(shape)}", place)
    try:
        return array.reshape(shape)
    except ValueError:
        raise InvalidInput(f"has the impossible shape {quoted(shape)}", place) from None


def write_values(message: pb.Values, named: Mapping[str, Any], *, plain: bool = False) -> None:
    fields, arrays = values.split(named)
    message.fields_json = values.write_json(fields).decode()
    for name, array in arrays.items():
        if plain:
            message.arrays[name].shape.extend(array.shape)
            message.arrays[name].values.extend(array.astype(np.float64).ravel())
        else:
            write_array(message.arrays[name], array)


def parse_values(data: Buffer) -> pb.Values:
    return parse(pb.Values, data)


def read_values(message: pb.Values) -> dict[str, Any]:
    fields = values.read_json_object((message.fields_json or "{}").encode(), "fields_json")
    return values.join(fields, {name: read_array(array, name[:60]) for name, array in message.arrays.items()})


def read_rows(data: Buffer, width: int) -> tuple[Any, dict[str, Any]]:
    batch = parse(pb.RowBatch, data)
    given: list[Any] = list(ROW_EXTRAS)
    extras: dict[str, Any] = {name: read_array(getattr(batch, name), name) for name in given if batch.HasField(name)}
    extras["missing"] = batch.missing or None
    if batch.HasField("sparse"):
        parts = {
            part: read_array(getattr(batch.sparse, part), f"rows.{part}") for part in ("indptr", "indices", "data")
        }
        return csr_from_parts(parts, width), extras
    rows = read_array(batch.dense, "rows")
    if not batch.dense.shape and rows.size % width:
        raise InvalidInput(f"{rows.size} values are not a whole number of rows of {width}", "rows")
    return (rows if batch.dense.shape else rows.reshape(-1, width)), extras


def read_updates(data: Buffer) -> dict[str, Any]:
    batch = parse(pb.UpdateBatch, data)
    if not batch.HasField("packed"):
        i = _plain_ids(batch.i, batch.i_names)
        j = _plain_ids(batch.j, batch.j_names)
        return {"i": i, "j": j, "delta": np.array(batch.delta)}
    if batch.i or batch.j or batch.delta or batch.i_names or batch.j_names:
        raise InvalidInput("has both plain and packed updates", "updates")
    packed: Any = batch.packed
    arrays = {"delta": read_array(packed.delta, "delta")}
    for name in "ij":
        if has_names := packed.HasField(f"{name}_names"):
            names = getattr(packed, f"{name}_names")
            arrays[f"{name}.text"] = np.frombuffer(names.text, np.uint8)
            arrays[f"{name}.lengths"] = read_array(names.lengths, f"{name}_names.lengths")
        if packed.HasField(name) or not has_names:
            arrays[name] = read_array(getattr(packed, name), name)
    return join_ids(arrays)


def write_updates(message: pb.PackedUpdates, arrays: Mapping[str, np.ndarray]) -> None:
    """From the arrays of an `UpdateBatch`."""
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        if part == "text":
            getattr(message, f"{name}_names").text = array.tobytes()
        else:
            write_array(getattr(message, f"{name}_names").lengths if part else getattr(message, name), array)


def _plain_ids(numbers: Sequence[int], names: Sequence[str]) -> Ids:
    if not names:
        return np.array(numbers, np.int64)
    texts = Texts.of(list(names))
    return MixedIds(texts, np.array(numbers, np.int64)) if numbers else texts
