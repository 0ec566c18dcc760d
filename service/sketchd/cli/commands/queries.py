"""The commands that ask a sketch on a server."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Remote
from sketchd.cli.commands import reducing
from sketchd.cli.results import output, saving
from sketchd.errors import InvalidInput

if TYPE_CHECKING:
    from sketchd.cli.results.writers import Page
    from sketchd.client import RemoteSketch

# A terminal's worth.
_ROWS_SHOWN = 20
_COLUMNS_SHOWN = 8
_NOTED = "warning", "clock", "relative_error", "exact_memory", "ids", "row_names", "column_names", "names", "points"
# The queries that answer with one `value`, which an npy file can hold.
_OF_ONE_VALUE = "project", "reconstruct", "product", "left_product", "norms"
Unbiased = Annotated[
    bool, typer.Option("--unbiased", help="For a product from a sample: noisier, but right on average.")
]

Rows = Annotated[
    list[str] | None, typer.Option("--row", metavar="ID", help="Only this row, by name or index. It may be repeated.")
]
Columns = Annotated[list[str] | None, typer.Option("--column", metavar="ID", help="Likewise for a column.")]
Length = Annotated[int | None, typer.Option("-n", min=1, help="How many to list. Default: 10.")]
RankingRank = Annotated[int | None, typer.Option("-k", min=1, help="How many factors to use. Default: 20.")]


def factors(
    remote: Remote,
    name: options.Name,
    k: options.Rank = None,
    f: options.Transform = None,
    row_ids: Rows = None,
    column_ids: Columns = None,
    max_age: options.MaxAge = 0,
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
    max_age: options.MaxAge = 0,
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
    max_age: options.MaxAge = 0,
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
    keep: reducing.Keep = None,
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
    max_age: options.MaxAge = 0,
    to: options.Output = None,
    as_json: options.AsJson = False,
) -> None:
    """Ask a sketch any query by its name.

    \b
    sketchd query telemetry scores today.csv -k 5 -o scores.csv
    sketchd query telemetry solve --target load --ridge 0.1
    sketchd query clicks norms --axis columns
    """
    from sketchd.client.row_queries import ROW_QUERIES

    saving.check(to, sources=[file] if file else [], suffixes=[*saving.SUFFIXES, *[".npy"] * (what in _OF_ONE_VALUE)])
    if keep and not (file and what in ROW_QUERIES):
        raise typer.BadParameter(f"is for {' and '.join(ROW_QUERIES)} of a file", param_hint="--keep")
    reducing.check_keep(keep, to)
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
        file_names: list[list[str]] = [[], []]
        # A query's first parameter is its matrix. The server names what is wrong with an unknown query.
        if file and (parameters := client.kinds()[sketch.spec["kind"]]["queries"].get(what)) is not None:
            if not parameters:
                raise InvalidInput(f"{what} takes no matrix", "FILE")
            if what in ROW_QUERIES:
                _query_rows(sketch, what, given, max_age, file, reading, keep, to, as_json)
                return
            file_names = _add_file(given, sketch, what, parameters[0], file, reading)
        answer = sketch.query(what, max_age=max_age, **given)
    show(answer, to, as_json, _names_from_caller(answer, what, given, file_names))


def show(answer: dict[str, Any], to: Path | None, as_json: bool, names: Mapping[str, Any] | None = None) -> None:
    """`names` are for the tables, where the answer itself lacks them."""
    from sketchd.cli.results import answer_tables

    _note(answer)
    named = answer | dict(names or {})
    if to:
        saving.save(named, to)
    if as_json:
        output.print_json(answer)
    else:
        _print_answer(answer, answer_tables.table_of(named))


def _note(answer: Mapping[str, Any]) -> None:
    if warning := answer.get("warning"):
        output.print_warning(warning)
    output.note_inexact(answer, "the sketch" if "ids" in answer else "this answer")
    output.note_clock(answer)


def _query_rows(
    sketch: "RemoteSketch",
    what: str,
    given: dict[str, Any],
    max_age: float,
    file: Path,
    reading: FileOptions,
    keep: str | None,
    to: Path | None,
    as_json: bool,
) -> None:
    """A query with an answer for each row of the file. Only JSON and npz hold all of them at once."""
    from sketchd.cli.results import row_tables, writers
    from sketchd.client import row_queries

    if reading.missing == "mean" and what != "scores":
        raise InvalidInput("can be mean only for rows that are added or scored; give skip or a number", "--missing")
    if "rows" in given:
        raise InvalidInput(f"does not go with {what}, which answers for each row of the file", "--row")
    source = reducing.open_rows(sketch, [file], reading, keep)
    names = {"column_names": list(sketch.labels().columns) or None} if what == "scores" else {}
    pieces = row_queries.answers(sketch, what, reducing.rows_of(source, "Reading rows"), given, max_age)
    answered: Iterator[row_queries.Answered] = ((batch, answer | names) for batch, answer in pieces)
    first = next(answered)
    _note(first[1])
    answered = itertools.chain([first], answered)
    is_npz = to is not None and to.suffix.lower() == ".npz"
    if as_json or is_npz:
        held = [(dataclasses.replace(batch, rows=batch.rows[:0].copy()), answer) for batch, answer in answered]
        whole = row_queries.joined(answer for _, answer in held) | row_tables.joined_ids(batch for batch, _ in held)
        answered = iter(held)
    if to and is_npz:
        saving.save(whole, to)
    elif to:
        writers.write(row_tables.pages_of(answered, source, to, ids_last=not keep), to)
    if as_json:
        output.print_json(whole)
    else:
        has_more = to is None and sum(1 for _ in answered) > 1  # a fault in a later row must not go unseen
        _print_answer(first[1], next(row_tables.pages_of([first], source, None, ids_last=not keep)), has_more=has_more)


def _add_file(
    given: dict[str, Any], sketch: "RemoteSketch", what: str, parameter: str, file: Path, reading: FileOptions
) -> list[list[str]]:
    """Give the query its matrix. Returns what the file calls that one's rows and columns."""
    from sketchd.cli.arguments import inputs
    from sketchd.cli.arguments.factor_files import read_factor
    from sketchd.formats.sources import Target

    extents = sketch.info() | sketch.spec
    labels = sketch.labels()
    height, width = extents.get("shape") or (0, extents.get("dim", 0))
    if parameter == "rows":
        given["rows"] = inputs.read_rows(file, reading.checked(), Target("rows", (None, width), labels, True)).rows
        return [[], []]
    axis, length = ("columns", width) if what == "product" else ("rows", height)
    known = () if parameter == "coordinates" else getattr(labels, axis)
    length = max(length, len(known))
    if axis in given:
        known = given[axis]
        length = len(given[axis])
    given[parameter], names = read_factor(file, reading.checked(), known, length, inner_axis=int(parameter == "c"))
    return names


def _names_from_caller(
    answer: Mapping[str, Any], what: str, given: Mapping[str, Any], file_names: list[list[str]]
) -> dict[str, list[str]]:
    """The names of a `value` that the server cannot know: those in the file, and the indices that were asked for."""
    shape = getattr(answer.get("value"), "shape", ())
    rows, columns = {
        "product": (given.get("rows"), file_names[1]),
        "left_product": (file_names[0], given.get("columns")),
        "reconstruct": (file_names[0], None),
    }.get(what, (None, None))
    if len(shape) == 1:  # a vector runs over the sketch's lines alone
        rows, columns = (rows if what == "product" else columns), None
    offered = zip(("row_names", "column_names"), (rows, columns), shape, strict=False)
    return {
        field: list(map(str, names))
        for field, names, length in offered
        if isinstance(names, list) and len(names) == length and not answer.get(field)
    }


def _print_answer(answer: Mapping[str, Any], page: "Page", *, has_more: bool = False) -> None:
    """The first numbers, with all that names their lines."""
    from sketchd.cli.results import writers

    labels: list[tuple[str, Any]] = []
    numbers: list[tuple[str, Any]] = []
    for headings, values in page:
        start = values[:_ROWS_SHOWN]
        cells = start.T[:_COLUMNS_SHOWN].tolist() if writers.is_matrix(start) else [writers.cells_of(start)]
        is_label = headings == ["line"] or any(isinstance(cell, str) for column in cells for cell in column)
        (labels if is_label else numbers).extend(zip(headings, cells, strict=False))
    del numbers[_COLUMNS_SHOWN:]
    height = len(page[0].values) if page else 0
    if height:
        shown = (labels or [("", range(min(height, _ROWS_SHOWN)))]) + numbers
        rows = zip(*(map(_cell_text, cells) for _, cells in shown), strict=True)
        output.print_table([heading for heading, _ in shown], rows, numeric=[heading for heading, _ in numbers])
    if has_more or height > _ROWS_SHOWN or len(writers.headings_of(page)) > len(numbers) + len(labels):
        print("This is the start only: --output or --json gives all of it.")
    scalars = {name: value for name, value in answer.items() if not hasattr(value, "shape") and name not in _NOTED}
    print(output.printable(", ".join(f"{name}: {value}" for name, value in scalars.items())))


def _cell_text(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else "" if cell is None else str(cell)
