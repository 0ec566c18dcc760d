"""pandas, polars and Arrow frames, and single named rows, in the order of a sketch's names. None is imported here."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError, quoted
from sketch_core.naming.alignment import UPDATE_FIELDS, Order, find_names, order_by_name, order_of_triples
from sketch_core.validation import as_numbers


class Aligned(NamedTuple):
    values: Any
    names: tuple[str, ...] = ()
    """The input's own, for a sketch that has none yet."""
    warning: str | None = None


def is_frame(value: Any) -> bool:
    kind = type(value)  # a pandas Series answers for the names in its index
    has_columns = hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "get_column"))
    return has_columns or hasattr(kind, "column_names")


def is_named(value: Any) -> bool:
    """Whether it can carry names: a frame, a pandas Series, a mapping or a named tuple, or a list of the last three."""
    if isinstance(value, np.ndarray) or sp.issparse(value):
        return False
    return is_frame(value) or _is_record(value) or (isinstance(value, list) and bool(value) and _is_record(value[0]))


def aligned_rows(rows: Any, known: Sequence[str], *, strict: bool = False) -> Aligned:
    """Named rows as an array, with its columns in the order of the `known` names. `strict` is for frames."""
    values: Any
    if is_frame(rows):
        labels = _column_labels(rows)
        values = _frame_values(rows)
    elif isinstance(rows, list):
        labels, values = _stacked(rows)
    else:
        labels, values = _record_parts(rows)
    order = _order(labels, known, strict and is_frame(rows), "column")
    values = as_numbers(values, "rows")
    names = () if known else _as_names(labels)
    return Aligned(values if order.positions is None else values[..., order.positions], names, order.warning)


def aligned_factor(factor: Any, known: Sequence[str], length: int, line: str, *, inner_axis: int) -> Aligned:
    """A product's named factor, in the order of the sketch's lines. Those past the `known` names get zeros.

    The `inner_axis`, which is summed over, is 0 for B in A·B and 1 for C in C·A. A frame that has the names only on its
    other axis is turned.
    """
    if isinstance(factor, list) or not known:
        return Aligned(factor)
    if not is_frame(factor):
        labels, values = _record_parts(factor)
        axes = [labels]
        inner_axis = 0
    else:
        values = _frame_values(factor)
        axes = [list(factor.index) if hasattr(factor, "iloc") else [], _column_labels(factor)]
        if not _all_match(axes[inner_axis], known) and _all_match(axes[1 - inner_axis], known):
            values = values.T
            axes = axes[::-1]
    order = _order(axes[inner_axis], known, False, line)
    if order.positions is None:
        return Aligned(values, warning=order.warning)
    values = np.take(as_numbers(values, "factor"), order.positions, inner_axis)
    padding = [(0, (length - len(known)) * (axis == inner_axis)) for axis in range(values.ndim)]
    return Aligned(np.pad(values, padding))


def aligned_triples(table: Any, roles: Sequence[str]) -> Aligned:
    """The columns i, j and delta of a frame. With only two, each line adds 1."""
    labels = _column_labels(table)
    names = _as_names(labels) if all(isinstance(label, str) for label in labels) else ()
    order = order_of_triples(names, roles)
    positions = order.positions or list(range(len(labels)))
    if len(positions) == 2 and len(labels) == 3:
        positions += {0, 1, 2}.difference(positions)
    if len(positions) not in (2, 3):
        raise SketchError(f"must have the three columns i, j and delta, not {quoted(labels, 200)}", "updates")
    i, j, *delta = (_column(table, at) for at in positions)
    own = tuple(names[at] for at in positions) if names and not roles else ()
    return Aligned((i, j, delta[0] if delta else np.ones(len(i))), () if own == UPDATE_FIELDS else own, order.warning)


def _order(labels: Sequence[Any], known: Sequence[str], strict: bool, line: str) -> Order:
    if all(isinstance(label, str) for label in labels):
        return order_by_name(_as_names(labels), known, strict=strict, line=line)
    # Numbers may be names, or only what is left of a numbering.
    if _all_match(labels, known):
        return order_by_name(_as_names(labels), known, strict=True, line=line)
    if set(known).intersection(_as_names(labels)):
        return Order(warning=f"the {line}s are taken in the order given, since only some have the sketch's names")
    return Order()


def _all_match(labels: Sequence[Any], known: Sequence[str]) -> bool:
    return len(labels) == len(known) and None not in find_names(known, _as_names(labels))


def _as_names(labels: Sequence[Any]) -> tuple[str, ...]:
    """None where the lines are only numbered from 0, or a label stands twice."""
    if not all(isinstance(label, str | numbers.Real) for label in labels) or set(labels) == set(range(len(labels))):
        return ()
    names = tuple(map(str, labels))
    return names if len(set(names)) == len(names) else ()


def _is_record(value: Any) -> bool:
    kind = type(value)
    is_series = hasattr(kind, "iloc") and not hasattr(kind, "columns")
    return is_series or hasattr(kind, "_fields") or (isinstance(value, Mapping) and not sp.issparse(value))


def _record_parts(record: Any) -> tuple[list[Any], Any]:
    if isinstance(record, Mapping):
        return list(record), list(record.values())
    return (list(record._fields), list(record)) if hasattr(type(record), "_fields") else (list(record.index), record)


def _stacked(records: list[Any]) -> tuple[list[Any], list[Any]]:
    """In the order of the first's names."""
    first = _record_parts(records[0])[0]
    rows = []
    for number, record in enumerate(records):
        labels, values = _record_parts(record) if _is_record(record) else (first, record)
        try:
            positions = None if labels == first else _order(labels, _as_names(first), True, "column").positions
        except SketchError:
            raise SketchError(f"must have the names of the first, {quoted(first, 200)}", f"rows[{number}]") from None
        rows.append(list(values) if positions is None else [list(values)[at] for at in positions])
    return first, rows


def _column_labels(frame: Any) -> list[Any]:
    return list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)


def _column(frame: Any, at: int) -> Any:
    if hasattr(type(frame), "iloc"):
        return frame.iloc[:, at]
    return frame.to_series(at) if hasattr(frame, "to_series") else frame.column(at)


def _frame_values(frame: Any) -> np.ndarray:
    if not hasattr(type(frame), "column_names") and (values := np.asarray(frame)).dtype.kind in "biuf":
        return values
    labels = _column_labels(frame)
    columns = [as_numbers(_column(frame, at), f"column {quoted(label)}") for at, label in enumerate(labels)]
    return np.column_stack(columns) if columns else np.empty((0, 0))
