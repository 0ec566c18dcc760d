"""Many rows' recommendations as one table, written a page at a time."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from sketchd.cli.results import saving

if TYPE_CHECKING:
    from sketch_core import Rankings

_COLUMNS = {"id": "string", "rank": "int32", "recommended": "string", "score": "float64"}


def check(to: Path | None) -> None:
    if to and (to.suffix.lower() not in (".csv", ".parquet") or not to.parent.is_dir()):
        raise typer.BadParameter("must end in .csv or .parquet, in a folder that exists", param_hint="--output")


def save(pages: Iterable["Rankings"], to: Path | None) -> None:
    """With no file, as CSV on standard output. A file appears only once it is whole."""
    lines = (line for page in pages for line in _lines_of(page))
    if to is None:
        saving.write_csv_to(sys.stdout, list(_COLUMNS), lines)
        return
    partial = to.with_name(f".{to.name}.partial")
    try:
        if to.suffix.lower() == ".csv":
            saving.write_csv(partial, list(_COLUMNS), lines)
        else:
            _write_parquet(pages, partial)
        partial.replace(to)
    finally:
        partial.unlink(missing_ok=True)


def _lines_of(page: "Rankings") -> list[tuple[Any, ...]]:
    return [
        (row, rank, column, score)
        for row, ids, scores in zip(page.rows, page.ids, page.scores, strict=True)
        for rank, (column, score) in enumerate(zip(ids, scores, strict=True), 1)
    ]


def _write_parquet(pages: Iterable["Rankings"], to: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema(_COLUMNS.items())
    with pq.ParquetWriter(to, schema) as writer:
        for lines in filter(None, map(_lines_of, pages)):
            writer.write_table(pa.table(list(map(list, zip(*lines, strict=True))), schema=schema))
