"""Answers as npz or CSV files, and the spectrum as a picture."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from sketchd.errors import SketchdError

if TYPE_CHECKING:
    from sketch_core import Factors


def check(to: Path | None, plot: Path | None = None, source: Path | None = None) -> None:
    """Before any work is done."""
    for path, flag, suffixes in ((to, "--output", (".npz", ".csv")), (plot, "--plot", (".png", ".svg", ".pdf"))):
        if path and (path.suffix.lower() not in suffixes or not path.parent.is_dir()):
            raise typer.BadParameter(f"must end in {' or '.join(suffixes)}, in a folder that exists", param_hint=flag)
        if path and source and path.resolve() == source.resolve():
            raise typer.BadParameter("is the file that is read", param_hint=flag)
    if plot and find_spec("matplotlib") is None:
        raise SketchdError("needs matplotlib: pip install '.[plot]'", "--plot")


def save_factors(factors: "Factors", to: Path | None, plot: Path | None) -> None:
    if to and to.suffix.lower() == ".csv":
        names = factors.column_names or []
        names = [*names, *map(str, range(len(names), factors.right.shape[1]))]
        loadings = enumerate(zip(factors.singular_values.tolist(), factors.right.tolist(), strict=True), 1)
        _write_csv(to, ["factor", "singular_value", *names], ([n, value, *row] for n, (value, row) in loadings))
    elif to:
        save(vars(factors), to)
    if plot:
        _draw_spectrum(factors, plot)


def save(answer: Mapping[str, Any], to: Path) -> None:
    import numpy as np

    if to.suffix.lower() == ".csv":
        _write_csv(to, *as_table(answer))
        return
    with to.open("wb") as file:
        arrays = {name: np.asarray(value) for name, value in answer.items() if value is not None}
        np.savez(file, allow_pickle=False, **arrays)


def as_table(answer: Mapping[str, Any]) -> tuple[list[str], Iterable[list[float]]]:
    """The answer's arrays side by side: those as long as its first."""
    import numpy as np

    arrays = {name: value for name, value in answer.items() if isinstance(value, np.ndarray)}
    height = len(next(iter(arrays.values()), ()))
    arrays = {name: value for name, value in arrays.items() if len(value) == height}
    headings = [
        h for name, a in arrays.items() for h in ([name] if a.ndim == 1 else [f"{name}_{n}" for n in range(a.shape[1])])
    ]
    return headings, (row.tolist() for row in np.column_stack(list(arrays.values()))) if arrays else ()


def _write_csv(to: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with to.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow(f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in headings)
        writer.writerows(rows)


def _draw_spectrum(factors: "Factors", path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure((6, 3.6), layout="constrained")
    axes, numbers = figure.subplots(), range(1, len(factors.singular_values) + 1)
    axes.plot(numbers, factors.singular_values, "o-", label="from the sketch")
    if factors.intervals is not None:
        axes.fill_between(numbers, *factors.intervals.T, alpha=0.25, label="where the true value lies")
    axes.set(xlabel="factor", ylabel="singular value", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)
