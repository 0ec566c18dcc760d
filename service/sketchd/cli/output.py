"""Results go to standard output, as JSON or as a table. Progress goes to standard error, if that is a terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

    from sketch_core import Factors

Counted = TypeVar("Counted", bound=Sized)
_LOADINGS_SHOWN = 3


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a name in a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_json(value: Any) -> None:
    from sketchd.formats.values import write_json

    sys.stdout.buffer.write(write_json(value) + b"\n")
    sys.stdout.buffer.flush()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right" if heading in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    # In a pipe, a line is a record and is never folded.
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 10_000).print(table)


def print_factors(factors: "Factors") -> None:
    names, rows = factors.column_names or (), []
    for number, (value, loadings) in enumerate(zip(factors.singular_values, factors.right, strict=True), 1):
        largest = (-abs(loadings)).argsort()[:_LOADINGS_SHOWN] if value else []
        shown = [f"{names[j] if j < len(names) else f'[{j}]'} {loadings[j]:+.2f}" for j in largest]
        rows.append([str(number), f"{value:.6g}", ", ".join(shown)])
    print_table(["factor", "singular value", "largest loadings"], rows, numeric=["factor", "singular value"])
    if factors.error_bound is not None:
        print(f"Each squared singular value is within {factors.error_bound:.3g} of the true one.")
    if factors.residual is not None:
        print(f"The factors leave out a Frobenius norm of {'' if factors.exact else 'about '}{factors.residual:.4g}.")


def progress_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())


def with_progress(batches: Iterable[Counted], label: str, total: int | None) -> Iterator[Counted]:
    with progress_bar() as progress:
        task, done = progress.add_task(label, total=total), 0
        for batch in batches:
            yield batch
            done += len(batch)
            progress.update(task, completed=done, description=f"{label}: {done:,}")
