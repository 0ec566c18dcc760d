"""The commands that ask a sketch on a server."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Remote
from sketchd.cli.results import output, saving
from sketchd.errors import InvalidInput

if TYPE_CHECKING:
    from sketchd.client import RemoteSketch

# A terminal's worth.
_ROWS_SHOWN = 20
_COLUMNS_SHOWN = 8
_NOTED = "warning", "clock", "relative_error", "exact_memory", "ids", "lines", "row_names", "column_names"
Unbiased = Annotated[
    bool, typer.Option("--unbiased", help="For a product from a sample: noisier, but right on average.")
]

Rows = Annotated[
    list[str] | None, typer.Option("--row", metavar="ID", help="Only this row, by name or index. It may be repeated.")
]
Columns = Annotated[list[str] | None, typer.Option("--column", metavar="ID", help="Likewise for a column.")]
MaxAge = Annotated[float, typer.Option(min=0, help="The answer may lack the writes of the last so many seconds.")]
Length = Annotated[int | None, typer.Option("-n", min=1, help="How many to list. Default: 10.")]
RankingRank = Annotated[int | None, typer.Option("-k", min=1, help="How many factors to use. Default: 20.")]


def factors(
    remote: Remote,
    name: options.Name,
    k: options.Rank = None,
    f: options.Transform = None,
    row_ids: Rows = None,
    column_ids: Columns = None,
    max_age: MaxAge = 0,
    to: options.Output = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Print a sketch's leading factors.

    \b
    sketchd factors telemetry -k 5 --plot spectrum.png
    sketchd factors clicks --f sqrt -o factors.npz
    sketchd factors ratings --row ann --column tea --json
    """
    saving.check(to, plot)
    with remote.connect() as client:
        found = client.sketch(name).factors(
            k, options.parse_transform(f), rows=row_ids or None, columns=column_ids or None, max_age=max_age
        )
    saving.save_factors(found, to, plot)
    output.note_dominant_columns(found)
    output.note_inexact(vars(found), "the sketch")
    output.note_clock(vars(found))
    if as_json:
        output.print_json(options.given(**vars(found)))
    else:
        output.print_factors(found)


def similar(
    remote: Remote,
    name: options.Name,
    line: Annotated[str, typer.Argument(metavar="ID", help="A column, such as an item; or a row.")],
    n: Length = None,
    k: RankingRank = None,
    axis: Annotated[str | None, typer.Option(metavar="columns|rows", help="Which ID is. Default: columns.")] = None,
    f: options.Transform = None,
    max_age: MaxAge = 0,
    to: options.Output = None,
    as_json: options.AsJson = False,
) -> None:
    """The nearest other columns, or rows, by the cosine of their factors.

    \b
    sketchd similar ratings tea
    sketchd similar ratings ann --axis rows
    """
    query(
        FileOptions(),
        remote,
        name,
        "similar",
        line=line,
        n=n,
        k=k,
        axis=axis,
        f=f,
        max_age=max_age,
        to=to,
        as_json=as_json,
    )


def product(
    reading: FileOptions,
    remote: Remote,
    name: options.Name,
    file: Annotated[Path | None, typer.Argument(help="B, d × m. Left out for the method polysum.")] = None,
    left: Annotated[bool, typer.Option("--left", help="The file is C, m × n: give C·f(A).")] = False,
    f: options.Transform = None,
    unbiased: Unbiased = False,
    row_ids: Rows = None,
    column_ids: Columns = None,
    max_age: MaxAge = 0,
    to: options.Output = None,
    as_json: options.AsJson = False,
) -> None:
    """f(A)·B, with the standard error of each entry. With --column, B has one row for each of those, in their order.

    \b
    sketchd product clicks b.npy --f log1p -o product.csv
    """
    query(
        reading,
        remote,
        name,
        "left_product" if left else "product",
        file,
        f=f,
        unbiased=unbiased,
        row_ids=row_ids,
        column_ids=column_ids,
        max_age=max_age,
        to=to,
        as_json=as_json,
    )


def query(
    reading: FileOptions,
    remote: Remote,
    name: options.Name,
    what: Annotated[
        str, typer.Argument(metavar="QUERY", help="project, reconstruct, scores, solve, norms, covariance, …")
    ],
    file: Annotated[Path | None, typer.Argument(help="The query's matrix: rows, coordinates, b or c.")] = None,
    k: Annotated[int | None, typer.Option("-k", min=1, help="How many factors to use.")] = None,
    f: options.Transform = None,
    whiten: Annotated[bool, typer.Option("--whiten", help="For project and reconstruct.")] = False,
    target: Annotated[str | None, typer.Option(help="For solve: a column's name, or its index from 0.")] = None,
    ridge: Annotated[float | None, typer.Option(help="For solve.")] = None,
    axis: Annotated[str | None, typer.Option(metavar="rows|columns", help="For norms and similar.")] = None,
    unbiased: Unbiased = False,
    line: Annotated[str | None, typer.Option("--id", help="For recommend and similar.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Any other parameter of the query.")
    ] = None,
    n: Length = None,
    row_ids: Rows = None,
    column_ids: Columns = None,
    max_age: MaxAge = 0,
    to: options.Output = None,
    as_json: options.AsJson = False,
) -> None:
    """Ask a sketch any query by its name.

    \b
    sketchd query telemetry scores today.csv -k 5 -o scores.csv
    sketchd query telemetry solve --target load --ridge 0.1
    sketchd query clicks norms --axis columns
    """
    saving.check(to, source=file)
    column = int(target) if target and target.isdecimal() else target
    given = options.parse_settings(settings) | options.given(
        k=k,
        f=options.parse_transform(f),
        whiten=whiten or None,
        target=column,
        ridge=ridge,
        axis=axis,
        unbiased=unbiased or None,
        id=line,
        n=n,
        rows=row_ids or None,
        columns=column_ids or None,
    )
    with remote.connect() as client:
        sketch = client.sketch(name)
        lines = None
        # A query's first parameter is its matrix. The server names what is wrong with an unknown query.
        if file and (parameters := client.kinds()[sketch.spec["kind"]]["queries"].get(what)) is not None:
            if not parameters:
                raise InvalidInput(f"{what} takes no matrix", "FILE")
            lines = _add_file(given, sketch, what, parameters[0], file, reading)
        answer = sketch.query(what, max_age=max_age, **given)
    if lines is not None:
        answer["lines"] = lines.tolist()
    show(answer, to, as_json)


def show(answer: dict[str, Any], to: Path | None, as_json: bool) -> None:
    if warning := answer.get("warning"):
        output.print_warning(warning)
    output.note_inexact(answer, "the sketch" if "ids" in answer else "this answer")
    output.note_clock(answer)
    if to:
        saving.save(answer, to)
    if as_json:
        output.print_json(answer)
    else:
        _print_answer(answer)


def _add_file(
    given: dict[str, Any], sketch: "RemoteSketch", what: str, parameter: str, file: Path, reading: FileOptions
) -> Any:
    """Give the query its matrix. Returns the numbers of the file's lines, if some of its rows may be skipped."""
    from sketchd.cli.arguments import inputs
    from sketchd.cli.arguments.factor_files import read_factor
    from sketchd.formats.sources import Target

    extents = sketch.info() | sketch.spec
    labels = sketch.labels()
    height, width = extents.get("shape") or (0, extents.get("dim", 0))
    if parameter == "rows":
        target = Target("rows", (None, width), labels, True, wants_lines=reading.missing == "skip")
        if reading.missing == "mean":
            raise InvalidInput("can be mean only for rows that are added; give skip or a number", "--missing")
        batch = inputs.read_rows(file, reading.checked(), target)
        given["rows"] = batch.rows
        return batch.lines
    axis, length = ("columns", width) if what == "product" else ("rows", height)
    known = () if parameter == "coordinates" else getattr(labels, axis)
    length = max(length, len(known))
    if axis in given:
        known = given[axis]
        length = len(given[axis])
    given[parameter] = read_factor(file, reading.checked(), known, length, inner_axis=int(parameter == "c"))
    return None


def _print_answer(answer: dict[str, Any]) -> None:
    headings, rows, ids = saving.as_table(answer)
    first = list(itertools.islice(rows, _ROWS_SHOWN + 1))
    shown = [
        [ids[n] if ids else str(n), *(f"{value:.6g}" for value in row[:_COLUMNS_SHOWN])]
        for n, row in enumerate(first[:_ROWS_SHOWN])
    ]
    if shown:
        output.print_table(
            [saving.id_heading(answer) if ids else "", *headings[:_COLUMNS_SHOWN]], shown, numeric=headings
        )
    if len(first) > _ROWS_SHOWN or len(headings) > _COLUMNS_SHOWN:
        print("This is the start only: --output or --json gives all of it.")
    scalars = {name: value for name, value in answer.items() if not hasattr(value, "shape") and name not in _NOTED}
    print(output.printable(", ".join(f"{name}: {value}" for name, value in scalars.items())))
