"""Input is checked once, here, before a sketch changes."""

import numbers
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sketch_core import allowance
from sketch_core.errors import LimitError, SketchError, quoted

Rows: TypeAlias = np.ndarray | sp.csr_array
# 4 GiB as float64.
MAX_ANSWER_VALUES = 2**29


def as_numbers(values: Any, place: str) -> np.ndarray:
    """`values` as an array of real numbers of any numeric type, with no copy where it is one already."""
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise SketchError("is masked; fill or drop the missing values", place + _first(np.ma.getmaskarray(values)))
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise _find_fault(values, place) from None
    if array.dtype.kind == "c":
        raise SketchError("complex values are not supported", place)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "O" and all(isinstance(value, numbers.Real) for value in array.flat):
        try:
            return array.astype(np.float64)
        except OverflowError:
            raise SketchError("holds an integer too large for a float", place) from None
    if array.dtype.kind in "mM":
        raise SketchError(f"must be an array of numbers, not of {array.dtype}", place)
    raise _find_fault(values if isinstance(values, list | tuple) else array.tolist(), place)


def as_floats(values: Any, place: str) -> np.ndarray:
    """`values` as a C-ordered float64 array with no NaN or infinity."""
    with np.errstate(over="ignore"):
        array = np.asarray(as_numbers(values, place), np.float64, order="C")
    require_finite(array, place)
    return array


def with_nan(rows: Any) -> Any:
    """Lists, dicts and masked arrays, with NaN for each None or masked cell."""
    if np.ma.isMaskedArray(rows):
        return np.ma.filled(rows.astype(np.float64), np.nan)
    if isinstance(rows, dict) and not sp.issparse(rows):
        return {name: np.nan if value is None else value for name, value in rows.items()}
    if isinstance(rows, list):
        return [np.nan if item is None else with_nan(item) for item in rows]
    return rows


def require_finite(array: np.ndarray, place: str, first_row: int = 0) -> None:
    """`first_row` is where `array` starts in the caller's own."""
    finite = np.isfinite(array)
    if not finite.all():
        raise SketchError(f"must be finite, not {array[~finite].flat[0]}", place + _first(~finite, first_row))


def as_rows(rows: Any, dim: int, place: str = "rows", *, check_finite: bool = True, canonical: bool = True) -> Rows:
    """Rows of width `dim` as a C-ordered float64 (m, dim) array, or a canonical CSR array if they came sparse.

    The result may share memory with `rows`: never write to it, and never keep it. A caller that passes
    ``check_finite=False`` sees every dense value anyway, and calls `require_finite` once it meets a bad one.
    With ``canonical=False``, sparse rows may come back unsorted, and with a column twice.
    """
    if sp.issparse(rows):
        return _as_sparse_rows(rows, dim, place, canonical)
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(as_table(rows, dim, place), np.float64)
    if check_finite:
        require_finite(array, place)
    return array


def as_table(rows: Any, dim: int, place: str = "rows") -> np.ndarray:
    """Dense rows as an (m, dim) array of any numeric type. An array is neither copied nor read."""
    array = as_numbers(rows, place)
    if array.shape == (0,):
        return np.empty((0, dim))
    if array.ndim not in (1, 2):
        raise SketchError(f"must be one row or a table of rows, not an array of shape {array.shape}", place)
    _require_width(array.shape[-1], dim, place)
    return array if array.ndim == 2 else array[None]


def is_float32_or_less(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and array.dtype.itemsize <= 4


def as_row_weights(weights: Any, count: int, most: float = np.inf, place: str = "weights") -> np.ndarray:
    """A float64 vector of `count` weights, from as many numbers or from one for all."""
    array = as_floats(weights, place)
    if array.shape not in ((), (count,)):
        raise SketchError(f"must have one entry for each of the {count} rows, not the shape {array.shape}", place)
    if (outside := (array < 0) | (array > most)).any():
        allowed = "zero or more" if array[outside].flat[0] < 0 else f"at most {most:g}"
        raise SketchError(f"must be {allowed}, not {array[outside].flat[0]}", place + _first(outside))
    return array if array.ndim else np.full(count, array)


def as_indices(values: Any, bound: int, place: str) -> np.ndarray:
    """A contiguous int64 vector of indices below `bound`."""
    return np.ascontiguousarray(_checked_indices(values, bound, place), np.int64)


def _checked_indices(values: Any, bound: int, place: str) -> np.ndarray:
    array = np.atleast_1d(as_numbers(values, place))
    if array.ndim != 1:
        raise SketchError(f"must be a flat list of indices, not an array of shape {array.shape}", place)
    if array.dtype.kind == "b":
        raise SketchError("must hold whole numbers, not booleans", place)
    if array.dtype.kind == "f":
        require_finite(array, place)
        if (fractional := array != np.floor(array)).any():
            raise SketchError(f"must be a whole number, not {array[fractional][0]}", place + _first(fractional))
    # Read as unsigned, a negative index is huge: one pass finds both faults.
    judged = array.view(np.uint64) if array.dtype == np.int64 else array
    if array.size and (int(judged.max()) >= bound or (judged.dtype.kind != "u" and judged.min() < 0)):
        outside = (array < 0) | (array.astype(np.float64) >= bound)
        raise SketchError(f"must be from 0 to {bound - 1}, not {array[outside][0]}", place + _first(outside))
    return array


def as_updates(i: Any, j: Any, delta: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal-length contiguous vectors: int64 `i` and `j` inside `shape`, and finite float64 `delta`."""
    return widened_updates(*checked_updates(i, j, delta, shape))


def as_triples(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sparse matrix's entries as updates. Repeated ones stay apart, so that narrow integers cannot overflow."""
    if matrix.ndim != 2:
        raise SketchError(f"must have two dimensions, not {matrix.ndim}", "matrix")
    if matrix.format in ("csr", "csc"):
        _as_sparse_rows(
            matrix if matrix.format == "csr" else matrix.T, matrix.shape[matrix.format == "csr"], "matrix", False
        )
    entries = matrix.tocoo(copy=False)
    return entries.row, entries.col, entries.data


def widened_updates(i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Checked updates in the types of `as_updates`."""
    return np.ascontiguousarray(i, np.int64), np.ascontiguousarray(j, np.int64), np.ascontiguousarray(delta, np.float64)


def checked_updates(i: Any, j: Any, delta: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `as_updates`, but arrays keep their types and are not copied, for a caller that widens a slice at a time."""
    i, j = _checked_indices(i, shape[0], "i"), _checked_indices(j, shape[1], "j")
    return i, j, checked_deltas(delta, len(i), len(j))


def checked_deltas(delta: Any, i_count: int, j_count: int) -> np.ndarray:
    """A finite vector of any numeric type, as long as i and j. One number stands for all."""
    delta = as_numbers(delta, "delta")
    # The extremes show NaN and infinity too, with no array of flags.
    if delta.itemsize > 8 or not np.isfinite([delta.min(initial=0), delta.max(initial=0)]).all():
        delta = as_floats(delta, "delta")
    if not delta.ndim:
        delta = np.full(i_count, delta)
    if delta.ndim != 1:
        raise SketchError(f"must be a flat list of numbers, not an array of shape {delta.shape}", "delta")
    if not i_count == j_count == len(delta):
        raise SketchError(f"i, j and delta must be equally long, not {i_count}, {j_count} and {len(delta)}", "updates")
    return delta


def as_count(value: Any, place: str, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise SketchError(f"must be a whole number, not {quoted(value)}", place)
    count = int(value)
    if count < low or (high is not None and count > high):
        span = f"at least {low}" if high is None else f"from {low} to {high}"
        found = count if count.bit_length() < 128 else "a number of that size"
        raise SketchError(f"must be {span}, not {found}", place)
    return count


def as_weight(value: Any, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= value <= 1e300:  # type: ignore[operator]
        raise SketchError(f"must be a finite number, zero or more, not {quoted(value)}", place)
    return float(value)


def as_flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SketchError(f"must be true or false, not {quoted(value)}", place)
    return bool(value)


def require_affordable(values: int, place: str, copies: int = 4) -> None:
    """Before an array of so many float64 is worked out, which takes up to so many `copies` of it at once."""
    if values > MAX_ANSWER_VALUES:
        raise LimitError(f"the answer would have {values:,} values, past the limit of {MAX_ANSWER_VALUES:,}", place)
    allowance.current().take_memory(8 * values * copies, place)


def _as_sparse_rows(rows: Any, dim: int, place: str, canonical: bool) -> sp.csr_array:
    if rows.dtype.kind == "c":
        raise SketchError("complex values are not supported", place)
    if rows.ndim > 2:
        raise SketchError(f"must be one row or a table of rows, not an array of shape {rows.shape}", place)
    _require_width(rows.shape[-1], dim, place)
    try:
        if hasattr(rows, "check_format"):
            # SciPy's own loops trust the indices. The check may rewrite its matrix, so it gets a shallow copy.
            rows = type(rows)((rows.data, rows.indices, rows.indptr), shape=rows.shape)
            rows.check_format(full_check=True)
            if (rows.indptr[1:] < rows.indptr[:-1]).any():  # SciPy looks only if the last is positive
                raise ValueError("indptr must be a non-decreasing sequence")
        # Widen first: duplicates are summed in the matrix's own type, where small integers wrap.
        matrix = sp.csr_array((rows.reshape(1, dim) if rows.ndim == 1 else rows).astype(np.float64, copy=False))
    except ValueError as error:
        raise SketchError(f"is not a valid sparse matrix: {error}", place) from None
    if canonical and not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        entry = int(finite.argmin())
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise SketchError(f"must be finite, not {matrix.data[entry]}", f"{place}[{row}][{matrix.indices[entry]}]")
    return matrix


def _require_width(width: int, dim: int, place: str) -> None:
    if width != dim:
        raise SketchError(f"each row must have {dim} values, not {width}", place)


def _first(mask: np.ndarray, first_row: int = 0) -> str:
    indices = np.unravel_index(mask.argmax(), mask.shape)
    return "".join(f"[{index if axis else index + first_row}]" for axis, index in enumerate(indices))


def _find_fault(values: Any, place: str) -> SketchError:
    """Why a list, or a list of lists, does not make an array of numbers."""
    nested = list | tuple | np.ndarray
    if isinstance(values, list | tuple):
        values = [item[()] if isinstance(item, np.ndarray) else item for item in values]  # a 0-d array is a number
    if not isinstance(values, nested):
        return SketchError(f"must be an array of numbers, not {quoted(values)}", place)
    width = len(values[0]) if len(values) and isinstance(values[0], nested) else None
    for at, item in enumerate(values):
        if width is None:
            if not isinstance(item, numbers.Real):
                return SketchError(f"must be a number, not {quoted(item)}", f"{place}[{at}]")
        elif not isinstance(item, nested):
            return SketchError(f"must be a row of {width} numbers, not {quoted(item)}", f"{place}[{at}]")
        elif len(item) != width:
            return SketchError(f"has {len(item)} values, but the first row has {width}", f"{place}[{at}]")
        else:
            for column, value in enumerate(item):
                if not isinstance(value, numbers.Real):
                    return SketchError(f"must be a number, not {quoted(value)}", f"{place}[{at}][{column}]")
    return SketchError("must be an array of numbers", place)
