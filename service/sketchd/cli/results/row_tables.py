"""The answers for a file's rows as a table, beside the columns that are kept from the file."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sketchd.cli.results import answer_tables
from sketchd.cli.results.output import print_note
from sketchd.cli.results.writers import Columns, Page, cells_of, column, list_column
from sketchd.formats.sources import Source
from sketchd.model.batches import RowBatch


def pages_of(
    answered: Iterable[tuple[RowBatch, Mapping[str, Any]]], source: Source, to: Path | None, *, ids_last: bool = False
) -> Iterator[Page]:
    suffix = to.suffix.lower() if to else ".csv"
    for number, (batch, answer) in enumerate(answered):
        ids = _ids_of(batch)
        if "value" in answer and suffix != ".csv" and (source.is_float32 or batch.rows.dtype in ("f2", "f4")):
            answer = {"value": answer["value"].astype(np.float32)}
        if "value" in answer and suffix == ".parquet" and source.list_name is not None:
            numbers = [list_column(source.list_name, answer["value"])]
        else:
            numbers = answer_tables.numbers_of(answer)
        if suffix == ".npy" and ids:
            if not number:
                print_note(f"{to} has only the numbers; a .parquet or .csv file would also say which row each is")
            ids = []
        yield [*numbers, *ids] if ids_last else [*ids, *numbers]


def joined_ids(batches: Iterable[RowBatch]) -> dict[str, list[Any]]:
    """For an answer that is no table: the rows' "lines", and each kept column as "kept.NAME"."""
    found: dict[str, list[Any]] = {}
    for batch in batches:
        if batch.lines is not None:
            found.setdefault("lines", []).extend(batch.lines.tolist())
        for name, cells in dict(batch.kept).items():
            found.setdefault(f"kept.{name}", []).extend(cells_of(cells))
    return found


def _ids_of(batch: RowBatch) -> list[Columns]:
    lines = [] if batch.lines is None else [column("line", batch.lines)]
    return [*lines, *(column(name, cells) for name, cells in batch.kept)]
