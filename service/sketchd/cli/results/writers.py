"""Tables as CSV, Parquet or npy, written a page at a time."""

import csv
import itertools
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sketch_core.errors import quoted
from sketchd.cli.results.output import print_note
from sketchd.cli.results.whole_files import whole_file
from sketchd.errors import InvalidInput

_FORMULA = re.compile(r"\s*([=+@]|-(?![0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\Z))")
# About 10 MB of Python objects.
_CELLS_AT_ONCE = 2**18
# Readers are slow on many small row groups, and the writer holds a few copies of one.
_ROW_GROUP_BYTES = 16 * 2**20


class Columns(NamedTuple):
    """One column, or a matrix of numbers with a heading for each of its own."""

    headings: Sequence[str]
    values: np.ndarray | pa.Array


Page = Sequence[Columns]
"""Some rows of a table. Every page of it has the same headings."""


def column(heading: str, values: Any, type: str | None = None) -> Columns:
    return Columns([heading], values if isinstance(values, np.ndarray | pa.Array) else pa.array(values, type))


def list_column(heading: str, matrix: np.ndarray) -> Columns:
    return column(heading, pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1]))


def write(pages: Iterable[Page], to: Path | None) -> None:
    """By the file's suffix; with no file, as CSV on standard output. An npy file takes pages of one matrix."""
    if to is None:
        _write_csv(pages, sys.stdout)
        return
    with whole_file(to) as partial:
        if to.suffix.lower() == ".parquet":
            _write_parquet(pages, partial)
        elif to.suffix.lower() == ".npy":
            _write_npy((matrix for ((_, matrix),) in pages), partial)
        else:
            with partial.open("w", encoding="utf-8", newline="") as file:
                _write_csv(pages, file)


def headings_of(page: Page) -> list[str]:
    return [heading for columns in page for heading in columns.headings]


def cells_of(values: np.ndarray | pa.Array) -> list[Any]:
    """One column as numbers, text and `None`."""
    if isinstance(values, np.ndarray):
        return values.tolist()
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    # Python's own times lack nanoseconds, and its floats would give a float32 digits that it never had.
    if pa.types.is_temporal(values.type) or pa.types.is_float32(values.type):
        values = values.cast(pa.string())
    return [_flat(value) for value in values.to_pylist()]


def _flat(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, bytes):
        return value.hex()
    return value if value is None or isinstance(value, int | float) else str(value)


class _FormulaGuard:
    """A spreadsheet would run a name that starts like a formula."""

    def __init__(self) -> None:
        self._has_told = False

    def __call__(self, cell: Any) -> Any:
        if not (isinstance(cell, str) and _FORMULA.match(cell)):
            return cell
        if not self._has_told:
            self._has_told = True
            change = f"text that starts like a formula, such as {quoted(cell)}, has an apostrophe before it in the CSV"
            print_note(f"{change}, so that no spreadsheet runs it; a .parquet file keeps it as it is")
        return f"'{cell}"


def _write_csv(pages: Iterable[Page], file: TextIO) -> None:
    writer = csv.writer(file)
    guard = _FormulaGuard()
    for number, page in enumerate(pages):
        headings = headings_of(page)
        if not number:
            writer.writerow(map(guard, headings))
        step = max(_CELLS_AT_ONCE // (len(headings) or 1), 1)
        for start in range(0, len(page[0].values) if page else 0, step):
            parts = [
                values.tolist() if is_matrix(values) else [[guard(cell)] for cell in cells_of(values)]
                for values in (columns.values[start : start + step] for columns in page)
            ]
            writer.writerows(map(itertools.chain.from_iterable, zip(*parts, strict=True)))


def is_matrix(values: np.ndarray | pa.Array) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 2


def _write_npy(arrays: Iterable[np.ndarray], to: Path) -> None:
    """The header is written again when the height is known: NumPy leaves room in it for that."""
    arrays = iter(arrays)
    first = next(arrays)

    def header(height: int) -> dict[str, Any]:
        return {"descr": first.dtype.str, "fortran_order": False, "shape": (height, *first.shape[1:])}

    with to.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header(0))
        height = 0
        for array in itertools.chain([first], arrays):
            file.write(array.astype(first.dtype, copy=False).tobytes())
            height += len(array)
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header(height))


def _write_parquet(pages: Iterable[Page], to: Path) -> None:
    """A column of JSON, or of a folder's files, may show its type late. What is written is then written again."""
    writer = None
    try:
        for tables in _row_groups(map(_as_arrow, pages)):
            schema = _common_schema([*([writer.schema] if writer else []), *(table.schema for table in tables)])
            if writer is None:
                writer = _open_parquet(to, schema)
            elif schema != writer.schema:
                writer.close()
                writer = _reopen_parquet(to, schema)
            writer.write_table(pa.concat_tables(_cast(table, schema) for table in tables))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise InvalidInput(f"Parquet cannot hold these columns as they are ({error}); save as .csv", "--keep") from None
    finally:
        if writer:
            writer.close()


def _open_parquet(to: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Fractions seldom repeat, and looking for repeats takes most of the time.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    return pq.ParquetWriter(to, schema, use_dictionary=repeating)


def _reopen_parquet(to: Path, schema: pa.Schema) -> pq.ParquetWriter:
    earlier = to.replace(to.with_suffix(".earlier"))
    try:
        writer = _open_parquet(to, schema)
        with pq.ParquetFile(earlier) as file:
            for group in range(file.num_row_groups):
                writer.write_table(_cast(file.read_row_group(group), schema))
        return writer
    finally:
        earlier.unlink()


def _as_arrow(page: Page) -> pa.Table:
    arrays = [array for _, values in page for array in (values.T if is_matrix(values) else [values])]
    names: dict[str, None] = {}
    for heading in headings_of(page):  # most readers refuse two columns of one name
        spellings = itertools.chain([heading], (f"{heading}_{number}" for number in itertools.count(2)))
        names[next(name for name in spellings if name not in names)] = None
    return pa.table(arrays, list(names))


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[list[pa.Table]]:
    group = []
    size = 0
    for table in tables:
        group.append(table)
        size += table.nbytes
        if size >= _ROW_GROUP_BYTES:
            yield group
            group = []
            size = 0
    if group:
        yield group


def _common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Text is the type for a column whose types have no other in common."""

    def common(fields: Sequence[pa.Field]) -> pa.Field:
        try:
            return pa.unify_schemas([pa.schema([field]) for field in fields], promote_options="permissive")[0]
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            return fields[0].with_type(pa.string())

    if all(schema == schemas[0] for schema in schemas):
        return schemas[0]
    return pa.schema(map(common, zip(*schemas, strict=True)))


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    def cast(values: pa.ChunkedArray, type: pa.DataType) -> Any:
        if type == pa.string() != values.type:  # Arrow has no text for a list
            return [None if cell is None else str(cell) for cell in cells_of(values.combine_chunks())]
        return values.cast(type)

    return table if table.schema == schema else pa.table(list(map(cast, table.columns, schema.types)), schema=schema)
