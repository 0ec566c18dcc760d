"""Versioned, checksummed bytes for a JSON header and named arrays.

Layout, little-endian: 8 bytes of magic, a u32 format version, a u32 header length, the header as UTF-8 JSON,
each array's raw bytes in C order, and a u32 CRC-32 of all that precedes it. The header and each array are padded
to 8 bytes. The header is ``{"fields": {...}, "arrays": [[name, dtype, shape], ...]}``.

A reader trusts nothing: a checksum catches damage, but anyone can compute one.
"""

import json
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sketch_core.errors import SnapshotError, quoted

MAGIC = b"\x89SKETCH\n"
FORMAT_VERSION = 4
"""The newest that this release reads. Bytes carry the oldest version that holds them, for readers not yet upgraded."""
_PREFIX = struct.Struct("<8sII")
_CHECKSUM = struct.Struct("<I")
_DTYPES = frozenset(np.dtype(code).newbyteorder("<").str for code in "?bBhHiIqQefd")

Buffer = bytes | bytearray | memoryview


@dataclass
class State:
    """What a snapshot holds. The getters check what they return, and raise `SnapshotError`."""

    fields: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    version: int = 1
    """The oldest format version whose readers understand this state."""

    def integer(self, name: str, low: int = 0, high: int = 2**63 - 1) -> int:
        value = self.fields.get(name)
        if type(value) is not int or not low <= value <= high:
            raise damaged(f"{name} must be an integer from {low} to {high}, not {quoted(value)}")
        return value

    def counter(self, name: str) -> int:
        """A tally that merges can double without end, and whose exact value stops mattering long before its cap."""
        return min(self.integer(name, 0, 2**512), 2**62)

    def number(self, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        value: Any = self.fields.get(name)
        if type(value) not in (int, float) or not abs(value) <= 1.7976931348623157e308 or not low <= value <= high:
            raise damaged(f"{name} must be a finite number from {low} to {high}, not {quoted(value)}")
        return float(value)

    def array(self, name: str, dtype: DTypeLike, shape: Sequence[int | None], *, finite: bool = True) -> np.ndarray:
        """A writable copy of an array of exactly this type and shape; `None` allows any length."""
        value = self.arrays.get(name)
        if value is None:
            raise damaged(f"the array {name} is missing")
        fits = value.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, value.shape, strict=True))
        if value.dtype != np.dtype(dtype) or not fits:
            raise damaged(f"{name} must be {np.dtype(dtype)} {tuple(shape)}, not {value.dtype} {value.shape}")
        if finite and value.dtype.kind == "f" and not np.isfinite(value).all():
            raise damaged(f"{name} holds NaN or infinity")
        return value.copy()

    def put(self, name: str, part: "State") -> None:
        """Nest the state of a component under `name`."""
        self.fields[name] = part.fields
        self.version = max(self.version, part.version)
        self.arrays.update({f"{name}/{key}": value for key, value in part.arrays.items()})

    def part(self, name: str) -> "State":
        """The state that `put` nested under `name`."""
        fields = self.fields.get(name)
        prefix = f"{name}/"
        if not isinstance(fields, dict):
            raise damaged(f"the part {name} is missing")
        return State(fields, {key.removeprefix(prefix): a for key, a in self.arrays.items() if key.startswith(prefix)})


def damaged(cause: str) -> SnapshotError:
    return SnapshotError(cause, "snapshot")


def pack(state: State) -> bytes:
    return b"".join(packed_parts(state))


def packed_parts(state: State) -> list[Buffer]:
    """The bytes in order, as views of the state's own arrays."""
    arrays = {name: np.asarray(a, a.dtype.newbyteorder("<"), order="C") for name, a in state.arrays.items()}
    listing = [[name, a.dtype.str, a.shape] for name, a in arrays.items()]
    header = json.dumps({"fields": state.fields, "arrays": listing}, allow_nan=False, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    parts: list[Buffer] = [_PREFIX.pack(MAGIC, state.version, len(header)), header]
    for array in arrays.values():
        parts += [array.reshape(-1).view(np.uint8).data, bytes(-array.nbytes % 8)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return [*parts, _CHECKSUM.pack(checksum)]


def unpack(data: Buffer) -> State:
    """The state in `data`, whose arrays are views of it."""
    if not isinstance(data, Buffer):
        raise damaged(f"expected bytes, not {type(data).__name__}")
    view = memoryview(data)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    if len(view) < _PREFIX.size + _CHECKSUM.size or view[: len(MAGIC)] != MAGIC:
        raise damaged("these bytes are not a sketchd snapshot")
    _, version, header_size = _PREFIX.unpack_from(view)
    if not 1 <= version <= FORMAT_VERSION:
        raise damaged(
            f"format version {version} is unknown to this release, which reads 1 to {FORMAT_VERSION}; upgrade"
        )
    body = view[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack_from(view, len(body))[0]:
        raise damaged("the checksum does not match: the bytes are damaged or cut short")
    start = _PREFIX.size + header_size
    try:
        header = json.loads(bytes(body[_PREFIX.size : start]), parse_constant=int)  # int refuses NaN and Infinity
        if start > len(body) or not isinstance(header["fields"], dict):
            raise damaged("the header is malformed")
        return State(header["fields"], _read_arrays(header["arrays"], body[start:]), version)
    except SnapshotError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise damaged("the header is malformed") from error


def _read_arrays(listing: Sequence[Any], body: memoryview) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    offset = 0
    for name, dtype, shape in listing:
        known = isinstance(name, str) and dtype in _DTYPES and len(shape) <= 8
        if not known or any(type(n) is not int or n < 0 for n in shape):
            raise damaged(f"the array {quoted(name)} has an unsupported type or shape")
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if offset + size > len(body):
            raise damaged(f"the array {quoted(name)} runs past the end")
        if name in arrays:
            raise damaged(f"the array {quoted(name)} is listed twice")
        arrays[name] = np.frombuffer(body[offset : offset + size], dtype).reshape(shape)
        if dtype == "|b1" and arrays[name].view(np.uint8).max(initial=0) > 1:
            raise damaged(f"the array {quoted(name)} holds other values than true and false")
        offset += size + -size % 8
    if offset != len(body):
        raise damaged("the arrays do not fill the snapshot")
    return arrays
