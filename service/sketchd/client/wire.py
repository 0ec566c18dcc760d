"""Callers' values to requests, and answers to the library's result types."""

import dataclasses
import inspect
import itertools
import traceback
import uuid
import warnings
from typing import Any, TypeVar

import numpy as np

from sketch_core.errors import SketchWarning
from sketch_core.naming.ids import MixedIds, as_ids
from sketch_core.naming.texts import Texts
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_indices, as_numbers
from sketchd.codecs.arrays import write_npy, write_npz
from sketchd.codecs.values import NPY, NPZ
from sketchd.errors import InvalidInput
from sketchd.model.batches import Batch, RowBatch
from sketchd.model.refusals import refusing_bad_input

Result = TypeVar("Result")


def key_prefix(key: str | None) -> str:
    """A caller's key as text that any header can carry, or a new one."""
    return uuid.uuid4().hex if key is None else uuid.uuid5(uuid.NAMESPACE_OID, key).hex


def write_headers(key: str | None, producer: str | None, sequence: int, mark: str | None) -> dict[str, str]:
    """By which the server knows a repeat. A write with neither a key nor a producer gets a new key."""
    if producer is None:
        if sequence or mark is not None:
            raise InvalidInput("is needed with a sequence or a mark", "producer")
        return {"Idempotency-Key": key_prefix(None) if key is None else key}
    headers = {
        "Sketchd-Producer": producer,
        "Sketchd-Sequence": str(sequence),
        "Sketchd-Mark": mark,
        "Idempotency-Key": key,
    }
    given = {name: text for name, text in headers.items() if text is not None}
    for name, text in given.items():
        if not (text.isascii() and text.isprintable() and text == text.strip()):
            raise InvalidInput("must be printable ASCII, with no space at either end", name)
    return given


def encode_batch(piece: Batch) -> tuple[str, bytes]:
    arrays = piece.arrays()
    if list(arrays) == ["rows"]:
        return NPY, write_npy(arrays["rows"])
    if isinstance(piece, RowBatch) and "indptr" in arrays:
        arrays |= {"format": np.array(b"csr"), "shape": np.array(piece.rows.shape)}
    return NPZ, write_npz(arrays)


def numbers(values: Any, place: str) -> Any:
    """An array or a sparse matrix, which then travels in binary."""
    if values is None or hasattr(values, "tocsr"):
        return values
    with refusing_bad_input():
        return np.atleast_1d(as_numbers(values, place))


def id_list(values: Any, place: str, *, is_open: bool) -> list[Any] | None:
    """Ids as JSON values."""
    if values is None:
        return None
    with refusing_bad_input():
        ids = as_ids(values, place, is_open=is_open)
        if isinstance(ids, MixedIds):
            return [name or index for name, index in zip(ids, ids.indices.tolist(), strict=True)]
        return (ids if is_open or isinstance(ids, Texts) else as_indices(ids, MAX_EXTENT, place)).tolist()


def pass_on(warning: str | None) -> None:
    """Show the server's warning as coming from the caller's own line."""
    if warning:
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        inside = itertools.takewhile(lambda frame: frame.f_globals.get("__package__") == __package__, frames)
        warnings.warn(warning, SketchWarning, len(list(inside)) + 1)


def as_result(kind: type[Result], answer: dict[str, Any]) -> Result:
    """Fields that a later server adds are passed over."""
    known = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in answer.items() if name in known})
