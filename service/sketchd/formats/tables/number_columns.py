"""A table's cells as numbers, and what becomes of the missing ones."""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput
from sketchd.formats.notes import counted
from sketchd.formats.sources import ReadOptions
from sketchd.formats.tables.cells import is_missing, looks_like_time, looks_numeric
from sketchd.formats.tables.table import Table, TableRows

_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
_COMPLEX = re.compile(r"\s*\(?([-+\d.eE]*[-+])?[\d.eE+-]+[ij]\)?\s*")
# Cells are judged one by one in Python, and so many are plenty for a majority.
_JUDGED_CELLS = 200
_NAMED_AT_MOST = 30


def holds(column: pa.Array) -> Literal["numbers", "times", "text"]:
    """By most of its first cells."""
    if any(test(column.type) for test in _NUMERIC):
        return "numbers"
    cells = [str(value) for value in python_values(column[:_JUDGED_CELLS]) if not _is_gap(value)]
    if 2 * sum(map(looks_numeric, cells)) >= len(cells):
        return "numbers"
    return "times" if 2 * sum(map(looks_like_time, cells)) > len(cells) else "text"


def python_values(column: pa.Array) -> list[Any]:
    """Times come as text, since Python's own cannot hold all of them."""
    try:
        return (column.cast(pa.string()) if pa.types.is_temporal(column.type) else column).to_pylist()
    except (pa.ArrowException, ValueError, OverflowError):
        return [f"[{column.type}]"] * len(column)


def as_numbers(table: Table, block: TableRows, columns: Sequence[int], first: int = 0) -> np.ndarray:
    """The block's arrays from the `first` on, which are those `columns`, as floats with NaN for what is missing."""
    arrays = block.columns[first : first + len(columns)]
    floats = []
    for array, column in zip(arrays, columns, strict=True):
        try:
            floats.append(_floats(table, array))
        except _NoNumber as fault:
            cause = _why_no_number(fault.cell, table, dict(zip(columns, arrays, strict=True)))
            raise InvalidInput(cause, table.cell(block, fault.row, column)) from None
    numbers = np.array(pa.RecordBatch.from_arrays(floats, list(map(str, columns))).to_tensor(null_to_nan=True))
    if (infinite := np.isinf(numbers)).any():
        row, at = map(int, np.unravel_index(infinite.argmax(), infinite.shape))
        raise InvalidInput(f"must be finite, not {numbers[row, at]}", table.cell(block, row, columns[at]))
    return numbers


class _NoNumber(Exception):
    def __init__(self, row: int, cell: str) -> None:
        self.row = row
        self.cell = cell


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, str) and is_missing(value))


def _floats(table: Table, array: pa.Array) -> pa.Array:
    if any(test(array.type) for test in _NUMERIC):
        return array.cast(pa.float64(), safe=False)
    numbers: list[float | None] = []
    for row, value in enumerate(python_values(array)):
        if _is_gap(value):
            numbers.append(None)
        elif (number := table.notation.number(str(value))) is not None:
            numbers.append(number)
        else:
            raise _NoNumber(row, str(value))
    return pa.array(numbers, pa.float64())


def _why_no_number(cell: str, table: Table, arrays: dict[int, pa.Array]) -> str:
    if looks_numeric(cell):
        return f"{quoted(cell)} depends on the decimal mark; give --decimal . or --decimal ,"
    if _COMPLEX.fullmatch(cell[:99]):
        return f"complex values such as {quoted(cell)} are not supported"
    cause = f"must be a number, not {quoted(cell)}; choose the numeric columns with --columns, or ids with --triples"
    others = {at: kind for at, array in arrays.items() if (kind := holds(array)) != "numbers"}
    if not others or len(others) == len(arrays):
        return cause
    described = [f"{table.heading(at)} holds {kind}" for at, kind in list(others.items())[:_NAMED_AT_MOST]]
    advice = f"leave {'them' if len(others) > 1 else 'it'} out with --exclude {table.listing(list(others))}"
    if "times" in others.values():
        advice = f"give the rows' times with --time, or {advice}"
    return f"{cause}. Here {', '.join(described)}: {advice}"


class Gaps:
    """Refuses, fills or skips the missing cells of one pass over a table, and counts the rows that it skips."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        self._missing = options.missing
        self._fillings = "a number" if options.triples else "mean or a number"
        self.skipped = 0
        self._first = ""

    def settle(self, numbers: np.ndarray, block: TableRows, columns: Sequence[int]) -> np.ndarray:
        """Fills them in place, or gives the rows that have any. A mean is left for the sketch to fill in."""
        missing = np.isnan(numbers)
        if self._missing == "skip":
            return missing.any(axis=1)
        if self._missing != "mean" and missing.any():
            if self._missing == "refuse":
                row, at = map(int, np.unravel_index(missing.argmax(), missing.shape))
                cause = f"is missing; give --missing skip to drop such rows, or {self._fillings} to fill in"
                raise InvalidInput(cause, self._table.cell(block, row, columns[at]))
            numbers[missing] = 0 if self._missing == "zero" else self._missing
        return np.zeros(len(numbers), bool)

    def require(self, is_absent: np.ndarray, block: TableRows, column: int) -> np.ndarray:
        """For a column that cannot be filled. Gives the rows to skip."""
        if self._missing != "skip" and is_absent.any():
            place = self._table.cell(block, int(is_absent.argmax()), column)
            raise InvalidInput("is missing; give --missing skip to drop such rows", place)
        return is_absent

    def kept(self, is_skipped: np.ndarray, block: TableRows) -> np.ndarray:
        if is_skipped.any():
            self._first = self._first or block.place(int(is_skipped.argmax()))
            self.skipped += int(is_skipped.sum())
        return np.flatnonzero(~is_skipped)

    def __enter__(self) -> "Gaps":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Only a whole pass is worth a count, and Ctrl-C ends that of a followed file."""
        if self.skipped and kind in (None, KeyboardInterrupt):
            text = f"{counted(self.skipped, 'row')} skipped for missing cells, from {self._first} on"
            self._table.content.notes.say(f"skipped {kind}", f"{text}; --missing 0 would fill them in")
