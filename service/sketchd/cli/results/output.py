"""Results go to standard output, as JSON or as a table. Progress goes to standard error, if that is a terminal."""

import datetime
import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

    from sketch_core import Factors

Counted = TypeVar("Counted", bound=Sized)
# A stream whose latest row is younger than this needs no note on its age.
_LIVE_SECONDS = 60
_LOADINGS_SHOWN = 3
# Rounding alone is reported as 2·10⁻⁶.
_ROUNDING_BELOW = 1e-5
# A smaller share of the variance is float64's rounding.
_NO_SHARE = 1e-12


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a name in a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_warning(text: str) -> None:
    print(printable(f"warning: {text}"), file=sys.stderr)


def print_note(text: str) -> None:
    print(printable(f"note: {text}"), file=sys.stderr)


def print_json(value: Any) -> None:
    from sketchd.codecs.values import write_json

    sys.stdout.buffer.write(write_json(value) + b"\n")
    sys.stdout.buffer.flush()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(printable(heading), justify="right" if heading in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    # In a pipe, a line is a record and is never folded.
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 10_000).print(table)


def print_factors(factors: "Factors") -> None:
    from sketch_core.results import USABLE_ERROR

    rows = []
    for number, (value, loadings) in enumerate(zip(factors.singular_values, factors.right, strict=True)):
        largest = (-abs(loadings)).argsort()[:_LOADINGS_SHOWN] if value else []
        shown = [f"{line_name(factors.column_names, factors.column_indices, j)} {loadings[j]:+.2f}" for j in largest]
        heaviest = [] if not factors.row_names else [_heaviest_rows(factors, number) if value else ""]
        interval = _explained(factors, number)
        rows.append([str(number + 1), f"{value:.6g}", ", ".join(shown), *heaviest, *interval])
    numeric = ["factor", "singular value"]
    more = ["largest rows"] if factors.row_names else []
    if rows:
        more += ["explains", "for certain", "likely error"][: len(_explained(factors, 0))]
    print_table([*numeric, "largest loadings", *more], rows, numeric)
    if factors.likely_errors is not None and factors.likely_errors.max() > USABLE_ERROR:
        advice = f" A sketch of --size {factors.advised_size} should settle them." if factors.advised_size else ""
        print(f"Do not rely on the factors marked ?: their variance may be off by over {USABLE_ERROR:.0%}.{advice}")
    if factors.residual is not None:
        print(f"The factors leave out a Frobenius norm of {'' if factors.exact else 'about '}{factors.residual:.4g}.")


def _explained(factors: "Factors", number: int) -> list[str]:
    """A factor's share of the variance, the range in which that lies, and its likely error, as far as known."""
    from sketch_core.results import USABLE_ERROR

    if factors.explained_variance_ratio is None:
        return []
    share = share_text(factors.explained_variance_ratio[number])
    if factors.explained_variance_ranges is None or factors.likely_errors is None:
        return [share]
    low, high = (share_text(end if end > _NO_SHARE else 0) for end in factors.explained_variance_ranges[number])
    error = factors.likely_errors[number]
    return [share, low if low == high else f"{low} to {high}", f"{error:.1%}" + " ?" * bool(error > USABLE_ERROR)]


def note_dominant_columns(factors: "Factors") -> None:
    if (columns := factors.dominant_columns) and factors.column_indices is None:
        names = " and ".join(line_name(factors.column_names, None, j) for j in columns)
        subject = f"the column {names} holds" if len(columns) == 1 else f"the columns {names} hold"
        whole = "sum of squares" if factors.mean is None else "variance"
        advice = "If the columns are in different units, make the sketch with --standardize."
        print_note(f"{subject} nearly all the {whole}. {advice}")


def size_text(size: int) -> str:
    """As --memory takes it, rounded up to three digits."""
    power = min(max(size, 1).bit_length() - 1, 40) // 10
    value = size / 1024**power
    digits = max(2 - int(math.log10(max(value, 1))), 0)
    return f"{math.ceil(value * 10**digits) / 10**digits:g}{['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}"


def share_text(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def inexactness(relative_error: float) -> str:
    """A full sketch rounds its fractions before it gives up any cell."""
    return "rounded" if relative_error < _ROUNDING_BELOW else "sampled"


def note_inexact(fields: Mapping[str, Any], subject: str) -> None:
    """For a sketch's info or an answer, if the matrix did not fit. Its relative error is that of the `subject`."""
    if not fields.get("exact_memory"):
        return
    error = fields.get("relative_error")
    state = "is not exact" if error is None else f"is {inexactness(error)}"
    how_far = "" if error is None else f" The relative error of {subject} is about {share_text(error)}."
    advice = f"About {size_text(fields['exact_memory'])} of memory would have been exact."
    print_note(f"the matrix did not fit, and {state}.{how_far} {advice}")


def note_clock(fields: Mapping[str, Any]) -> None:
    """For the info or an answer of a sketch that forgets by time, if its rows have stopped or are not live."""
    if (clock := fields.get("clock")) is None or abs(age := time.time() - clock) < _LIVE_SECONDS:
        return
    span = datetime.timedelta(seconds=round(abs(age)))
    print_note(f"the sketch's clock is its latest row, which is {span} {'old' if age > 0 else 'ahead of the present'}")


def line_name(names: Sequence[str] | None, indices: Sequence[int] | None, at: int, unnamed: str = "[{}]") -> str:
    """Of the row or column at this place in an answer."""
    return names[at] if names and at < len(names) else unnamed.format(indices[at] if indices else at)


def _heaviest_rows(factors: "Factors", number: int) -> str:
    assert factors.left is not None
    loadings = factors.left[:, number]
    largest = (-abs(loadings)).argsort()[:_LOADINGS_SHOWN]
    return ", ".join(f"{line_name(factors.row_names, factors.row_indices, i)} {loadings[i]:+.2f}" for i in largest)


def progress_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())


def with_progress(batches: Iterable[Counted], label: str, total: int | None) -> Iterator[Counted]:
    with progress_bar() as progress:
        task = progress.add_task(label, total=total)
        done = 0
        for batch in batches:
            yield batch
            done += len(batch)
            progress.update(task, completed=done, description=f"{label}: {done:,}")
