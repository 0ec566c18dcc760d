"""xlsx workbooks, read a row at a time."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import openpyxl

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.delimited.dialects import Dialect, Record
from sketchd.formats.delimited.headers import StartFinder
from sketchd.formats.delimited.reader import block_of
from sketchd.formats.notes import counted
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import Notation
from sketchd.formats.tables.kept_columns import keeping_text
from sketchd.formats.tables.table import Table, TableRows
from sketchd.formats.unpacking.content import Content

# Enough to reach past any titles; openpyxl is slow.
_SAMPLE_ROWS = 100
# Excel's own limit.
_MAX_ROWS = 2**20


def open_xlsx(content: Content, options: ReadOptions, target: Target) -> Table:
    notation = Notation(options.decimal or ".", assumed=not options.decimal)
    place = f"{content.name}, row"
    sample = list(itertools.islice(_records(content, options, target), _SAMPLE_ROWS))
    width = max((len(cells) for _, cells in sample), default=0)
    is_comment = Dialect(",", comment=None if options.comment == "none" else options.comment or "#").is_comment
    start = StartFinder(options, target, place, content.notes).find([_padded(row, width) for row in sample], is_comment)
    if start is None:
        raise InvalidInput("is empty", content.name)

    def blocks(wanted: Sequence[int], _: Sequence[int]) -> Iterator[TableRows]:
        comments: list[int] = []
        data = (_padded(record, width) for record in _records(content, options, target) if record[0] > start.after)
        while records := list(itertools.islice(data, max(1, target.batch_bytes // (64 * width)))):
            comments += [number for number, cells in records if is_comment(cells)]
            if records := [record for record in records if not is_comment(record[1])]:
                yield block_of(records, start, wanted, place)
        if comments:
            text = f"{counted(len(comments), 'row')} left out as a comment; --comment none reads such rows"
            content.notes.say("comments", f"{place} {comments[0]}: {text}")

    return Table(
        content,
        start.names,
        start.width,
        keeping_text(blocks),
        notation,
        start.labels,
        start.empty,
        start.are_names_sure,
    )


def _padded(record: Record, width: int) -> Record:
    return record[0], record[1] + [""] * (width - len(record[1]))


def _records(content: Content, options: ReadOptions, target: Target) -> Iterator[Record]:
    """Numbers become the text that reads back as the same number."""
    with content.seekable() as stream:
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
            if target.max_bytes is not None and size > target.max_bytes:
                raise TooLarge(f"unpacks to {size:,} bytes, past the limit of {target.max_bytes:,}", content.name)
            with warnings.catch_warnings(action="ignore"):
                sheet = _sheet(openpyxl.load_workbook(stream, read_only=True, data_only=True), options, content.name)
            for number, values in enumerate(_rows(sheet), 1):
                cells = ["" if value is None else _text(value, options.decimal) for value in values]
                if number > options.skip_lines and any(map(str.strip, cells)):
                    yield number, cells
        except InvalidInput:
            raise
        except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through
            raise Malformed(f"is not an xlsx workbook ({type(error).__name__})", content.name) from None


def _text(value: Any, decimal: str | None) -> str:
    return repr(value).replace(".", decimal or ".") if isinstance(value, float) else str(value)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    return itertools.islice(sheet.iter_rows(values_only=True), _MAX_ROWS)


def _sheet(workbook: Any, options: ReadOptions, name: str) -> Any:
    if options.sheet is not None:
        if options.sheet not in workbook.sheetnames:
            raise InvalidInput(f"must be one of {quoted(workbook.sheetnames, 300)}", "--sheet")
        return workbook[options.sheet]
    filled = [sheet for sheet in workbook.worksheets if any(v is not None for row in _rows(sheet) for v in row)]
    if len(filled) > 1:
        raise InvalidInput(
            f"has the sheets {quoted([sheet.title for sheet in filled], 300)}; choose with --sheet", name
        )
    return (filled or workbook.worksheets)[0]
