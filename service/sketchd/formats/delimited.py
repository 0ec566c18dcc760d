"""CSV, TSV and whitespace tables.

Arrow parses one block of whole lines at a time, which bounds memory. A block that is not plain numbers is read again
cell by cell, which is slower but knows each cell's line.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sketchd.errors import InvalidInput
from sketchd.formats.cells import MISSING, Notation, looks_numeric, notation_of
from sketchd.formats.content import Content
from sketchd.formats.headers import Record, Start, find_start, is_blank, usual_width
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables import Block, Table
from sketchd.formats.text import Text

_DELIMITERS = "\t;|, "
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _SAMPLE_CELLS = 200, 2**16, 50
_SPACES = re.compile(r"[ \t]+")


def open_delimited(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)
    skipped, sample = options.skip_lines, _sample(text, options.skip_lines)
    delimiter = {"tab": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    if (
        sample and (declared := re.fullmatch(r"sep=([^\w\"])\s*", sample[0], re.ASCII)) and declared[1].isascii()
    ):  # Excel's
        delimiter, skipped, sample = delimiter or declared[1], skipped + 1, sample[1:]
    delimiter = delimiter or _likeliest_delimiter(sample, options.decimal, text.name)
    records = list(_records("".join(sample), skipped + 1, delimiter, text.name))
    if not records:
        raise InvalidInput("is empty", text.name)
    start = find_start(records, options.header, f"{text.name}, line")
    cells = (cell for _, row in start.data for cell in row[: 20 * _SAMPLE_CELLS])
    notation = Notation(options.decimal) if options.decimal else notation_of(cells, delimiter)
    reader = _Reader(text, delimiter, notation, start, max(start.after, skipped), max(1, target.batch_bytes // 4))
    return Table(text.name, start.names, start.width, reader.blocks, start.unused, notation, None, text.notes, True)


def _sample(text: Text, skipped: int) -> list[str]:
    sample: list[str] = []
    size = filled = 0
    for line in itertools.islice(text.lines(), skipped, None):
        sample.append(line)
        size, filled = size + len(line), filled + (not line.isspace() and not line.startswith("#"))
        if filled >= _SAMPLE_LINES or (filled >= 6 and size > _SAMPLE_CHARACTERS) or len(sample) > 10**5:
            break
    return sample


def _likeliest_delimiter(sample: list[str], decimal: str | None, name: str) -> str:
    """The one that cuts the last lines into equally many cells, and those mostly numbers."""

    def score(delimiter: str) -> float:
        try:
            records = list(_records("".join(sample[-20:]), 1, delimiter, name))
        except InvalidInput:
            return -1
        if not records or (width := usual_width(records)) == 1:
            return -1
        cells = [cell for _, row in records if len(row) == width for cell in row[:_SAMPLE_CELLS] if cell.strip()]
        share = sum(map(looks_numeric, cells)) / len(cells)
        share += sum(len(row) == width for _, row in records) / len(records)
        # Spaces are also found inside cells, and beside any other delimiter.
        return share - 0.3 * (delimiter == " ") - 0.01 * _DELIMITERS.index(delimiter)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter != decimal}
    if max(scores.values()) == -1:
        return "\t" if decimal == "," else ","
    return max(scores, key=scores.__getitem__)


def _single_spaced(block: str) -> str:
    return _SPACES.sub(" ", block).replace(" \n", "\n").replace("\n ", "\n").strip(" ")


def _records(block: str, first_line: int, delimiter: str, name: str) -> Iterator[Record]:
    """Without blank rows and comments."""
    block = _single_spaced(block) if delimiter == " " else block
    if delimiter == " ":
        block = re.sub(r"(?m)^#.*", "", block)
    reader = csv.reader(io.StringIO(block.rstrip("\x1a")), delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        yield from ((first_line + reader.line_num - 1, cells) for cells in reader if not is_blank(cells))
    except csv.Error as error:
        raise InvalidInput(f"is not a table: {error}", f"{name}, line {first_line + reader.line_num - 1}") from None


def block_of(records: Iterable[Record], start: Start, wanted: Sequence[int], place: str) -> Block:
    """The wanted columns as text. `place` is completed by a record's number."""
    lines, rows = [], []
    needed = max(at for at in range(start.width) if at not in start.unused or at in wanted) + 1
    for line, cells in records:
        if len(cells) < needed or any(cell.strip() for cell in cells[start.width :]):
            raise InvalidInput(f"has {len(cells)} values, but the table has {start.width} columns", f"{place} {line}")
        for at in start.empty:
            if at < len(cells) and cells[at].strip() and at not in wanted:
                raise InvalidInput(
                    f"has a value in column {at + 1}, which was empty so far; give --columns", f"{place} {line}"
                )
        lines.append(line)
        rows.append(cells)
    return Block(
        [pa.array([row[at] for row in rows], pa.string()) for at in wanted], lambda row: f"{place} {lines[row]}"
    )


class _Reader:
    def __init__(self, text: Text, delimiter: str, notation: Notation, start: Start, skipped: int, size: int) -> None:
        self._text, self._delimiter, self._notation, self._start = text, delimiter, notation, start
        self._skipped, self._size = skipped, size

    def blocks(self, wanted: Sequence[int], as_text: Sequence[int]) -> Iterator[Block]:
        for line, lines in self._runs_of_lines():

            def slowly(line: int = line, lines: str = lines) -> Block:
                records = _records(lines, line, self._delimiter, self._text.name)
                return block_of(records, self._start, wanted, f"{self._text.name}, line")

            columns = self._parse(lines, wanted, as_text)
            block = slowly() if columns is None else Block(columns, lambda row, slowly=slowly: slowly().place(row))  # type: ignore[misc]
            if len(block.columns[0]):
                yield block

    def _runs_of_lines(self) -> Iterator[tuple[int, str]]:
        with self._text.open() as text:
            for _ in range(self._skipped):
                self._text.rest_of_line(text)
            line = self._skipped + 1
            while block := self._text.whole_lines(text, self._size):
                for _ in range(100):  # a quoted cell may hold line breaks
                    if not block.count('"') % 2:
                        break
                    block += self._text.rest_of_line(text)
                yield line, block
                line += block.count("\n")
        for block in self._text.later():
            yield line, block
            line += block.count("\n")

    def _parse(self, block: str, wanted: Sequence[int], as_text: Sequence[int]) -> list[pa.Array] | None:
        """`None` for a block that needs a closer look."""
        if (self._notation.decimal is None and ("," in block or "." in block)) or "\n#" in block or block[0] == "#":
            return None
        data = (_single_spaced(block) if self._delimiter == " " else block).encode()
        types = {str(at): pa.string() if at in as_text else pa.float64() for at in wanted}
        types |= {str(at): pa.null() for at in self._start.empty if at not in wanted}
        names = list(map(str, range(self._start.width)))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=MISSING,
                    decimal_point=self._notation.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [table.column(at).combine_chunks() for at in range(len(wanted))]
        # A gap in every column may be a blank row, which is no missing value.
        gaps = (
            pc.any(pc.equal(pc.utf8_trim_whitespace(c), "")).as_py() if c.type == pa.string() else c.null_count
            for c in columns
        )
        return None if all(gaps) else columns
