"""The columns that pass from a file to an answer as they are, such as the rows' ids."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch_core.naming.alignment import find_names
from sketchd.formats.sources import Target
from sketchd.formats.tables.table import Blocks, Table, TableRows

# What pandas calls an index that has no name.
_NO_NAME = re.compile(r"Unnamed: 0|__index_level_0__|")


def asked_for(table: Table, target: Target) -> list[int]:
    """By --keep. Where the other columns are only numbered, an index still has its name."""
    named = dataclasses.replace(table, names=table.names or table.own_names)
    return named.choose(target.keep, "--keep") if target.keep else []


def unknown_to_sketch(table: Table, columns: Sequence[int], target: Target) -> list[int]:
    known = set(find_names(target.labels.columns, table.names)) if columns else ()
    return [at for at in columns if at not in known]


def with_names(table: Table, columns: Sequence[int]) -> dict[int, str]:
    """A list, which the table has spread over many columns, is one again."""
    names = table.own_names or table.names or [""] * table.width
    found: dict[int, str] = {}
    seen = set()
    for at in columns:
        name = "id" if table.labels[:1] == (at,) and _NO_NAME.fullmatch(names[at]) else names[at]
        if not (table.own_names and name in seen):
            found[at] = name or f"column_{at + 1}"
        seen.add(name)
    return found


def without(cells: pa.Array, is_skipped: np.ndarray) -> pa.Array:
    """By slices, since Arrow cannot filter every type, such as the text of polars."""
    if not is_skipped.any():
        return cells
    runs = np.flatnonzero(np.diff(is_skipped, prepend=True, append=True)).reshape(-1, 2)
    return pa.concat_arrays([cells[start:stop] for start, stop in runs.tolist()])


def keeping_text(read: Callable[[Sequence[int], Sequence[int]], Iterator[TableRows]]) -> Blocks:
    """For a format whose cells have no types: a kept cell is its text, or null if it is empty."""

    def blocks(wanted: Sequence[int], as_text: Sequence[int], kept: Sequence[int] = ()) -> Iterator[TableRows]:
        columns = [*wanted, *(at for at in kept if at not in wanted)]
        for block in read(columns, [*as_text, *kept]):
            texts = [block.columns[columns.index(at)] for at in kept]
            cells = [pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text) for text in texts]
            yield block._replace(columns=block.columns[: len(wanted)], kept=cells)

    return blocks
