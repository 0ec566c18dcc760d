"""CSV, TSV and whitespace tables, and word vectors.

Arrow parses one block of whole lines at a time, which bounds memory. A block that is not plain numbers is read again
cell by cell, which is slower but knows each cell's line.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sketchd.errors import InvalidInput
from sketchd.formats.delimited.dialects import Dialect, Escaped, Record
from sketchd.formats.delimited.headers import Start, StartFinder, usual_width
from sketchd.formats.notes import counted
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import COMMA, MISSING, POINT, Notation, looks_numeric, notation_of
from sketchd.formats.tables.kept_columns import keeping_text
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import MAX_LINE, Text

_DELIMITERS = ("\t", ";", "|", ",", "::", " ")
# The dialect and the header are judged by a sample, which must reach past any titles and comments.
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**16
_SAMPLE_CELLS = 50
_SCORED_LINES = 20
# A sample goes on to the end of a quoted cell, but a stray quote has none.
_MOST_SAMPLE_CHARACTERS = 2**22
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")


def open_delimited(content: Content, options: ReadOptions, target: Target) -> Table:
    text = Text(content, options.encoding)
    skipped = options.skip_lines
    sample = _sample(text, options.skip_lines)
    delimiter = {"tab": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    declared = re.fullmatch(r"sep=([^\w\"])\s*", sample[0], re.ASCII) if sample else None  # Excel's
    if declared and declared[1].isascii():
        delimiter = delimiter or declared[1]
        skipped += 1
        sample = sample[1:]
    decimal = options.decimal or ("," if not delimiter and _is_one_decimal_column(sample, options, target) else None)
    comment = options.comment or ("%" if sample and re.match(r"%(\s|%|$)", sample[0]) else "#")
    dialects = [
        Dialect(each, None if options.quote == "none" else options.quote or '"', None if comment == "none" else comment)
        for each in ([delimiter] if delimiter else _DELIMITERS)
    ]
    dialect = dialects[0] if delimiter else _likeliest(dialects, sample, decimal, text.name)
    records = list(dialect.records(dialect.escaped("".join(sample)).text, skipped + 1, text.name))
    start = StartFinder(options, target, f"{text.name}, line", content.notes).find(records, dialect.is_comment)
    if start is None:
        raise InvalidInput("is empty", text.name)
    cells = [cell for _, row in start.data for cell in row[: 20 * _SAMPLE_CELLS]]
    notation = Notation(decimal) if decimal else notation_of(cells, dialect.delimiter)
    if notation == COMMA and not options.decimal:
        content.notes.say("decimal", f"{text.name}: a comma is taken for the decimal mark; --decimal . overrides this")
    return table_of(content, text, dialect, notation, start._replace(after=max(start.after, skipped)), target)


def open_vectors(content: Content, options: ReadOptions, target: Target) -> Table:
    """Each line is a word and its numbers. word2vec starts with a line `count width`, and GloVe does not."""
    text = Text(content, options.encoding)
    dialect = Dialect(" ", None, None)
    sample = dialect.escaped("".join(_sample(text, options.skip_lines))).text
    if not (records := list(dialect.records(sample, options.skip_lines + 1, text.name))):
        raise InvalidInput("is empty", text.name)
    line, first = records[0]
    width = len(records[-1][1])
    has_counts = first[1:] == [str(width - 1)] and first[0].isdecimal()
    start = Start((), width, labels=(0,), after=line if has_counts else options.skip_lines)
    return table_of(content, text, dialect, POINT, start, target)


def table_of(content: Content, text: Text, dialect: Dialect, notation: Notation, start: Start, target: Target) -> Table:
    reader = _Reader(content, text, dialect, notation, start, max(1, target.batch_bytes // 4))
    return Table(
        content,
        start.names,
        start.width,
        keeping_text(reader.blocks),
        notation,
        start.labels,
        start.empty,
        are_names_sure=start.are_names_sure,
        can_follow=True,
        header_lines=start.after,
    )


def _sample(text: Text, skipped: int) -> list[str]:
    sample: list[str] = []
    size = filled = quotes = 0
    for line in itertools.islice(text.lines(), skipped, None):
        sample.append(line)
        size += len(line)
        quotes += line.count('"')
        if quotes % 2 and size < _MOST_SAMPLE_CHARACTERS and len(sample) < 20 * _SAMPLE_LINES:
            continue
        filled += not line.isspace() and not line.startswith(("#", "%"))
        if filled >= _SAMPLE_LINES or (filled >= 6 and size > _SAMPLE_CHARACTERS) or len(sample) > 10**5:
            break
    return sample


def _is_one_decimal_column(sample: list[str], options: ReadOptions, target: Target) -> bool:
    """Lines such as 1,5 under a name of one cell could also be two columns under a title."""
    name, *lines = [line for line in sample if not line.isspace()] or [""]
    if not all(map(_DECIMAL_COMMA.fullmatch, lines)) or not any("," in line for line in lines):
        return False
    if "," in name or looks_numeric(name) or options.triples or target.wants == "updates":
        return False
    is_telling = any("," not in line or re.search(r",0\d", line) for line in lines)
    return is_telling or bool(options.header) or target.width == 1 or name.strip() in options.named_columns


def _likeliest(dialects: list[Dialect], sample: list[str], decimal: str | None, name: str) -> Dialect:
    """The one that cuts the last lines into equally many cells, and those mostly numbers."""
    # Where a cell may span lines, the last ones could begin inside one.
    text = "".join(sample if any(line.count('"') % 2 for line in sample) else sample[-_SCORED_LINES:])

    def score(dialect: Dialect) -> float:
        try:
            records = [r for r in dialect.records(dialect.escaped(text).text, 1, name) if not dialect.is_comment(r[1])]
        except InvalidInput:
            return -1
        if not (records := records[-_SCORED_LINES:]) or (width := usual_width(records)) == 1:
            return -1
        cells = [cell for _, row in records if len(row) == width for cell in row[:_SAMPLE_CELLS] if cell.strip()]
        share = sum(map(looks_numeric, cells)) / max(len(cells), 1)
        share += sum(len(row) == width for _, row in records) / len(records)
        # Spaces are also found inside cells, and beside any other delimiter.
        return share - 0.3 * (dialect.delimiter == " ") - 0.01 * dialects.index(dialect)

    scores = {dialect: score(dialect) for dialect in dialects if dialect.delimiter != decimal}
    if max(scores.values()) == -1:
        return dialects[_DELIMITERS.index("\t" if decimal == "," else ",")]
    return max(scores, key=scores.__getitem__)


def block_of(records: Iterable[Record], start: Start, wanted: Sequence[int], place: str) -> TableRows:
    """The wanted columns as text. `place` is completed by a record's number."""
    lines = []
    rows = []
    needed = max(at for at in range(start.width) if at not in start.empty or at in wanted) + 1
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
    return TableRows([pa.array([row[at] for row in rows], pa.string()) for at in wanted], place, lambda: lines)


class _Reader:
    def __init__(
        self, content: Content, text: Text, dialect: Dialect, notation: Notation, start: Start, size: int
    ) -> None:
        self._notes = content.notes
        self._text = text
        self._dialect = dialect
        self._notation = notation
        self._start = start
        self._size = size
        self._place = f"{text.name}, line"

    def blocks(self, wanted: Sequence[int], as_text: Sequence[int]) -> Iterator[TableRows]:
        comments: list[int] = []
        for line, lines in self._runs_of_lines():
            if (columns := self._parse(lines, wanted, as_text)) is None:
                block = block_of(self._records(lines, line, comments), self._start, wanted, self._place)
            else:
                block = TableRows(columns, self._place, functools.partial(self._numbers, lines, line, len(columns[0])))
            if len(block.columns[0]):
                yield block
        if comments:
            text = f"{counted(len(comments), 'line')} left out as a comment; --comment none reads such lines"
            self._notes.say("comments", f"{self._place} {comments[0]}: {text}")

    def _records(self, lines: str, first: int, comments: list[int]) -> Iterator[Record]:
        for record in self._dialect.records(lines, first, self._text.name):
            if self._dialect.is_comment(record[1]):
                comments.append(record[0])
            else:
                yield record

    def _numbers(self, lines: str, first: int, count: int) -> Sequence[int]:
        if lines.rstrip("\n").count("\n") + 1 == count:
            return range(first, first + count)
        return [line for line, _ in self._records(lines, first, [])]

    def _runs_of_lines(self) -> Iterator[tuple[int, str]]:
        """Escaped, and each with the number of its first."""
        with self._text.open() as text:
            for _ in range(self._start.after):
                self._text.rest_of_line(text)
            line = self._start.after + 1
            while block := self._text.whole_lines(text, self._size):
                escaped = self._dialect.escaped(block, self._start.width, is_last=False)
                while escaped.is_open and len(block) < MAX_LINE and (more := self._text.whole_lines(text, len(block))):
                    block += more
                    escaped = self._dialect.escaped(block, self._start.width, is_last=False)
                if escaped.is_open:
                    escaped = self._dialect.escaped(block, self._start.width)
                yield line, self._checked(escaped, line)
                line += block.count("\n")
        for block in self._text.later():
            yield line, self._checked(self._dialect.escaped(block, self._start.width), line)
            line += block.count("\n")

    def _checked(self, escaped: Escaped, line: int) -> str:
        if escaped.is_open:
            *_, (before, _), _ = [(line - 1, None), *self._dialect.records(escaped.text, line, self._text.name)]
            cause = "has a quote that is never closed; if quotes are plain text here, give --quote none"
            raise InvalidInput(cause, f"{self._place} {before + 1}")
        if escaped.first_stray is not None:
            text = "a quote that encloses no cell is kept as text; --quote none does so for all"
            self._notes.say("quotes", f"{self._place} {line + escaped.first_stray}: {text}")
        return escaped.text

    def _parse(self, block: str, wanted: Sequence[int], as_text: Sequence[int]) -> list[pa.Array] | None:
        """`None` for a block that needs a closer look."""
        has_unknown_mark = self._notation.decimal is None and ("," in block or "." in block)
        if has_unknown_mark or self._dialect.may_have_comments(block):
            return None
        data = block.encode()
        types = {str(at): pa.string() if at in as_text else pa.float64() for at in wanted}
        types |= {str(at): pa.null() for at in self._start.empty if at not in wanted}
        names = list(map(str, range(self._start.width)))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.separator, quote_char=self._dialect.quote or False, newlines_in_values=True
                ),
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
