"""A caller's ids, from a list, NumPy, pandas, polars or Arrow, in one of three checked forms."""

import contextlib
import numbers
from typing import Any, TypeAlias

import numpy as np

from sketch_core.errors import SketchError, quoted
from sketch_core.naming.texts import Texts
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_indices

# So many strings are Python objects at a time.
_PIECE = 2**13


class MixedIds(Texts):
    """For a sketch with a shape: names, and an index wherever the name is empty."""

    def __init__(self, names: Texts, indices: np.ndarray) -> None:
        super().__init__(names.data, names.offsets)
        self.indices = indices

    def __getitem__(self, at: Any) -> Any:
        names = super().__getitem__(at)
        return MixedIds(names, self.indices[at]) if isinstance(at, slice) else names


Ids: TypeAlias = np.ndarray | Texts
"""Numbers, names, or `MixedIds`."""


class RoundedIdError(SketchError):
    """An id came as a float so large that it may have lost digits."""


def as_ids(values: Any, place: str, *, is_open: bool) -> Ids:
    """For an open sketch, numbers come back as int64, or else as their digits.

    For one with a shape they are indices, and come back unchecked.
    """
    ids = _in_any_form(values, place)
    if isinstance(ids, list):
        ids = _of_list(ids, place, is_open)
    if isinstance(ids, MixedIds):
        return _checked_mixture(ids, place, is_open)
    if isinstance(ids, Texts):
        if not (is_filled := ids.offsets[1:] > ids.offsets[:-1]).all():
            raise SketchError("is empty, and an id needs at least one character", f"{place}[{is_filled.argmin()}]")
        return ids
    return _whole_numbers(ids, place) if is_open else ids


def texts_of_arrow(column: Any) -> Texts:
    """The strings of an Arrow array that has no nulls, with no copy of their bytes."""
    import pyarrow as pa

    column = column.cast(pa.large_string())
    _, offsets, data = column.buffers()
    whole = Texts(np.frombuffer(data or b"", np.uint8), np.frombuffer(offsets or bytes(8), np.int64))
    return whole[column.offset : column.offset + len(column)]


def _in_any_form(values: Any, place: str) -> Any:
    """`Texts`, a list of Python objects, or whatever is left to the checks on numbers."""
    if isinstance(values, Texts | list):
        return values
    if isinstance(values, str | bytes | int):
        return [values]
    if isinstance(values, tuple | range):
        return list(values)
    if _may_be_arrow_text(values) and (texts := _of_arrow(values, place)) is not None:
        return texts
    if np.ma.is_masked(values):
        return values
    try:
        array = np.atleast_1d(values)
    except (ValueError, TypeError):
        raise SketchError(f"must be a flat list of ids, not {quoted(values)}", place) from None
    if array.dtype.kind == "U" and array.ndim == 1 and len(array) > _PIECE:
        with contextlib.suppress(UnicodeError):  # in pieces, so as never to hold all the strings as objects
            return Texts.joined([Texts.of(array[at : at + _PIECE].tolist()) for at in range(0, len(array), _PIECE)])
    return array.tolist() if array.dtype.kind in "OUST" else array


def _may_be_arrow_text(values: Any) -> bool:
    """pandas' columns of objects or numbers are better read as the NumPy arrays that they are."""
    column = getattr(values, "array", values)
    exporters = "__arrow_c_stream__", "__arrow_c_array__", "__arrow_array__", "categories"
    return not isinstance(getattr(values, "dtype", None), np.dtype) and any(hasattr(column, name) for name in exporters)


def _of_arrow(values: Any, place: str) -> Texts | None:
    """`None` where the column is not text."""
    import pyarrow as pa

    try:
        is_stream = hasattr(values, "__arrow_c_stream__")
        column = pa.chunked_array(values) if is_stream else pa.chunked_array([pa.array(values)])
    except (pa.ArrowException, TypeError, OverflowError):
        return None
    if column.null_count:
        raise SketchError("is missing", f"{place}[{column.is_null().to_numpy().argmax()}]")
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind not in (pa.string(), pa.large_string(), pa.string_view()):
        return None
    parts = [texts_of_arrow(_decoded(chunk)) for chunk in column.chunks]
    return parts[0] if len(parts) == 1 else Texts.joined(parts)


def _decoded(chunk: Any) -> Any:
    return chunk.dictionary.cast("large_string").take(chunk.indices) if hasattr(chunk, "dictionary") else chunk


def _of_list(values: list[Any], place: str, is_open: bool) -> Any:
    try:
        return Texts.of(values) if values else np.empty(0, np.int64)
    except (TypeError, UnicodeError):
        types = set(map(type, values))
    if not is_open and not any(issubclass(kind, str | bytes) for kind in types):
        return values
    if types == {int} and min(values) >= -(2**63) and max(values) < 2**63:
        return np.array(values, np.int64)
    if is_open:
        return Texts.of([_name_of(value, f"{place}[{at}]") for at, value in enumerate(values)])
    is_name = [isinstance(value, str | bytes) for value in values]
    indices = as_indices([0 if is_name[at] else value for at, value in enumerate(values)], MAX_EXTENT, place)
    names = [_name_of(value, f"{place}[{at}]") if is_name[at] else "" for at, value in enumerate(values)]
    return MixedIds(Texts.of(names), indices)


def _name_of(value: Any, place: str) -> str:
    try:
        if isinstance(value, str | bytes):
            name = (value.encode() if isinstance(value, str) else value).decode()
        elif isinstance(value, numbers.Integral) and not isinstance(value, bool):
            name = str(int(value))
        elif isinstance(value, float | np.floating):
            name = str(_of_floats(np.array(value), place))
        else:
            raise SketchError(f"must be text or a whole number, not {quoted(value)}", place)
    except SketchError:
        raise
    except UnicodeError:
        raise SketchError(f"must be text that UTF-8 can hold, not {quoted(value)}", place) from None
    except ValueError:
        raise SketchError("has more digits than Python writes out; give it as text", place) from None
    if not name:
        raise SketchError("is empty, and an id needs at least one character", place)
    return name


def _checked_mixture(ids: MixedIds, place: str, is_open: bool) -> Texts:
    if ids.indices.shape != (len(ids),):
        raise SketchError(f"has {len(ids)} names beside numbers of the shape {ids.indices.shape}", place)
    if not is_open:
        return MixedIds(ids, as_indices(ids.indices, MAX_EXTENT, place))
    pairs = enumerate(zip(ids, ids.indices.tolist(), strict=True))
    return Texts.of([name or _name_of(number, f"{place}[{at}]") for at, (name, number) in pairs])


def _whole_numbers(array: np.ndarray, place: str) -> Ids:
    if np.ma.is_masked(array):
        raise SketchError("is missing", f"{place}[{np.ma.getmaskarray(array).argmax()}]")
    if array.ndim != 1:
        raise SketchError(f"must be a flat list of ids, not an array of shape {array.shape}", place)
    if array.dtype.kind == "f":
        return _of_floats(array, place)
    if array.dtype.kind not in "iu":
        raise SketchError(f"must hold text or whole numbers, not {array.dtype}", place)
    if array.dtype.kind == "u" and array.max(initial=0) >= 2**63:
        return Texts.of(list(map(str, array.tolist())))
    return array.astype(np.int64, copy=False)


def _of_floats(array: np.ndarray, place: str) -> np.ndarray:
    """pandas turns a column of integers into floats once it has had a gap, so whole ones are taken."""
    exact_below = 2.0 ** min(np.finfo(array.dtype).nmant + 1, 63)
    is_whole = np.isfinite(array) & (array == np.floor(array))
    if (is_bad := ~(is_whole & (np.abs(array) < exact_below))).any():
        at = int(is_bad.argmax())
        value = array.flat[at]
        place += f"[{at}]" if array.ndim else ""
        if is_whole.flat[at]:
            raise RoundedIdError(f"is the float {value}, which may have lost digits; give an integer or text", place)
        raise SketchError(f"must be text or a whole number, not {value}", place)
    return array.astype(np.int64)
