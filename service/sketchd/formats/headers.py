"""Where a table starts among the first records of a text file or a sheet: titles, the header, then the data."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sketchd.errors import InvalidInput
from sketchd.formats.cells import is_missing, looks_numeric

Record = tuple[int, list[str]]
"""The number of the line or row on which it ends, and its cells."""

_SETTLE = "give --header or --no-header"


class Start(NamedTuple):
    names: tuple[str, ...]
    """Of all `width` columns, or none."""
    width: int
    unused: tuple[int, ...]
    """Row labels as pandas and R write them, and columns that are empty."""
    empty: tuple[int, ...]
    data: Sequence[Record]
    after: int
    """The last line before the data."""


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells) or _is_comment(cells)


def _is_comment(cells: list[str]) -> bool:
    """A first cell such as "#", "#N/A" or "#tag" beside others is a name or a value."""
    return cells[0].startswith("# ") or (len(cells) == 1 and cells[0].startswith("#") and not is_missing(cells[0]))


def usual_width(records: Sequence[Record]) -> int:
    """The commonest width of the records that hold numbers; the earliest such, in a tie."""
    widths = [len(cells) for _, cells in records if any(map(looks_numeric, cells[:20]))]
    return Counter(widths or [len(cells) for _, cells in records[::-1]]).most_common(1)[0][0]


def find_start(records: Sequence[Record], header: bool | None, place: str) -> Start:
    """`place` is completed by a record's number."""
    width = usual_width(records)
    first = 0
    while (
        first < len(records) - 1 and header is not False and _is_title(records[first][1], records[first + 1][1], width)
    ):
        first += 1
    (line, cells), below = records[first], records[first + 1 : first + 20]
    if header is None:
        header = _is_header(cells, [row for _, row in below], f"{place} {line}")
    names = [cell.strip() for cell in cells] if header else []
    if header and len(names) == width - 1:  # R leaves out the cell above its row labels; a comma may end each line
        names = [*names, ""] if below and not below[0][1][-1].strip() else ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    data, width = records[first + header :], len(names) or width
    empty = [not any(at < len(row) and row[at].strip() for _, row in data) for at in range(width)]
    unused = [
        at for at in range(width) if empty[at] and (not names[at] if names else all(empty[at:]) or all(empty[: at + 1]))
    ]
    blank = tuple(unused)
    leading = next((at for at in range(width) if at not in unused), 0)
    if len(names) > 1 and names[leading] in ("", "Unnamed: 0"):
        unused.append(leading)
    return Start(
        tuple(names), width, tuple(unused), blank, data, line if header else records[first - 1][0] if first else 0
    )


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def _is_title(cells: list[str], below: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    if not _is_text(filled[0]):
        return False
    if len(cells) == width - 1 > 1 and all(map(_is_text, cells)) and any(map(looks_numeric, below)):
        return False
    if len(cells) != width and not (len(cells) > width and len(filled) <= width < 2 * len(filled)):
        return True
    if width == 1:
        return _is_text(below[0])
    labels_an_index = width == 2 and not cells[0].strip()
    return (
        2 * len(filled) <= width and not labels_an_index and not (_is_text(below[0]) and any(map(looks_numeric, below)))
    )


def _is_header(cells: list[str], below: list[list[str]], place: str) -> bool:
    cells = [cell.strip() for cell in cells]
    numbered = [str(at) for at in range(len(cells))]
    if len(cells) > 1 and cells == ["", *numbered[:-1]]:
        return True
    if len(cells) > 1 and cells == numbered:
        raise InvalidInput(f"may be data, or the column numbers that pandas writes; {_SETTLE}", place)
    if not any(map(looks_numeric, cells)):
        if below and not any(looks_numeric(cell) for row in below for cell in row) and len(cells) == 2:
            raise InvalidInput(f"is text like the lines below it, so it may or may not be a header; {_SETTLE}", place)
        return any(map(_is_text, cells))
    above_numbers = [
        at
        for at, cell in enumerate(cells)
        if _is_text(cell) and not any(at < len(row) and _is_text(row[at]) for row in below)
    ]
    if above_numbers:
        raise InvalidInput(f"holds both numbers and text, so it may or may not be a header; {_SETTLE}", place)
    return False
