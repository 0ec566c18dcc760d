"""Where a table starts among the first records of a text file or a sheet: comments, titles, the header, the data."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sketch_core.errors import quoted
from sketch_core.naming.alignment import find_names, folded
from sketchd.errors import InvalidInput
from sketchd.formats.delimited.dialects import Record
from sketchd.formats.notes import Notes, counted
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import POINT, is_missing, looks_like_time, looks_numeric

_SETTLE = "give --header or --no-header"
# Whole numbers in this range may be years that name the columns.
_YEARS = 1800, 2200
# A line is judged against so many below it: a few gaps or odd cells then do not decide.
_LINES_COMPARED = 20
_PANDAS_BLANK = re.compile(r"(Unnamed: 0(\.\d+)?)?")
_PROSE = re.compile(r"[:=]|[.!]$|\b(the|of|by|from|for|with|and|is|in|on)\b .|\bdata\b", re.IGNORECASE)
_ID_HEADINGS = re.compile(r"(user|item|source|target|from|to|src|dst|row|col|column|word|doc|customer|product|)_?(id)?")


class Start(NamedTuple):
    names: tuple[str, ...]
    """Of all `width` columns, or none."""
    width: int
    labels: tuple[int, ...] = ()
    """Columns of row labels, as pandas and R write them."""
    empty: tuple[int, ...] = ()
    data: Sequence[Record] = ()
    after: int = 0
    """The last line before the data."""
    are_names_sure: bool = True
    """Not where they come from a comment."""


def usual_width(records: Sequence[Record]) -> int:
    """The commonest width of the records that hold numbers; the earliest such, in a tie."""
    widths = [len(cells) for _, cells in records if any(map(looks_numeric, cells[:20]))]
    return Counter(widths or [len(cells) for _, cells in records[::-1]]).most_common(1)[0][0]


class StartFinder:
    """The options and the sketch's names are evidence. `place` is completed by a record's number."""

    def __init__(self, options: ReadOptions, target: Target, place: str, notes: Notes) -> None:
        self._options = options
        self._target = target
        self._place = place
        self._notes = notes

    def find(self, records: Sequence[Record], is_comment: Callable[[list[str]], bool]) -> Start | None:
        """`None` if there are only comments."""
        comments = [record for record in records if is_comment(record[1])]
        if not (records := [record for record in records if not is_comment(record[1])]):
            return None
        width = usual_width(records)
        first = self._count_titles(records, width)
        line = records[first][0]
        cells = [cell.strip() for cell in records[first][1]]
        below = [row for _, row in records[first + 1 : first + _LINES_COMPARED]]
        has_header = self._is_header(cells, below, line) if self._options.header is None else self._options.header
        data = records[first + has_header :]
        after = line if has_header else records[first - 1][0] if first else 0
        above = [comment for comment in comments if comment[0] < line]
        if has_header:
            names = _fitted(cells, below, width)
        elif names := self._names_in_comment(above, width):
            after = max(after, above.pop()[0])
        if above:
            text = f"{counted(len(above), 'line')} left out as a comment; --comment none reads such lines"
            self._notes.say("comments above", f"{self._place} {above[0][0]}: {text}")
        width = len(names) or width
        empty = _empty_columns(data, names, width)
        labels = _label_columns(names, empty)
        return Start(tuple(names), width, labels, empty, data, max([after, *(at for at, _ in above)]), has_header)

    def _count_titles(self, records: Sequence[Record], width: int) -> int:
        count = 0
        while self._options.header is not False and count < len(records) - 1:
            below = [cells for _, cells in records[count + 1 : count + _LINES_COMPARED]]
            if not _is_title(records[count][1], below, width):
                break
            count += 1
        if count:
            line, cells = records[count - 1]
            words = quoted(" ".join(cells).strip())
            subject = f"{counted(count, 'line')} left out as a title, ending with {words}"
            misfit = "" if len(cells) == width else f", which has {len(cells)} cells for {width} columns"
            advice = "--delimiter or --decimal may make it fit, and --no-header reads it as data"
            self._notes.say("titles", f"{self._place} {line}: {subject}{misfit}; {advice}")
        return count

    def _names_in_comment(self, above: list[Record], width: int) -> list[str]:
        """As NumPy writes a header."""
        if not above or self._options.header is False:
            return []
        line, cells = above[-1]
        names = [cells[0].lstrip("#% \t").strip(), *(cell.strip() for cell in cells[1:])]
        names = names[not names[0] :]
        if len(names) != width or len(set(names)) < width:
            return []
        if not self._is_expected(names):
            if width == 1 or not all(map(_is_text, names)) or _PROSE.search(" ".join(names)):
                return []
            self._note(line, "this comment is taken for the header; --no-header overrides this")
        return names

    def _is_expected(self, cells: list[str]) -> bool:
        """Whether the sketch or the options know of these names."""
        for known in (
            tuple(self._target.labels.columns) if self._target.wants != "updates" else (),
            self._target.roles[:2],
        ):
            if known and len(known) <= len(cells) and None not in find_names(known, cells):
                return True
        if self._target.wants == "updates" and len(cells) == len(self._target.labels.columns) > 3:
            return None not in find_names(self._target.labels.columns, cells)
        named = [*self._options.named_columns, *filter(None, (self._target.keep or "").split(","))]
        names = [name for name in named if not (name.isdecimal() and int(name) <= len(cells))]
        return bool(set(map(folded, names)) & set(map(folded, cells)))

    def _is_header(self, cells: list[str], below: list[list[str]], line: int) -> bool:
        if self._is_expected(cells):
            return True
        if not any(map(looks_numeric, cells)):
            is_all_text = below and not any(looks_numeric(cell) for row in below for cell in row)
            return self._heads_text(cells, below, line) if is_all_text else any(map(_is_text, cells))
        numbered = list(map(str, range(len(cells))))
        if len(cells) > 1 and cells == ["", *numbered[:-1]]:
            return True
        if len(cells) > 1 and cells == numbered:
            return self._are_column_numbers(cells, below, line)
        has_name = any(_is_text(cell) and not any(map(_is_text, _column(below, at))) for at, cell in enumerate(cells))
        is_series, is_apart, are_years = _judge_numbers(cells, below)
        if is_series and ((are_years and is_apart) or has_name):
            self._note(line, "these numbers are taken for the columns' names; --no-header reads them as data")
            return True
        if has_name:
            cause = f"holds both numbers and text, so it may or may not be a header; {_SETTLE}"
            raise InvalidInput(cause, f"{self._place} {line}")
        if (
            is_series
            and (are_years or (is_apart and len(cells) > 2 and len(below) > 2))
            and not self._is_triples(cells)
        ):
            self._note(line, "these numbers are taken for data; if they are the columns' names, give --header")
        return False

    def _are_column_numbers(self, cells: list[str], below: list[list[str]], line: int) -> bool:
        """pandas writes 0,1,2 for columns that have no names."""
        if self._is_triples(cells) and not any(_is_text(cell) for row in below for cell in row[:2]):
            self._note(line, "this is taken for data; if it holds the column numbers that pandas writes, give --header")
            return False
        is_unlike = [not all(cell.strip().isdecimal() for cell in _column(below, at)) for at in range(len(cells))]
        # Few rows of data would count up that far by chance.
        if len(cells) > 5 or (len(cells) > 2 and all(is_unlike)) or self._is_triples(cells):
            self._note(line, "this is left out as the column numbers that pandas writes; --no-header reads it as data")
            return True
        raise InvalidInput(f"may be data, or the column numbers that pandas writes; {_SETTLE}", f"{self._place} {line}")

    def _heads_text(self, cells: list[str], below: list[list[str]], line: int) -> bool:
        columns = [_column(below, at) for at in range(len(cells))]
        if any(map(looks_like_time, cells)):
            return False
        if any(
            column and all(map(_has_digit, column)) and not _has_digit(c)
            for c, column in zip(cells, columns, strict=True)
        ):
            return True
        is_familiar = any(_ID_HEADINGS.fullmatch(folded(cell)) for cell in cells if cell)
        recurs = any(cell in map(str.strip, column) for cell, column in zip(cells, columns, strict=True))
        if recurs or all(map(_has_digit, cells)):
            self._note(line, "this is like the lines below it, and is taken for data; --header overrides this")
            return False
        if len(cells) == 2 and not is_familiar:
            cause = f"is text like the lines below it, so it may or may not be a header; {_SETTLE}"
            raise InvalidInput(cause, f"{self._place} {line}")
        self._note(line, "this is taken for the header, though all below is text too; --no-header reads it as data")
        return True

    def _is_triples(self, cells: list[str]) -> bool:
        return bool(self._options.triples) or (self._target.wants == "updates" and len(cells) <= 3)

    def _note(self, line: int, text: str) -> None:
        self._notes.say("header", f"{self._place} {line}: {text}")


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdecimal, cell))


def _column(rows: list[list[str]], at: int) -> list[str]:
    return [row[at] for row in rows if at < len(row)]


def _judge_numbers(cells: list[str], below: list[list[str]]) -> tuple[bool, bool, bool]:
    """Whether a line's numbers are in even steps; outside the range of those below them; and years."""
    places = [at for at, cell in enumerate(cells) if POINT.number(cell) is not None]
    numbers = [POINT.number(cells[at]) or 0 for at in places]
    lower = [number for at in places for number in map(POINT.number, _column(below, at)) if number is not None]
    if not numbers or not lower:
        return False, False, False
    are_years = all(cells[at].isdecimal() for at in places) and _YEARS[0] <= min(numbers) <= max(numbers) <= _YEARS[1]
    steps = {round(after - before, 9) for before, after in itertools.pairwise(numbers)}
    is_series = (len(steps) == 1 and 0 not in steps and len(numbers) > 2) or (are_years and min(steps or {0}) > 0)
    low, high = _YEARS if are_years else (min(numbers), max(numbers))
    return is_series, 2 * sum(low <= number <= high for number in lower) < (len(lower) if are_years else 1), are_years


def _is_title(cells: list[str], below: list[list[str]], width: int) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    if not _is_text(filled[0]):
        return False
    if len(cells) == width - 1 > 1 and all(map(_is_text, cells)) and any(map(looks_numeric, below[0])):
        # R leaves out the cell above its row labels, and a delimiter may end each line.
        labels = _column(below, 0)
        are_labels = any(map(_is_text, labels)) or (all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels))
        return not are_labels and bool(below[0][-1].strip())
    if len(cells) != width and not (len(cells) > width and len(filled) <= width < 2 * len(filled)):
        return True
    if width == 1:
        return _is_text(below[0][0])
    blanks = sum(1 for _ in itertools.takewhile(lambda cell: not cell.strip(), cells))
    labels_an_index = blanks + len(filled) == width and any(map(looks_numeric, below[0]))
    heads_labels = _is_text(below[0][0]) and any(map(looks_numeric, below[0]))
    return 2 * len(filled) <= width and not (labels_an_index or heads_labels or (width == 2 and blanks))


def _fitted(names: list[str], below: list[list[str]], width: int) -> list[str]:
    """A header, made as wide as its rows where it has a cell too few, or empty ones too many."""
    if len(names) == width - 1:
        return [*names, ""] if below and not below[0][-1].strip() else ["", *names]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return names


def _empty_columns(data: Sequence[Record], names: list[str], width: int) -> tuple[int, ...]:
    """Those with neither a name nor a value; with no header, only at the table's edges."""
    empty = [not any(at < len(row) and row[at].strip() for _, row in data) for at in range(width)]
    return tuple(
        at for at in range(width) if empty[at] and (not names[at] if names else all(empty[at:]) or all(empty[: at + 1]))
    )


def _label_columns(names: list[str], empty: tuple[int, ...]) -> tuple[int, ...]:
    filled = [at for at in range(len(names)) if at not in empty]
    return tuple(itertools.takewhile(lambda at: _PANDAS_BLANK.fullmatch(names[at]), filled[:-1]))
