"""Weka's ARFF files, dense and sparse."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput
from sketchd.formats.delimited.dialects import Dialect, Record
from sketchd.formats.delimited.headers import Start
from sketchd.formats.delimited.reader import block_of, table_of
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import POINT
from sketchd.formats.tables.kept_columns import keeping_text
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import Text

_QUOTED = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?:\{{\s*({_QUOTED}|[^,}}]*))?", re.IGNORECASE)
_ENTRY = re.compile(rf"\s*(\d{{1,9}})\s+({_QUOTED}|[^,]*?)\s*(?:,|$)")


def open_arff(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)
    lines = _filled(text, 0)
    names = []
    zeros = []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.match(line):
            names.append(_unquoted(attribute[1]))
            zeros.append(_unquoted(attribute[2] or "0"))  # what a sparse row leaves out is a nominal's first value
        elif not line.lower().startswith("@relation"):
            raise InvalidInput(f"must be @attribute or @data, not {quoted(line)}", f"{text.name}, line {number}")
    if not names or not (sample := [line for _, line in itertools.islice(lines, 20)]):
        raise InvalidInput("has no attributes, or no lines after @data", text.name)
    # The first release read these files without their names, so those of a sketch may be others.
    start = Start(tuple(names), len(names), after=number, are_names_sure=False)
    delimiter = next((mark for mark in ",\t " if mark in sample[0]), ",") if len(names) > 1 else ","
    quote = '"' if any(re.search(r'(^|,)\s*"', line) for line in sample) else "'"
    table = table_of(content, text, Dialect(delimiter, quote, "%"), POINT, start, target)
    if not sample[0].startswith("{"):
        return table

    def blocks(wanted: Sequence[int], _: Sequence[int]) -> Iterator[TableRows]:
        records = (_spread(record, zeros, text.name) for record in _filled(text, start.after))
        while run := list(itertools.islice(records, max(1, target.batch_bytes // (32 * len(names))))):
            yield block_of(run, start, wanted, f"{text.name}, line")

    return dataclasses.replace(table, blocks=keeping_text(blocks), can_follow=False)


def _filled(text: Text, after: int) -> Iterator[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(text.lines(), 1))
    return ((number, line) for number, line in lines if number > after and line and line[0] != "%")


def _unquoted(word: str) -> str:
    return word[1:-1] if word[:1] in ("'", '"') else word.strip()


def _spread(record: tuple[int, str], zeros: list[str], name: str) -> Record:
    number, line = record
    cells = zeros.copy()
    inside = line[1:-1].strip()
    at = 0
    while at < len(inside) and (entry := _ENTRY.match(inside, at)) and int(entry[1]) < len(cells):
        cells[int(entry[1])] = _unquoted(entry[2])
        at = entry.end()
    if at < len(inside) or line[0] + line[-1] != "{}":
        cause = f"must be like {{0 1.5, 3 2}}, with indices below {len(cells)}, not {quoted(line)}"
        raise InvalidInput(cause, f"{name}, line {number}")
    return number, cells
