"""Answers as npz or CSV files, and the spectrum as a picture."""

import csv
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from sketchd.cli.results.output import line_name, print_note
from sketchd.errors import SketchdError

if TYPE_CHECKING:
    from sketch_core import Factors

_FORMULA = re.compile(r"\s*([=+@]|-(?![0-9]+\Z))")


def check(to: Path | None, plot: Path | None = None, source: Path | None = None) -> None:
    """Before any work is done."""
    for path, flag, suffixes in ((to, "--output", (".npz", ".csv")), (plot, "--plot", (".png", ".svg", ".pdf"))):
        if path and (path.suffix.lower() not in suffixes or not path.parent.is_dir()):
            raise typer.BadParameter(f"must end in {' or '.join(suffixes)}, in a folder that exists", param_hint=flag)
        if path and source and source.resolve() in (path.resolve(), rows_path(path).resolve()):
            raise typer.BadParameter("is the file that is read", param_hint=flag)
    if plot and find_spec("matplotlib") is None:
        raise SketchdError("needs matplotlib: pip install '.[plot]'", "--plot")


def rows_path(to: Path) -> Path:
    """Where the left factors go, beside a CSV file of the right ones."""
    return to.with_suffix(f".rows{to.suffix}")


def save_factors(factors: "Factors", to: Path | None, plot: Path | None) -> None:
    if to and to.suffix.lower() == ".csv":
        names = _names(factors.column_names, factors.column_indices, factors.right.shape[1])
        loadings = enumerate(zip(factors.singular_values.tolist(), factors.right.tolist(), strict=True), 1)
        write_csv(to, ["factor", "singular_value", *names], ([n, value, *row] for n, (value, row) in loadings))
        if factors.left is not None:
            names = _names(factors.row_names, factors.row_indices, len(factors.left))
            headings = ["id", *(f"factor_{n + 1}" for n in range(factors.left.shape[1]))]
            lines = ([name, *row.tolist()] for name, row in zip(names, factors.left, strict=True))
            write_csv(rows_path(to), headings, lines)
            print_note(f"{to} has the columns' factors, and {rows_path(to)} the rows'")
    elif to:
        save(vars(factors), to)
    if plot:
        _draw_spectrum(factors, plot)


def save(answer: Mapping[str, Any], to: Path) -> None:
    import numpy as np

    if to.suffix.lower() == ".csv":
        headings, rows, ids = as_table(answer)
        if ids is not None:  # last, so that each number has the same column with names and without
            headings = [*headings, id_heading(answer)]
            rows = ([*row, name] for row, name in zip(rows, ids, strict=True))
        write_csv(to, headings, rows)
        return
    with to.open("wb") as file:
        arrays = {name: np.asarray(value) for name, value in answer.items() if value is not None}
        np.savez(file, allow_pickle=False, **arrays)


def id_heading(answer: Mapping[str, Any]) -> str:
    return "line" if "lines" in answer else "id"


def as_table(answer: Mapping[str, Any]) -> tuple[list[str], Iterable[list[Any]], list[str] | None]:
    """The answer's arrays side by side, those as long as its first; and the name of each line, if they have names."""
    import numpy as np

    arrays = {name: value for name, value in answer.items() if isinstance(value, np.ndarray)}
    height = len(next(iter(arrays.values()), ()))
    arrays = {name: value for name, value in arrays.items() if len(value) == height and name != "left"}
    columns = answer.get("column_names")
    is_flat = all(array.ndim == 1 for array in arrays.values())
    headings = []
    for name, array in arrays.items():
        headings += [name] if array.ndim == 1 else [f"{name}_{n}" for n in _names(columns, None, array.shape[1])]
    names = (
        answer.get("ids")
        or list(map(str, answer.get("lines", ())))
        or (columns if is_flat or "covariance" in answer else None)
    )
    names = names or (None if columns else answer.get("row_names"))
    rows = (row.tolist() for row in np.column_stack(list(arrays.values()))) if arrays else ()
    return headings, rows, _names(names, None, height) if names else None


def _names(names: Sequence[str] | None, indices: Sequence[int] | None, count: int) -> list[str]:
    return [line_name(names, indices, at, "{}") for at in range(count)]


def write_csv(to: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with to.open("w", encoding="utf-8", newline="") as file:
        write_csv_to(file, headings, rows)


def write_csv_to(file: TextIO, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    csv.writer(file).writerows(map(_inert, row) for row in itertools.chain([headings], rows))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _draw_spectrum(factors: "Factors", path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    numbers = range(1, len(factors.singular_values) + 1)
    axes.plot(numbers, factors.singular_values, "o-", label="from the sketch")
    if factors.intervals is not None:
        axes.fill_between(numbers, *factors.intervals.T, alpha=0.25, label="where the true value lies")
    axes.set(xlabel="factor", ylabel="singular value", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)
