"""How a text table is spelled, and its lines as records."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sketchd.errors import InvalidInput
from sketchd.formats.tables.cells import is_missing
from sketchd.formats.unpacking.text import MAX_LINE

Record = tuple[int, list[str]]
"""The number of the line or row on which it ends, and its cells."""

_SPACES = re.compile(r"[ \t]+")
# The parsers take only one character as a delimiter, so "::" becomes ASCII's own separator of cells.
_UNIT_SEPARATOR = "\x1f"
# So many whole rows after an opening quote show that it opens nothing.
_TELLING_LINES = 20

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


class Escaped(NamedTuple):
    text: str
    first_stray: int | None = None
    """The first line, from 0, whose quotes are text."""
    is_open: bool = False
    """Whether it ends inside a quoted cell."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str | None = '"'
    comment: str | None = "#"

    @property
    def separator(self) -> str:
        """The delimiter, in text that has been through `escaped`."""
        return _UNIT_SEPARATOR if self.delimiter == "::" else self.delimiter

    def is_comment(self, cells: list[str]) -> bool:
        """A first cell such as "#", "#N/A" or "#tag" beside others is a name or a value, except among spaces."""
        if not (self.comment and cells and cells[0].startswith(self.comment)):
            return False
        is_alone = len(cells) == 1 and not is_missing(cells[0])
        return is_alone or self.delimiter == " " or self.comment != "#" or cells[0].startswith("# ")

    def may_have_comments(self, block: str) -> bool:
        return self.comment is not None and (block.startswith(self.comment) or f"\n{self.comment}" in block)

    def escaped(self, block: str, width: int | None = None, *, is_last: bool = True) -> Escaped:
        """The same lines as a parser should see them, with stray quotes escaped. `width` is that of a whole row."""
        if self.delimiter == " ":
            block = _SPACES.sub(" ", block).replace(" \n", "\n").replace("\n ", "\n").strip(" ")
        elif self.delimiter == "::":
            block = block.replace("::", _UNIT_SEPARATOR)
        if not self.quote or self.quote not in block or self.quote not in self._plain_cell.sub("", block):
            return Escaped(block)
        lines = block.split("\n")
        width = width or Counter(line.count(self.separator) + 1 for line in lines if line).most_common(1)[0][0]
        first_stray = None
        at = 0
        while at < len(lines):
            end = self._end_of_record(lines, at)
            span = lines[at : at + _TELLING_LINES if end is None else end + 1]
            if self.quote in lines[at] and self.is_comment(lines[at].split(self.separator)):
                lines[at] = self._quoted_cells(lines[at])
                end = at
            elif self._has_strays(span, width, is_closed=end is not None):
                if end is None and not is_last and len(span) < _TELLING_LINES:
                    return Escaped("\n".join(lines), first_stray, is_open=True)
                first_stray = at if first_stray is None else first_stray
                lines[at] = self._quoted_cells(lines[at])
                end = at
            elif end is None:
                return Escaped("\n".join(lines), first_stray, is_open=True)
            at = end + 1
        return Escaped("\n".join(lines), first_stray)

    def records(self, escaped: str, first_line: int, name: str) -> Iterator[Record]:
        """With comments, and without blank rows."""
        reader = csv.reader(
            io.StringIO(escaped.rstrip("\x1a")),
            delimiter=self.separator,
            quotechar=self.quote,
            quoting=csv.QUOTE_MINIMAL if self.quote else csv.QUOTE_NONE,
            skipinitialspace=self.delimiter != " ",
        )
        try:
            yield from ((first_line + reader.line_num - 1, cells) for cells in reader if any(map(str.strip, cells)))
        except csv.Error as error:
            raise InvalidInput(f"is not a table: {error}", f"{name}, line {first_line + reader.line_num - 1}") from None

    def _has_strays(self, span: list[str], width: int, *, is_closed: bool) -> bool:
        """Whether these lines are whole rows as they stand, where quotes would join or alter their cells."""
        if len(span) == 1 and is_closed and (str(self.quote) not in span[0] or self._plain_line.fullmatch(span[0])):
            return False
        filled = [line for line in span if line]
        is_joined_rightly = width == 1 and is_closed and len(filled) > 1
        return all(line.count(self.separator) == width - 1 for line in filled) and not is_joined_rightly

    def _end_of_record(self, lines: list[str], start: int) -> int | None:
        quote = str(self.quote)
        if quote not in lines[start] or not self._open_line.fullmatch(lines[start]):
            return start
        later = range(start + 1, len(lines))
        return next(
            (at for at in later if quote in lines[at] and not self._open_line.fullmatch(quote + lines[at])), None
        )

    def _quoted_cells(self, line: str) -> str:
        quote = str(self.quote)
        cells = line.split(self.separator)
        return self.separator.join(f"{quote}{c.replace(quote, 2 * quote)}{quote}" if quote in c else c for c in cells)

    def _pattern(self, template: str) -> re.Pattern[str]:
        """Q stands for the quote, D for the delimiter, and I for the inside of a quoted cell."""
        marks = {"Q": str(self.quote), "D": re.escape(self.separator)}
        return re.compile(
            re.sub("[QD]", lambda mark: marks[mark[0]], template.replace("I", r"[^Q\n]*+(?:QQ[^Q\n]*+)*+"))
        )

    @cached_property
    def _plain_cell(self) -> re.Pattern[str]:
        return self._pattern(r"Q(?<![^D\n]Q)IQ(?![^D\n])")

    @cached_property
    def _plain_line(self) -> re.Pattern[str]:
        """Each cell is quoted whole, or does not start with a quote."""
        return self._pattern(r"(?:(?: *QIQ *?|(?! *Q)[^D]*+)(?:D|$))++")

    @cached_property
    def _open_line(self) -> re.Pattern[str]:
        return self._pattern(r"(?:(?: *QIQ[^D]*+|(?! *Q)[^D]*+)D)*+ *QI")
