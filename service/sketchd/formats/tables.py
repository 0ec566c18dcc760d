"""Any table of named columns to batches: choosing and aligning the columns, missing cells, and text ids."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch_core import Labels
from sketch_core.errors import quoted
from sketchd.batches import RowBatch, UpdateBatch
from sketchd.errors import InvalidInput
from sketchd.formats.cells import POINT, Notation, is_missing, looks_numeric
from sketchd.formats.id_columns import IdColumn, id_texts
from sketchd.formats.sources import UPDATE_FIELDS, ReadOptions, Source, Target


class Block(NamedTuple):
    columns: Sequence[pa.Array]
    place: Callable[[int], str]
    """Of a row of this block, such as "a.csv, line 7"."""


@dataclass(frozen=True)
class Table:
    name: str
    names: tuple[str, ...]
    width: int
    blocks: Callable[[Sequence[int], Sequence[int]], Iterator[Block]]
    """Takes the columns wanted, and those of them whose text must be kept as it is."""
    unused: tuple[int, ...] = ()
    notation: Notation = POINT
    height: int | None = None
    notes: tuple[str, ...] = ()
    can_follow: bool = False

    def cell(self, block: Block, row: int, column: int) -> str:
        return f"{block.place(row)}, column {column + 1}" + (f" ({quoted(self.names[column])})" if self.names else "")

    def source(self, options: ReadOptions, target: Target) -> Source:
        return dataclasses.replace(_source_of(self, options, target), can_follow=self.can_follow)


def _source_of(table: Table, options: ReadOptions, target: Target) -> Source:
    picked = options.triples or options.columns
    flag = "--triples" if options.triples else "--columns"
    chosen = (
        chosen_columns(table, picked, flag) if picked else [at for at in range(table.width) if at not in table.unused]
    )
    weighing = chosen_columns(table, options.weights, "--weights") if options.weights else []
    if len(weighing) > 1:
        raise InvalidInput("must be one column", "--weights")
    if not options.triples:
        chosen = [at for at in chosen if at not in weighing]
    if not chosen:
        raise InvalidInput("has no columns", table.name)
    names = tuple(table.names[at] for at in chosen) if table.names else ()
    if sorted(names) == sorted(UPDATE_FIELDS) and not (picked or weighing) and target.wants != "rows":
        chosen = [chosen[names.index(name)] for name in UPDATE_FIELDS]
    elif not (options.triples or (target.wants == "updates" and (picked or _is_triples(len(chosen), target)))):
        return _rows(table, chosen, weighing, names, options, target)
    if len(chosen) not in ((2, 3) if picked else (3,)):
        raise InvalidInput(
            f"has {len(chosen)} columns; name those of i, j and delta, as in --triples user,item,rating", table.name
        )
    return Source("updates", lambda: _updates(table, chosen, options, target), target.shape, notes=table.notes)


def _is_triples(width: int, target: Target) -> bool:
    """For a sketch of updates, a table that is as wide as the matrix is the matrix itself; three columns never are."""
    return width == 3 or target.is_open or (target.shape is not None and width != target.shape[1])


def chosen_columns(table: Table, listing: str, flag: str) -> list[int]:
    """Names, numbers from 1 and ranges such as 2-5, separated by commas."""
    chosen: list[int] = []
    places, counts = {name: at for at, name in enumerate(table.names)}, Counter(table.names)
    for item in map(str.strip, listing.split(",")):
        span = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
        if counts[item] == 1:
            chosen.append(places[item])
        elif span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= table.width:
            chosen += range(int(span[1]) - 1, int(span[2] or span[1]))
        else:
            known = quoted(list(table.names), 300) if table.names else f"1 to {table.width}"
            raise InvalidInput(f"{quoted(item)} is not exactly one of the columns of {table.name}: {known}", flag)
        if len(chosen) > table.width:
            break
    if len(set(chosen)) < len(chosen):
        raise InvalidInput("names a column twice", flag)
    return chosen


def _rows(
    table: Table, chosen: list[int], weighing: list[int], names: tuple[str, ...], options: ReadOptions, target: Target
) -> Source:
    """`weighing` holds the column of the rows' weights, if there is one."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidInput(f"two columns are named {quoted(twice[0])}; choose by number with --columns", table.name)
    known = tuple(target.labels.columns)
    if names and known:
        if odd := sorted(set(known) - set(names)) or sorted(set(names) - set(known)):
            cause = "is missing" if odd[0] in known else "is not one of the sketch's; leave it out with --columns"
            raise InvalidInput(cause, f"{table.name}, column {quoted(odd[0])}")
        places = dict(zip(names, chosen, strict=True))
        chosen, names = [places[name] for name in known], known

    def batches() -> Iterator[RowBatch]:
        new = Labels(columns=() if known else names)
        read = chosen + weighing
        for block in table.blocks(read, ()):
            rows = _as_numbers(table, block, range(len(read)), read)
            kept = _settle_missing(rows, options, lambda row, at, block=block: table.cell(block, row, read[at]))  # type: ignore[misc]
            if weighing and (negative := rows[:, -1] < 0).any():
                row = int(negative.argmax())
                raise InvalidInput(f"must be zero or more, not {rows[row, -1]:g}", table.cell(block, row, read[-1]))
            if len(rows := rows if kept is None else rows[kept]):
                yield RowBatch(rows[:, : len(chosen)], None, new, rows[:, -1] if weighing else None)
                new = Labels()

    return Source("rows", batches, (table.height, len(chosen)), names, table.notes)


def _as_numbers(table: Table, block: Block, positions: Sequence[int], columns: Sequence[int]) -> np.ndarray:
    """Those of the block's columns as floats, with NaN for what is missing."""
    floats = [_floats(table, block, block.columns[at], column) for at, column in zip(positions, columns, strict=True)]
    numbers = np.array(pa.RecordBatch.from_arrays(floats, list(map(str, columns))).to_tensor(null_to_nan=True))
    if (infinite := np.isinf(numbers)).any():
        row, at = map(int, np.unravel_index(infinite.argmax(), infinite.shape))
        raise InvalidInput(f"must be finite, not {numbers[row, at]}", table.cell(block, row, columns[at]))
    return numbers


def _floats(table: Table, block: Block, array: pa.Array, column: int) -> pa.Array:
    kind = array.type
    if any(
        test(kind)
        for test in (
            pa.types.is_floating,
            pa.types.is_integer,
            pa.types.is_decimal,
            pa.types.is_boolean,
            pa.types.is_null,
        )
    ):
        return array.cast(pa.float64(), safe=False)
    numbers: list[float | None] = []
    for row, value in enumerate(array.to_pylist()):
        if value is None or (isinstance(value, str) and is_missing(value)):
            numbers.append(None)
        elif (number := table.notation.number(str(value))) is not None:
            numbers.append(number)
        else:
            raise InvalidInput(_why_no_number(str(value)), table.cell(block, row, column))
    return pa.array(numbers, pa.float64())


def _why_no_number(cell: str) -> str:
    if looks_numeric(cell):
        return f"{quoted(cell)} depends on the decimal mark; give --decimal . or --decimal ,"
    if re.fullmatch(r"\s*\(?([-+\d.eE]*[-+])?[\d.eE+-]+[ij]\)?\s*", cell[:99]):
        return f"complex values such as {quoted(cell)} are not supported"
    return f"must be a number, not {quoted(cell)}; choose the numeric columns with --columns, or ids with --triples"


def _settle_missing(numbers: np.ndarray, options: ReadOptions, place: Callable[[int, int], str]) -> np.ndarray | None:
    """Fill the gaps in place, or give the rows to keep, or refuse."""
    missing = np.isnan(numbers)
    if not missing.any():
        return None
    if options.missing == "refuse":
        row, at = map(int, np.unravel_index(missing.argmax(), missing.shape))
        raise InvalidInput("is missing; give --missing skip to drop such rows, or a number to fill in", place(row, at))
    if options.missing == "skip":
        return ~missing.any(axis=1)
    numbers[missing] = 0 if options.missing == "zero" else options.missing
    return None


def _updates(table: Table, chosen: list[int], options: ReadOptions, target: Target) -> Iterator[UpdateBatch]:
    axes = [IdColumn(axis, table.notation, options, target) for axis in range(2)]
    for block in table.blocks(chosen, chosen[:2]):
        texts = [id_texts(block.columns[at], partial(table.cell, block, column=chosen[at])) for at in range(2)]
        delta = _as_numbers(table, block, [2], chosen[2:]) if len(chosen) == 3 else np.ones((len(texts[0]), 1))
        kept = _settle_missing(delta, options, lambda row, _, block=block: table.cell(block, row, chosen[2]))  # type: ignore[misc]
        kept = np.ones(len(delta), bool) if kept is None else kept
        for column, text in zip(chosen, texts, strict=False):
            absent = kept & ~pc.fill_null(pc.not_equal(text, ""), False).to_numpy(zero_copy_only=False)
            if absent.any() and options.missing != "skip":
                place = table.cell(block, int(absent.argmax()), column)
                raise InvalidInput("is missing; give --missing skip to drop such rows", place)
            kept &= ~absent
        if len(rows := np.flatnonzero(kept)):
            (i, new_rows), (j, new_columns) = (
                axes[at].read(texts[at].take(rows), partial(_kept_cell, table, block, rows, chosen[at]))
                for at in range(2)
            )
            yield UpdateBatch(i, j, delta[rows, 0], Labels(new_rows, new_columns), is_located=not target.is_open)


def _kept_cell(table: Table, block: Block, kept: np.ndarray, column: int, row: int) -> str:
    return table.cell(block, int(kept[row]), column)
