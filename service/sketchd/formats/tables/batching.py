"""A table as batches: which of its columns are read, and whether as rows, as triples or cell by cell."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sketch_core import Labels, SketchError
from sketch_core.errors import quoted
from sketch_core.naming.alignment import UPDATE_FIELDS, find_names, listed, order_by_name, order_of_triples
from sketchd.errors import InvalidInput
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.tables import kept_columns
from sketchd.formats.tables.id_columns import IdColumn, id_texts
from sketchd.formats.tables.number_columns import Gaps, as_numbers, holds
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.tables.time_columns import TimeColumn
from sketchd.model.batches import RowBatch, UpdateBatch


def source_of(table: Table, options: ReadOptions, target: Target) -> Source:
    weighing, timing = _one_column(table, options.weights, "--weights"), _one_column(table, options.time, "--time")
    asked = kept_columns.asked_for(table, target)
    only_kept = [] if options.columns else kept_columns.unknown_to_sketch(table, asked, target)
    chosen = _chosen(table, options, weighing + timing + only_kept)
    triples = None if (weighing or timing) and not options.triples else _triples(table, chosen, options, target)
    if triples:
        source = _updates(table, triples, options, target)
    else:
        _note_labels(table, options, timing)
        usual = [at for at in (*table.labels, *timing) if at not in chosen] if target.keep == "" else []
        passing = kept_columns.with_names(table, asked or usual)
        source = _rows(table, chosen, weighing, timing, passing, options, target)
    return dataclasses.replace(source, can_follow=table.can_follow)


def _one_column(table: Table, listing: str | None, flag: str) -> list[int]:
    """Or none."""
    if len(chosen := table.choose(listing, flag) if listing else []) > 1:
        raise InvalidInput("must be one column", flag)
    return chosen


def _chosen(table: Table, options: ReadOptions, beside: list[int]) -> list[int]:
    if options.triples:
        return table.choose(options.triples, "--triples")
    left_out = {*beside, *(table.choose(options.exclude, "--exclude") if options.exclude else ())}
    chosen = table.choose(options.columns, "--columns") if options.columns else table.usual
    if not (chosen := [at for at in chosen if at not in left_out]):
        raise InvalidInput("has no columns", table.name)
    return chosen


def _names_of(table: Table, columns: Sequence[int]) -> tuple[str, ...]:
    return tuple(table.names[at] for at in columns) if table.names else ()


def _note_labels(table: Table, options: ReadOptions, timing: list[int]) -> None:
    if set(table.labels).difference(timing) and not options.columns:
        subject = " and ".join(map(table.heading, table.labels))
        text = f"{subject} {'is' if len(table.labels) == 1 else 'are'} taken for row labels, and not for data"
        table.content.notes.say("labels", f"{table.name}: {text}; --columns 1- reads all")


def _triples(table: Table, chosen: list[int], options: ReadOptions, target: Target) -> list[int] | None:
    """The columns of i, j and perhaps delta; `None` if the table holds rows."""
    names = _names_of(table, chosen)
    if options.triples:
        if None not in (found := find_names(target.roles[:2], names)) and found == [1, 0]:
            text = f"the sketch's rows and columns are {listed(target.roles[:2])}, and --triples has them swapped"
            table.content.notes.say("roles", f"{table.name}: {text}")
    elif target.wants == "rows" or (options.columns and not target.wants):
        return None
    elif sorted(names) == sorted(UPDATE_FIELDS) and not options.columns:
        chosen = [chosen[names.index(name)] for name in UPDATE_FIELDS]
    elif not target.wants:
        return None
    elif by_role := _by_role(table, chosen if options.columns else sorted({*chosen, *table.labels}), target):
        return by_role
    elif not options.columns and not _is_triples(len(chosen), target):
        return None
    elif names and target.roles:
        with table.content.naming_faults():
            warning = order_by_name(names, target.roles, strict=False).warning
        if warning:
            table.content.notes.say("roles", f"{table.name}: {warning}; --triples gives another order")
    if len(chosen) not in ((2, 3) if options.triples or options.columns or options.exclude else (3,)):
        cause = f"has {len(chosen)} columns; name those of i, j and delta, as in --triples user,item,rating"
        raise InvalidInput(cause, table.name)
    return chosen


def _by_role(table: Table, chosen: list[int], target: Target) -> list[int] | None:
    names = _names_of(table, chosen)
    if not target.roles or None in find_names(target.roles[:2], names):
        return None
    with table.content.naming_faults():
        positions = order_of_triples(names, target.roles).positions
    if positions is None:
        return None
    triples = [chosen[at] for at in positions]
    rest = [at for at in chosen if at not in triples and at not in table.labels]
    if len(triples) == 2 and len(rest) == 1 and _is_amount(table, rest[0]):
        triples.append(rest.pop())
    if rest or len(triples) != len(target.roles):
        text = f"is read as --triples {table.listing(triples)} since the sketch's first file had {listed(target.roles)}"
        table.content.notes.say("roles", f"{table.name} {text}")
    return triples


def _is_amount(table: Table, column: int) -> bool:
    is_time = any(word in table.names[column].lower() for word in ("time", "date")) or table.names[column] == "ts"
    block = next(table.blocks([column], [column]), None)
    return not is_time and block is not None and holds(block.columns[0]) == "numbers"


def _is_triples(width: int, target: Target) -> bool:
    """For a sketch of updates, a table that is as wide as the matrix is the matrix itself; three columns never are."""
    return width == 3 or target.is_open or (target.shape is not None and width != target.shape[1])


def _aligned(table: Table, chosen: list[int], target: Target) -> list[int]:
    names = _names_of(table, chosen)
    known = tuple(target.labels.columns)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidInput(f"two columns are named {quoted(twice[0])}; choose by number with --columns", table.name)
    try:
        order = order_by_name(names, known, strict=table.are_names_sure)
    except SketchError as error:
        found = find_names(known, names)
        extra = [at for number, at in enumerate(chosen) if number not in found]
        advice = "" if None in found else f"; leave such columns out with --exclude {table.listing(extra)}"
        raise InvalidInput(error.cause + advice, f"{table.name}, {error.place}") from None
    if order.warning:
        table.content.notes.say("names", f"{table.name}: {order.warning}; --columns gives another order")
    return chosen if order.positions is None else [chosen[at] for at in order.positions]


def _rows(
    table: Table,
    chosen: list[int],
    weighing: list[int],
    timing: list[int],
    passing: dict[int, str],
    options: ReadOptions,
    target: Target,
) -> Source:
    """`weighing` and `timing` hold the columns of any weights and times, and `passing` names the kept ones."""
    chosen = _aligned(table, chosen, target)
    known = tuple(target.labels.columns)
    names = known if known and table.names else _names_of(table, chosen)
    # The first release took no names from such a table, and a sharded sketch would refuse them.
    takes_names = not known and (table.are_names_sure or not target.is_sharded)

    def batches() -> Iterator[RowBatch]:
        new = Labels(columns=names if takes_names else ())
        read = chosen + weighing
        done = 0
        time_column = TimeColumn(table, timing[0], options.time_format) if timing else None
        with Gaps(table, options) as gaps:
            for block in table.blocks(read + timing, timing, list(passing)):
                rows = as_numbers(table, block, read)
                is_skipped = gaps.settle(rows, block, read)
                if weighing:
                    is_skipped |= gaps.require(np.isnan(rows[:, -1]), block, read[-1])
                times = time_column.read(block) if time_column else None
                if times is not None:
                    is_skipped |= gaps.require(np.isnan(times), block, timing[0])
                kept = gaps.kept(is_skipped, block)
                if weighing and (negative := rows[:, -1] < 0).any():
                    row = int(negative.argmax())
                    raise InvalidInput(f"must be zero or more, not {rows[row, -1]:g}", table.cell(block, row, read[-1]))
                places = done + kept if gaps.skipped else None
                lines = np.asarray(block.numbers())[kept] if target.wants_lines else None
                done += len(rows)
                if len(kept) < len(rows):
                    rows = rows[kept]
                if len(rows):
                    weights = rows[:, -1] if weighing else None
                    batch = RowBatch(rows[:, : len(chosen)], None, new, weights, places=places, lines=lines)
                    batch.times = None if times is None else times[kept]
                    batch.missing = "mean" if options.missing == "mean" else None
                    cells = (kept_columns.without(array, is_skipped) for array in block.kept)
                    batch.kept = list(zip(passing.values(), cells, strict=True))
                    yield batch
                    new = Labels()

    has_labels = len(table.labels) == 1 and table.labels[0] not in chosen
    return Source(
        "rows",
        batches,
        (None, len(chosen)),
        names,
        partial(row_names, table, table.labels[0]) if has_labels else None,
        list_name=next((name for name, members in table.lists.items() if set(chosen) <= set(members)), None),
        is_float32=table.float32_columns.issuperset(chosen),
    )


def row_names(table: Table, column: int) -> list[str]:
    blocks = table.blocks([column], [column])
    texts = (id_texts(block.columns[0], partial(table.cell, block, column=column)) for block in blocks)
    return [name or "" for text in texts for name in text.to_pylist()]


def _updates(table: Table, chosen: list[int], options: ReadOptions, target: Target) -> Source:
    names = _names_of(table, chosen)
    roles = names if all(names) and names != UPDATE_FIELDS and not target.roles else ()

    def batches() -> Iterator[UpdateBatch]:
        axes = [IdColumn(axis, table, options, target) for axis in range(2)]
        with Gaps(table, options) as gaps:
            for block in table.blocks(chosen, chosen[:2]):
                texts = [id_texts(block.columns[at], partial(table.cell, block, column=chosen[at])) for at in range(2)]
                delta = as_numbers(table, block, chosen[2:], 2) if chosen[2:] else np.ones((len(texts[0]), 1))
                is_skipped = gaps.settle(delta, block, chosen[2:])
                for column, text in zip(chosen, texts, strict=False):
                    is_absent = ~pc.fill_null(pc.not_equal(text, ""), False).to_numpy(zero_copy_only=False)
                    is_skipped |= gaps.require(is_absent, block, column)
                if len(rows := gaps.kept(is_skipped, block)):
                    (i, new_rows), (j, new_columns) = (
                        axes[at].read(texts[at].take(rows), partial(_kept_cell, table, block, rows, chosen[at]))
                        for at in range(2)
                    )
                    new = Labels(new_rows, new_columns)
                    yield UpdateBatch(i, j, delta[rows, 0], new, is_located=not target.is_open, roles=roles)

    return Source("updates", batches, target.shape, roles=roles)


def _kept_cell(table: Table, block: TableRows, kept: np.ndarray, column: int, row: int) -> str:
    return table.cell(block, int(kept[row]), column)
