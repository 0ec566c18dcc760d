"""Comma-separated numbers: rows, or updates if the header names the columns i, j and delta.

Arrow parses one block of whole lines at a time. That bounds memory, and a fault is traced to its line by going over
that block alone.
"""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sketch_core.errors import quoted
from sketch_core.spec import MAX_EXTENT
from sketchd.batches import Batch, RowBatch, UpdateBatch
from sketchd.errors import InvalidInput, TooLarge
from sketchd.formats.sources import UPDATE_FIELDS, ReadOptions, Source

_MAX_LINE = 64 * 2**20
_SETTLE = "give --header or --no-header"


@dataclass(frozen=True)
class _Layout:
    path: Path
    header_lines: int
    width: int
    names: tuple[str, ...]
    """Of all `width` columns, or none."""
    columns: tuple[int, ...]
    """Those that are read, in the order in which they are wanted."""
    index_bounds: tuple[int, ...] = ()
    """For updates: the first columns read are indices below these."""


def open_csv(path: Path, options: ReadOptions) -> Source:
    line, cells = _first_record(path)
    has_header = _is_header(cells, f"{path}, line {line}") if options.header is None else options.header
    names = tuple(cell.strip() for cell in cells) if has_header else ()
    has_index = len(names) > 1 and not names[0]  # as pandas and R write their row labels
    columns = tuple(range(has_index, len(cells)))
    bounds: tuple[int, ...] = ()
    if sorted(names[has_index:]) == sorted(UPDATE_FIELDS):
        columns, bounds = tuple(map(names.index, UPDATE_FIELDS)), options.shape or (MAX_EXTENT, MAX_EXTENT)
    layout = _Layout(path, line if has_header else 0, len(cells), names, columns, bounds)

    def batches() -> Iterator[Batch]:
        # A value takes eight bytes, and as little as two characters.
        for first_line, text in _blocks(layout, max(1, options.batch_bytes // 4)):
            table = _parse(text, layout)
            if table is None:
                raise _find_fault(text, first_line, layout)
            if bounds:
                yield UpdateBatch(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2].copy())
            else:
                yield RowBatch(table)

    if bounds:
        return Source("updates", batches, options.shape)
    return Source("rows", batches, (None, len(columns)), names[has_index:])


def _open_text(path: Path) -> TextIO:
    return path.open(encoding="utf-8-sig", errors="replace")


def _rest_of_line(text: TextIO, path: Path) -> str:
    line = text.readline(_MAX_LINE)
    if len(line) == _MAX_LINE:
        raise TooLarge(f"has a line past the limit of {_MAX_LINE:,} characters", str(path))
    return line


def _first_record(path: Path) -> tuple[int, list[str]]:
    """The first cells of the file, and the line on which they end."""
    with _open_text(path) as text:
        records = csv.reader(iter(lambda: _rest_of_line(text, path), ""))
        try:
            cells = next(filter(None, records), None)
        except csv.Error as error:
            raise InvalidInput(f"is not CSV: {error}", f"{path}, line {records.line_num}") from None
    if cells is None:
        raise InvalidInput("is empty", str(path))
    if any("\0" in cell for cell in cells):
        raise InvalidInput("is not UTF-8 text", str(path))
    may_be_names = len(cells) > 1 and all(_number(cell) is None for cell in cells)
    if not may_be_names and any(separator in cell.strip() for cell in cells for separator in ";\t"):
        raise InvalidInput("its values must be separated by commas", f"{path}, line {records.line_num}")
    return records.line_num, cells


def _is_header(cells: list[str], place: str) -> bool:
    numbered = [str(at) for at in range(len(cells))]
    if len(cells) > 1 and cells == ["", *numbered[:-1]]:
        return True
    if len(cells) > 1 and cells == numbered:
        raise InvalidInput(f"may be data, or the column numbers that pandas writes; {_SETTLE}", place)
    numeric = [_number(cell) is not None for cell in cells if cell.strip()]
    if any(numeric) and not all(numeric):
        raise InvalidInput(f"holds both numbers and text, so it may or may not be a header; {_SETTLE}", place)
    return not all(numeric)


def _number(cell: str) -> float | None:
    try:
        return float(cell) if cell.isascii() and "_" not in cell else None
    except ValueError:
        return None


def _blocks(layout: _Layout, size: int) -> Iterator[tuple[int, str]]:
    """Whole lines of about `size` characters, with the number of the first."""
    with _open_text(layout.path) as text:
        for _ in range(layout.header_lines):
            text.readline()
        line = layout.header_lines + 1
        while block := text.read(size):
            block += _rest_of_line(text, layout.path)
            if block.strip("\n"):
                yield line, block
            line += block.count("\n")


def _parse(text: str, layout: _Layout) -> np.ndarray | None:
    """The wanted columns of `text`, or `None` if anything in it is wrong."""
    data, wanted = text.encode(), [str(column) for column in layout.columns]
    reading = pyarrow.csv.ReadOptions(
        column_names=[str(column) for column in range(layout.width)], block_size=len(data) + 1, use_threads=False
    )
    types = dict.fromkeys(wanted, pa.float64())
    converting = pyarrow.csv.ConvertOptions(column_types=types, include_columns=wanted, null_values=[])
    try:
        parsed = pyarrow.csv.read_csv(pa.BufferReader(data), reading, convert_options=converting)
    except pa.ArrowInvalid:
        return None
    table = np.asarray(parsed.combine_chunks().to_batches()[0].to_tensor(row_major=True))
    indices = table[:, : len(layout.index_bounds)]
    if not np.isfinite(table).all() or ((indices < 0) | (indices >= layout.index_bounds) | (indices % 1 > 0)).any():
        return None
    return table


def _find_fault(text: str, first_line: int, layout: _Layout) -> InvalidInput:
    records, bounds = csv.reader(io.StringIO(text)), dict(zip(layout.columns, layout.index_bounds, strict=False))
    try:
        for cells in filter(None, records):
            place = f"{layout.path}, line {first_line + records.line_num - 1}"
            if len(cells) != layout.width:
                return InvalidInput(f"has {len(cells)} values, but the first line has {layout.width}", place)
            for column in layout.columns:
                if cause := _cell_fault(cells[column], bounds.get(column)):
                    name = f" ({quoted(layout.names[column])})" if layout.names else ""
                    return InvalidInput(cause, f"{place}, column {column + 1}{name}")
    except csv.Error as error:
        return InvalidInput(f"is not CSV: {error}", f"{layout.path}, line {first_line + records.line_num - 1}")
    return InvalidInput("is not a table of numbers", f"{layout.path}, from line {first_line}")


def _cell_fault(cell: str, index_bound: int | None) -> str | None:
    value = _number(cell)
    if value is None:
        return f"must be a number, not {quoted(cell)}" if cell.strip() else "is missing"
    if not math.isfinite(value):
        return f"must be finite, not {quoted(cell)}"
    if index_bound is not None and not (value.is_integer() and 0 <= value < index_bound):
        return f"must be a whole number from 0 to {index_bound - 1}, not {quoted(cell)}"
    return None
