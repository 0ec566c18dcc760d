"""The commands for a shop: recommendations for one user or for all, and forgetting."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import Remote
from sketchd.cli.commands import queries
from sketchd.cli.results import output, saving
from sketchd.errors import InvalidInput

if TYPE_CHECKING:
    from sketch_core import Rankings
    from sketchd.client import RemoteSketch

# About 20 MB of Python objects.
_ENTRIES_AT_ONCE = 100_000


def _ids(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="ID", help=f"{text} It may be repeated.")


def _file(flag: str) -> Any:
    return typer.Option(f"{flag}-from", metavar="FILE", help=f"As {flag}, for each line of this file; - for a pipe.")


def recommend(
    remote: Remote,
    name: options.Name,
    row: Annotated[str | None, typer.Argument(metavar="[ID]", help="A row, such as a user.")] = None,
    n: queries.Length = None,
    k: Annotated[int | None, typer.Option("-k", min=1, help="Score by so many factors, not by co-occurrence.")] = None,
    f: options.Transform = None,
    history: Annotated[list[str] | None, _ids("--history", "A column that a visitor has; '' for none.")] = None,
    among: Annotated[list[str] | None, _ids("--among", "Give only these columns.")] = None,
    among_from: Annotated[Path | None, _file("--among")] = None,
    exclude: Annotated[list[str] | None, _ids("--exclude", "Never give this column.")] = None,
    exclude_from: Annotated[Path | None, _file("--exclude")] = None,
    for_all: Annotated[bool, typer.Option("--all", help="A list for every row, as CSV or Parquet.")] = False,
    max_age: options.MaxAge = 0,
    to: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save as .csv or .parquet; one list also as .npz.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """The best columns for a row or a visitor, less those that they have.

    \b
    sketchd recommend ratings ann -n 5
    sketchd recommend ratings --history tea --history jam --among-from in-stock.txt
    sketchd recommend ratings --all -n 10 -o lists.parquet
    """
    from sketchd.cli.results import answer_tables, writers

    if for_all and (row is not None or history or as_json):
        raise typer.BadParameter("cannot go with an ID, --history or --json", param_hint="--all")
    if not for_all and row is None and not history:
        raise typer.BadParameter("is needed, unless there is --history or --all", param_hint="ID")
    saving.check(to, suffixes=(".csv", ".parquet") if for_all else saving.SUFFIXES)
    given: dict[str, Any] = {"n": n, "k": k, "f": options.parse_transform(f), "max_age": max_age}
    given |= {"among": _listed(among, among_from), "exclude": _listed(exclude, exclude_from)}
    with remote.connect() as client:
        sketch = client.sketch(name)
        if for_all:
            writers.write((answer_tables.lists_of(vars(page)) for page in _pages(sketch, given)), to)
        else:
            queries.show(sketch.query("recommend", id=row, history=_listed(history), **given), to, as_json)


def forget(
    remote: Remote,
    name: options.Name,
    rows: Annotated[list[str] | None, _ids("--row", "A row, such as a user.")] = None,
    rows_from: Annotated[Path | None, _file("--rows")] = None,
    columns: Annotated[list[str] | None, _ids("--column", "A column, such as an item.")] = None,
    columns_from: Annotated[Path | None, _file("--columns")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Remove rows or columns of a transformed sketch for good: their cells and their names.

    \b
    sketchd forget ratings --row ann --column tea
    sketchd forget ratings --rows-from leavers.txt
    """
    rows = _listed(rows, rows_from)
    columns = _listed(columns, columns_from)
    if rows is None and columns is None:
        raise typer.BadParameter("one of them is needed", param_hint="--row, --column, --rows-from, --columns-from")
    with remote.connect(writing=True) as client:
        count = client.sketch(name).forget(rows or (), columns or ())
    if as_json:
        output.print_json({"name": name, "forgotten": count})
    else:
        print(f"{name} has forgotten {count:,} {'id' if count == 1 else 'ids'}.")


def _listed(ids: list[str] | None, file: Path | None = None) -> list[str] | None:
    if not ids and file is None:
        return None
    data = b"" if file is None else sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise InvalidInput("must be UTF-8 text, with one id on each line", str(file)) from None
    return list(filter(None, itertools.chain(ids or (), text.replace("\r", "\n").split("\n"))))


def _pages(sketch: "RemoteSketch", given: dict[str, Any]) -> Iterator["Rankings"]:
    limit = max(_ENTRIES_AT_ONCE // (given["n"] or 10), 1)
    height = (sketch.info() | sketch.spec).get("shape", [None])[0]
    cursor = None
    with output.progress_bar() as progress:
        task = progress.add_task("Recommending", total=height)
        while True:
            page = sketch.recommend_many(limit=limit, cursor=cursor, **given)
            yield page
            progress.advance(task, limit)
            if (cursor := page.cursor) is None:
                break
    output.note_inexact(vars(page), "the sketch")
