"""Answers as files, and the spectrum as a picture."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from sketchd.cli.results.output import print_note
from sketchd.cli.results.whole_files import whole_file
from sketchd.errors import SketchdError

if TYPE_CHECKING:
    from sketch_core import Factors

SUFFIXES = ".csv", ".parquet", ".npz"


def check(
    to: Path | None,
    plot: Path | None = None,
    sources: Sequence[Path] = (),
    suffixes: Sequence[str] = SUFFIXES,
    flag: str = "--output",
) -> None:
    """Before any work is done."""
    for path, hint, allowed in ((to, flag, suffixes), (plot, "--plot", (".png", ".svg", ".pdf"))):
        if path and (path.suffix.lower() not in allowed or not path.parent.is_dir()):
            raise typer.BadParameter(f"must end in {' or '.join(allowed)}, in a folder that exists", param_hint=hint)
        if path and any(source.resolve() in (path.resolve(), rows_path(path).resolve()) for source in sources):
            raise typer.BadParameter("is the file that is read", param_hint=hint)
    if to and to.exists() and any(source.resolve() in to.resolve().parents for source in sources):
        raise typer.BadParameter("is one of the files of the folder that is read", param_hint=flag)
    if plot and find_spec("matplotlib") is None:
        raise SketchdError("needs matplotlib: pip install '.[plot]'", "--plot")


def rows_path(to: Path) -> Path:
    """Where the left factors go, beside a table of the right ones."""
    return to.with_suffix(f".rows{to.suffix}")


def save_factors(factors: "Factors", to: Path | None, plot: Path | None) -> None:
    if to:
        save(vars(factors), to, by_factor=True)
    if plot:
        _draw_spectrum(factors, plot)


def save(answer: Mapping[str, Any], to: Path, *, by_factor: bool = False) -> None:
    """With `by_factor`, a table has only the factors' numbers, singular values and loadings."""
    if to.suffix.lower() == ".npz":
        _save_npz(answer, to)
        return
    from sketchd.cli.results import answer_tables, writers

    if to.suffix.lower() == ".npy":
        writers.write([answer_tables.numbers_of({"value": answer["value"]})], to)
        return
    writers.write([answer_tables.column_factors(answer) if by_factor else answer_tables.table_of(answer)], to)
    if answer.get("left") is not None:
        writers.write([answer_tables.row_factors(answer)], rows_path(to))
        print_note(f"{to} has the columns' factors, and {rows_path(to)} the rows'")


def _save_npz(answer: Mapping[str, Any], to: Path) -> None:
    import numpy as np

    def as_array(value: Any) -> np.ndarray:
        """What is no array of numbers or of text, such as lists of several lengths, becomes JSON."""
        with contextlib.suppress(ValueError):
            if (array := np.asarray(value)).dtype != object:
                return array
        return np.asarray(json.dumps(value, default=str))

    arrays = {name: as_array(value) for name, value in answer.items() if value is not None}
    with whole_file(to) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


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
