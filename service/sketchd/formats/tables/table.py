"""What every reader of a table gives, and its columns as a user names them."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import pyarrow as pa

from sketch_core.errors import quoted
from sketch_core.naming.alignment import find_names
from sketchd.errors import InvalidInput
from sketchd.formats.tables.cells import POINT, Notation
from sketchd.formats.unpacking.content import Content

_ELEMENT = re.compile(r"(.*)\[\d+\]", re.DOTALL)
_NUMBER = re.compile(r"[0-9]{1,9}")


class TableRows(NamedTuple):
    columns: Sequence[pa.Array]
    unit: str
    """Such as "a.csv, line"."""
    numbers: Callable[[], Sequence[int]]
    """Of each row, in that unit. It may be slow."""
    kept: Sequence[pa.Array] = ()

    def place(self, row: int) -> str:
        return f"{self.unit} {self.numbers()[row]}"


class Blocks(Protocol):
    def __call__(
        self, wanted: Sequence[int], as_text: Sequence[int], kept: Sequence[int] = (), /
    ) -> Iterator[TableRows]:
        """Of the `wanted` columns, those `as_text` must keep their spelling.

        The `kept` ones come apart from them, as the file has them: with their type, and for an element its whole list.
        """


@dataclass(frozen=True)
class Table:
    """What is known of a table from its start. Its rows are read anew, a few at a time, for each pass."""

    content: Content
    names: tuple[str, ...]
    width: int
    blocks: Blocks
    notation: Notation = POINT
    labels: tuple[int, ...] = ()
    """Columns that name the rows, and are left out unless they are chosen."""
    empty: tuple[int, ...] = ()
    are_names_sure: bool = True
    """If not, names that are unrelated to a sketch's are passed over."""
    can_follow: bool = False
    header_lines: int = 0
    """Of a table that can be followed: all the lines above its rows."""
    own_names: tuple[str, ...] = ()
    """In a format that has lists: what the file calls each column, or the list that it is an element of."""
    float32_columns: frozenset[int] = frozenset()

    @property
    def name(self) -> str:
        return self.content.name

    @property
    def usual(self) -> list[int]:
        """The columns that are read if none are chosen."""
        unused = {*self.labels, *self.empty}
        return [at for at in range(self.width) if at not in unused]

    @cached_property
    def lists(self) -> dict[str, list[int]]:
        """The columns that each list, such as an embedding, has been spread over."""
        found: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            if element := _ELEMENT.fullmatch(name):
                found.setdefault(element[1], []).append(at)
        return found

    def heading(self, column: int) -> str:
        return f"column {column + 1}" + (
            f" ({quoted(self.names[column])})" if self.names and self.names[column] else ""
        )

    def cell(self, block: TableRows, row: int, column: int) -> str:
        return f"{block.place(row)}, {self.heading(column)}"

    def listing(self, columns: Sequence[int]) -> str:
        """As an option's value, ready for a shell."""
        items = []
        rest = dict.fromkeys(columns)
        counts = Counter(self.names)
        for name, members in self.lists.items():
            if all(at in rest for at in members) and "," not in name:
                items.append(name)
                rest = {at: None for at in rest if at not in members}
        for at in rest:
            name = self.names[at] if self.names else ""
            is_plain = (
                name and counts[name] == 1 and name.isprintable() and not set(name) & set(",'") and len(name) < 60
            )
            items.append(name if is_plain else f"{at + 1}-{at + 1}" if str(at + 1) in counts else str(at + 1))
        return shlex.quote(",".join(items))

    def choose(self, listing: str, flag: str) -> list[int]:
        """Names, numbers from 1, and ranges of either such as 2-5, 2- or -5, separated by commas."""
        chosen: list[int] = []
        for item in [listing] if listing in self.names else map(str.strip, listing.split(",")):
            chosen += self._named(item) or self._numbered(item) or self._range(item) or self._refuse(item, flag)
            if len(chosen) > self.width:
                break
        if len(set(chosen)) < len(chosen):
            raise InvalidInput("names a column twice", flag)
        return chosen

    def _named(self, item: str) -> list[int]:
        if not item or self.names.count(item) > 1:
            return []
        choices = [*self.names, *(name for name in self.lists if name not in self.names)]
        if (at := find_names([item], choices)[0]) is None:
            return []
        if self._numbered(item) not in ([], [at]):
            text = f"{item} is taken for a column's name; for its number, give {item}-{item}"
            self.content.notes.say("numbers as names", f"{self.name}: {text}")
        return [at] if at < self.width else self.lists[choices[at]]

    def _numbered(self, item: str) -> list[int]:
        return [int(item) - 1] if _NUMBER.fullmatch(item) and 1 <= int(item) <= self.width else []

    def _range(self, item: str) -> list[int]:
        for cut in (at for at, letter in enumerate(item[:200]) if letter == "-" and len(item) > 1):
            first = item[:cut].strip() or "1"
            last = item[cut + 1 :].strip() or str(self.width)
            start, stop = (self._numbered(end) or self._named(end) for end in (first, last))
            if start and stop and start[0] <= stop[-1]:
                return list(range(start[0], stop[-1] + 1))
        return []

    def _refuse(self, item: str, flag: str) -> list[int]:
        spread = {at for members in self.lists.values() for at in members}
        names = [*(name for at, name in enumerate(self.names) if at not in spread), *self.lists]
        known = quoted(names, 300) if names else f"1 to {self.width}"
        raise InvalidInput(f"{quoted(item)} is not exactly one of the columns of {self.name}: {known}", flag)
