"""`sketchd project`, and what `fit --project` and `query` share with it."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Remote
from sketchd.cli.results import output, saving
from sketchd.errors import InvalidInput

if TYPE_CHECKING:
    import numpy as np

    from sketch_core import Factors
    from sketchd.client import RemoteSketch
    from sketchd.formats.sources import Source, Target
    from sketchd.model.batches import RowBatch

SUFFIXES = ".parquet", ".csv", ".npy"
Keep = Annotated[
    str | None,
    typer.Option(help="Columns to copy into the output, such as id. Default: the row labels and the --time column."),
]
Whiten = Annotated[bool, typer.Option("--whiten", help="Coordinates are in standard deviations.")]


def project(
    reading: FileOptions,
    remote: Remote,
    name: options.Name,
    paths: options.Files,
    k: options.Rank = None,
    whiten: Whiten = False,
    keep: Keep = None,
    max_age: options.MaxAge = 0,
    to: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .parquet, .csv or .npy file. Default: CSV is printed.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Reduce each row of a file, of any size, to its coordinates on a sketch's leading factors.

    \b
    sketchd project documents new.parquet --columns embedding -k 64 --keep id -o reduced.parquet
    """
    from sketch_core import Factors
    from sketchd.client.row_queries import factors_to_project_on
    from sketchd.client.wire import as_result

    if as_json and not to:
        raise typer.BadParameter("needs --output", param_hint="--json")
    saving.check(to, sources=paths, suffixes=SUFFIXES)
    check_keep(keep, to)
    with remote.connect() as client:
        sketch = client.sketch(name)
        if "project" not in client.kinds()[sketch.spec["kind"]]["queries"]:
            raise InvalidInput(f"is a {sketch.spec['kind']} sketch, which cannot project rows", name)
        source = open_rows(sketch, paths, reading, keep)
        factors = as_result(Factors, factors_to_project_on(sketch, k, max_age))
    if reading.missing == "mean" and factors.mean is None:
        raise InvalidInput("can be mean only with a sketch that is centred; give skip or a number", "--missing")
    if factors.warning:
        output.print_warning(factors.warning)
    output.note_clock(vars(factors))
    count = write_projection(source, factors, whiten, factors.mean, to)
    if as_json:
        output.print_json({"name": name, "rows": count, "k": len(factors.right), "output": str(to)})
    elif to:
        print_written(count, factors, to)


def check_keep(keep: str | None, to: Path | None) -> None:
    if keep and to and to.suffix.lower() == ".npy":
        raise typer.BadParameter("needs an output that has columns: .parquet or .csv", param_hint="--keep")


def keeping(target: "Target", reading: FileOptions, keep: str | None) -> "Target":
    """Where rows may be skipped, their lines tell them apart, unless the user has chosen what does."""
    return dataclasses.replace(target, keep=keep or "", wants_lines=reading.missing == "skip" and not keep)


def open_rows(sketch: "RemoteSketch", paths: Sequence[Path], reading: FileOptions, keep: str | None) -> "Source":
    """Rows to ask this sketch about."""
    from sketchd.cli.arguments import inputs
    from sketchd.formats.sources import Target

    width = sketch.spec["dim"]
    target = keeping(Target("rows", (None, width), sketch.labels(), True), reading, keep)
    source = inputs.open_source(inputs.contents_of(paths), reading.checked(), target)
    if source.holds != "rows" or source.shape is None:
        raise InvalidInput("must hold rows, not updates", str(paths[0]))
    if source.shape[1] != width:
        raise InvalidInput(f"has {source.shape[1]:,} columns of data, but the sketch has {width:,}", str(paths[0]))
    return source


def rows_of(source: "Source", label: str, total: int | None = None) -> Iterator["RowBatch"]:
    """With a progress bar."""
    from sketchd.model.batches import RowBatch

    count = 0
    for batch in output.with_progress(source.batches(), label, total or (source.shape or (None,))[0]):
        assert isinstance(batch, RowBatch)
        count += len(batch)
        yield batch
    if not count:
        raise InvalidInput("holds no rows", "FILE")


def write_projection(
    source: "Source",
    factors: "Factors",
    whiten: bool,
    mean: "np.ndarray | None",
    to: Path | None,
    total: int | None = None,
) -> int:
    """Gives the count of rows. The `mean` is for the gaps of --missing mean."""
    import numpy as np

    from sketchd.cli.results import row_tables, writers
    from sketchd.client.row_queries import projections

    count = 0

    def batches() -> Iterator["RowBatch"]:
        nonlocal count
        for batch in rows_of(source, "Projecting rows", total):
            count += len(batch)
            if batch.missing and mean is not None:
                batch.rows = np.where(np.isnan(batch.rows), mean, batch.rows)
            yield batch

    writers.write(row_tables.pages_of(projections(factors, batches(), whiten), source, to), to)
    return count


def print_written(count: int, factors: "Factors", to: Path) -> None:
    print(output.printable(f"Wrote {count:,} rows of {len(factors.right):,} coordinates to {to}."))
