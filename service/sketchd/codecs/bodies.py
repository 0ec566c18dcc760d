"""The body of a write to a batch, and the body of a query to its parameters."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import quoted
from sketch_core.naming.ids import Ids, RoundedIdError, as_ids
from sketch_core.naming.texts import Texts
from sketch_core.snapshot import Buffer
from sketch_core.times import as_times
from sketch_core.validation import as_numbers, as_row_weights, as_triples, with_nan
from sketchd.codecs import messages
from sketchd.codecs.arrays import csr_from_parts, is_scipy_sparse, read_npy, read_npz, require_keys, scipy_sparse
from sketchd.codecs.long_json import PIECE_BYTES, read_long_json
from sketchd.codecs.values import (
    JSON,
    NPY,
    NPZ,
    PROTOBUF,
    read_json,
    read_json_object,
    read_npz_values,
    with_exact_integers,
)
from sketchd.errors import InvalidInput, Malformed, TooLarge, UnsupportedMedia
from sketchd.model import batches
from sketchd.model.batches import ROW_EXTRAS, RowBatch, UpdateBatch
from sketchd.model.limits import Limits

# So much JSON takes a few milliseconds to parse.
_QUICK_BYTES = PIECE_BYTES
_SPARSE_KEYS = {"indices", "values"}
_ID_PARAMETERS = {"id", "ids", "rows", "columns", "history", "among", "exclude"}
_FILE_TYPES = "or a file's type such as text/csv, or application/octet-stream for any file"


@dataclass(slots=True)
class Body:
    """Bytes as they arrived, and what the sender said about them."""

    data: Buffer
    media_type: str = JSON
    content_encoding: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)

    def plain(self, limits: Limits, limit: str | None = None) -> Buffer:
        """The bytes without their content encoding."""
        limit = limit or ("json_bytes" if self.media_type == JSON else "body_bytes")
        data = self.data
        if self.content_encoding in ("gzip", "x-gzip", "deflate"):
            data = _inflate(data, getattr(limits, limit))
        elif self.content_encoding not in (None, "identity"):
            raise UnsupportedMedia(f"must be gzip or deflate, not {quoted(self.content_encoding)}", "Content-Encoding")
        limits.require(limit, len(data), "body")
        return data


def _inflate(data: Buffer, limit: int) -> bytes:
    parts: list[bytes] = []
    room = limit
    for _ in range(256):  # gzip allows several members, one after the other
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        try:
            parts.append(inflater.decompress(data, room + 1))
        except zlib.error as error:
            raise Malformed(f"does not decompress: {error}", "body") from None
        room -= len(parts[-1])
        if room < 0:
            raise TooLarge(f"decompresses to more than the limit of {limit:,} bytes", "body")
        if not inflater.eof:
            raise Malformed("its compressed stream is cut short", "body")
        if not (data := inflater.unused_data):
            return b"".join(parts)
    raise TooLarge("has more than 256 gzip members", "body")


def is_slow(body: Body) -> bool:
    """Whether decoding a body that has no content encoding could hold Python's lock for long."""
    if body.media_type == NPZ:
        with contextlib.suppress(Exception):  # the reader says what is wrong with it
            members = zipfile.ZipFile(io.BytesIO(body.data[-_QUICK_BYTES:])).infolist()
            return sum(member.file_size for member in members if ".json" in member.filename) > _QUICK_BYTES
    if len(body.data) <= _QUICK_BYTES or body.media_type == NPY:
        return False
    return body.media_type != PROTOBUF or not messages.is_packed_batch(body.data)


def decode_object(body: Body, limits: Limits) -> dict[str, Any]:
    return read_json_object(body.plain(limits))


def decode_parameters(body: Body, width: int, is_open: bool, limits: Limits) -> dict[str, Any]:
    data = body.plain(limits)
    if body.media_type == NPZ:
        return read_npz_values(data, limits.body_bytes)
    if body.media_type == PROTOBUF:
        return messages.read_values(messages.parse_values(data))
    if body.media_type != JSON:
        raise _unsupported(body, JSON, NPZ)
    parameters = json_object(data, width) if len(data) else {}
    if is_open and parameters.keys() & _ID_PARAMETERS:
        parameters = with_exact_integers(parameters, str(data, "utf-8"))
    elif "rows" in parameters:
        parameters["rows"] = _json_rows(with_nan(parameters["rows"]), width)
    return parameters


def json_object(data: Buffer, width: int = 0) -> dict[str, Any]:
    """Its long lists may come as arrays; sparse rows too, if their `width` is given."""
    value = _long_json(data, width)
    return value if isinstance(value, dict) else read_json_object(data)


def _long_json(data: Buffer, width: int, *, may_have_gaps: bool = False) -> Any:
    """`None` for a body that is short, or faulty."""

    def compact(items: list[Any]) -> Any:
        if isinstance(items[0], dict):
            return _json_rows(items, width)
        kinds = set(map(type, items))
        if str in kinds:
            return Texts.of(items) if kinds == {str} else items
        return as_numbers(with_nan(items) if may_have_gaps else items, "")

    if len(data) > PIECE_BYTES:
        with contextlib.suppress(ValueError):
            return read_long_json(bytes(data), compact)
    return None


def decode_rows(body: Body, width: int, limits: Limits) -> RowBatch:
    data = body.plain(limits)
    missing = body.options.get("missing")
    extras: Mapping[str, Any]
    if body.media_type == NPY:
        rows = read_npy(data)
        extras = {}
    elif body.media_type == NPZ:
        rows, extras = _npz_rows(read_npz(data, limits.body_bytes), limits)
    elif body.media_type == PROTOBUF:
        rows, extras = messages.read_rows(data, width)
        missing = extras.get("missing")
    elif body.media_type == JSON:
        fields = _long_json(data, width, may_have_gaps=bool(missing))
        fields = read_json(data) if fields is None else fields
        fields = fields if isinstance(fields, dict) else {"rows": fields}
        _require_exactly(fields, ("rows",), optional=ROW_EXTRAS)
        rows = _json_rows(with_nan(fields["rows"]) if missing else fields["rows"], width)
        extras = fields
    else:
        raise _unsupported(body, JSON, NPY, NPZ, _FILE_TYPES)
    if not sp.issparse(rows):
        rows = as_numbers(rows, "rows")
        if rows.ndim < 2:
            rows = rows.reshape(1, -1) if rows.size else rows.reshape(0, width)
    if missing not in (None, "mean"):
        raise InvalidInput(f"can only be mean for an array, not {quoted(missing)}; a table takes more", "missing")
    index, weights, times = (extras.get(name) for name in ROW_EXTRAS)
    index = None if index is None else np.atleast_1d(as_numbers(index, "index"))
    weights = None if weights is None else as_row_weights(weights, rows.shape[0])
    times = None if times is None else as_times(times, rows.shape[0])
    return RowBatch(rows, index, weights=weights, times=times, missing="mean" if missing else None)


def _npz_rows(arrays: dict[str, np.ndarray], limits: Limits) -> tuple[Any, dict[str, Any]]:
    extras = {"index": arrays.pop("index", None)}
    if len(arrays) > 1:  # an only array holds the rows, whatever its name
        extras["weights"] = arrays.pop("weights", None)
    if len(arrays) > 1:
        extras["times"] = arrays.pop("times", None)
    if is_scipy_sparse(arrays):
        return scipy_sparse(arrays, limits.batch_bytes // 8), extras
    if len(arrays) != 1:
        raise InvalidInput(f"must be a SciPy sparse matrix or hold one array, not {quoted(list(arrays))}", "body")
    return arrays.popitem()[1], extras


def _json_rows(rows: Any, width: int) -> Any:
    """Dense rows and records as they are; sparse ones from CSR parts, or from a list of {"indices", "values"}."""
    if isinstance(rows, dict):
        return csr_from_parts(rows, width)
    if not (isinstance(rows, list) and rows and isinstance(rows[0], dict) and rows[0].keys() & _SPARSE_KEYS):
        return rows
    for at, row in enumerate(rows):
        listed = isinstance(row, dict) and row.keys() == _SPARSE_KEYS
        if not listed or not all(isinstance(part, list) for part in row.values()):
            raise InvalidInput('must be {"indices": [...], "values": [...]}', f"rows[{at}]")
        if len(row["indices"]) != len(row["values"]):
            raise InvalidInput("indices and values must be equally long", f"rows[{at}]")
        for column in row["indices"]:
            if type(column) not in (int, float) or not 0 <= column < width or column % 1:
                cause = f"must be whole numbers from 0 to {width - 1}, not {quoted(column)}"
                raise InvalidInput(cause, f"rows[{at}].indices")
        as_numbers(row["values"], f"rows[{at}].values")
    parts = {
        "indptr": [0, *accumulate(len(row["indices"]) for row in rows)],
        "indices": list(chain.from_iterable(row["indices"] for row in rows)),
        "data": list(chain.from_iterable(row["values"] for row in rows)),
    }
    return csr_from_parts(parts, width)


def decode_updates(body: Body, is_open: bool, limits: Limits) -> UpdateBatch:
    data = body.plain(limits)
    fields: Mapping[str, Any]
    if body.media_type == NPZ:
        fields = batches.join_ids(read_npz(data, limits.body_bytes))
        if is_scipy_sparse(fields):
            fields = _npz_triples(fields, limits)
    elif body.media_type == PROTOBUF:
        fields = messages.read_updates(data)
    elif body.media_type == JSON:
        fields = json_object(data)
    else:
        raise _unsupported(body, JSON, NPZ, _FILE_TYPES)
    _require_exactly(fields, ("i", "j", "delta"))
    try:
        i, j = (_ids(fields[name], name, is_open) for name in "ij")
    except RoundedIdError:
        if body.media_type != JSON:
            raise
        fields = with_exact_integers(fields, str(data, "utf-8"))
        i, j = (_ids(fields[name], name, is_open) for name in "ij")
    delta = as_numbers(fields["delta"], "delta")
    return UpdateBatch(i, j, delta if delta.ndim else np.full(len(i), delta))


def _npz_triples(arrays: Mapping[str, np.ndarray], limits: Limits) -> dict[str, np.ndarray]:
    triples = as_triples(scipy_sparse(arrays, limits.batch_bytes // 8, "updates"))
    return dict(zip(("i", "j", "delta"), triples, strict=True))


def _ids(values: Any, place: str, is_open: bool) -> Ids:
    ids = as_ids(values, place, is_open=is_open)
    return ids if isinstance(ids, Texts) else np.atleast_1d(as_numbers(ids, place))


def _require_exactly(fields: Mapping[str, Any], keys: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    require_keys(fields, keys, "body")
    for name in fields:
        if name not in keys + optional:
            raise InvalidInput(f"is not a known field; the body has {', '.join(keys + optional)}", name[:60])


def _unsupported(body: Body, *known: str) -> UnsupportedMedia:
    return UnsupportedMedia(f"must be one of {', '.join(known)}, not {quoted(body.media_type)}", "Content-Type")
