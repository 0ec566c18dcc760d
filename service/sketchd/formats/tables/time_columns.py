"""A table's column of times, in the usual spellings, as Unix seconds. A time with no zone is in UTC."""

import contextlib
import datetime
import email.utils
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch_core.errors import quoted
from sketch_core.times import MAX_TIME, unix_seconds
from sketchd.errors import InvalidInput
from sketchd.formats.tables.cells import is_missing
from sketchd.formats.tables.number_columns import python_values
from sketchd.formats.tables.table import Table, TableRows

Parser = Callable[[str], datetime.datetime]

_DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"]
_DATES += ["%b %d, %Y", "%B %d, %Y", "%b %d %Y"]
_DATES += [
    f"{first}{mark}{second}{mark}{year}"
    for year in ("%Y", "%y")
    for mark in "/-"
    for first, second in [("%d", "%m"), ("%m", "%d")]
]
_CLOCKS = [
    "",
    " %H:%M",
    " %H:%M:%S",
    " %H:%M:%S.%f",
    " %H.%M.%S",
    " %I:%M %p",
    " %I:%M:%S %p",
    ", %H:%M:%S",
    ", %I:%M:%S %p",
]
_FORMATS = [date + clock + zone for date in _DATES for clock in _CLOCKS for zone in ("", " %z")]
_FORMATS += ["%d/%b/%Y:%H:%M:%S %z", "%a %b %d %H:%M:%S %Y"]  # web servers' logs, and C's ctime
_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_SPREADSHEET_PER_SECOND = 1 / 86_400
# Spreadsheets count days from 30 December 1899.
_SPREADSHEET_EPOCH = -25_569 * 86_400
# The years 2000 to 2050 in a spreadsheet's days, and also some hours in seconds since midnight.
_SPREADSHEET_DAYS = 36_526, 55_153
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")


class TimeColumn:
    """The first block settles the spelling for all. It reads the last column of each."""

    def __init__(self, table: Table, column: int, format: str | None) -> None:
        self._table = table
        self._column = column
        self._per_second = _SPREADSHEET_PER_SECOND if format == "spreadsheet" else _UNITS.get(format or "", 0)
        """For a column of numbers."""
        self._epoch = _SPREADSHEET_EPOCH if format == "spreadsheet" else 0
        self._parsers: list[Parser] = [_parser_of(format)] if format and not self._per_second else []

    def read(self, block: TableRows) -> np.ndarray:
        """NaN for a missing one."""
        cells = block.columns[-1]
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            return _arrow_seconds(cells)
        texts = ["" if cell is None or is_missing(str(cell)) else str(cell).strip() for cell in python_values(cells)]
        if not self._parsers and not self._per_second and any(texts):
            self._settle(list(dict.fromkeys(filter(None, texts))), block, texts)
        if self._parsers[:1] == [_iso] and pa.types.is_string(cells.type):
            for zone in (None, "UTC"):
                with contextlib.suppress(pa.ArrowInvalid):
                    return _arrow_seconds(cells.cast(pa.timestamp("us", zone)))
        seconds = {text: self._seconds(text) for text in dict.fromkeys(texts)}
        if bad := next((text for text, value in seconds.items() if value is None), None):
            cause = f"{quoted(bad)} is no time, or is not spelled like the first; --time-format gives the spelling"
            raise InvalidInput(cause, self._table.cell(block, texts.index(bad), self._column))
        return np.array([seconds[text] for text in texts], np.float64)

    def _seconds(self, text: str) -> float | None:
        if not text:
            return np.nan
        if self._per_second:
            number = self._table.notation.number(text)
            seconds = np.inf if number is None else number / self._per_second + self._epoch
            return seconds if abs(seconds) <= MAX_TIME else None
        return next((found for parse in self._parsers if (found := _attempt(parse, text)) is not None), None)

    def _settle(self, distinct: list[str], block: TableRows, texts: list[str]) -> None:
        first = distinct[0]
        if _COMPACT_DATE.fullmatch(first):
            self._note(first, "a date; --time-format seconds overrides this")
            self._parsers = [_parser_of(_COMPACT[len(first)])]
        elif self._table.notation.number(first) is not None:
            size = np.median([abs(self._table.notation.number(text) or 0) for text in distinct[:99]])
            if _SPREADSHEET_DAYS[0] <= size <= _SPREADSHEET_DAYS[1]:
                cause = (
                    f"{quoted(first)} may be days or seconds; give --time-format spreadsheet or --time-format seconds"
                )
                raise InvalidInput(cause, self._table.cell(block, texts.index(first), self._column))
            unit = next((unit for unit, count in _UNITS.items() if size <= MAX_TIME * count), "nanoseconds")
            self._per_second = _UNITS[unit]
            if unit != "seconds":
                self._note(first, f"{unit} since 1970; --time-format seconds overrides this")
        elif _attempt(_iso, first) is not None:
            self._parsers = [_iso]
        else:
            formats = [format for format in _FORMATS if _attempt(_parser_of(format), first) is not None]
            fitting = (
                [f for f in formats if all(_attempt(_parser_of(f), text) is not None for text in distinct)]
                if formats[1:]
                else []
            )
            notes = self._table.content.notes
            fitting = [f for f in fitting if notes.date_format and f.startswith(notes.date_format)] or fitting
            formats = fitting or formats
            if fitting[1:] and fitting[1].startswith("%m"):
                spellings = " or ".join(f"--time-format '{format}'" for format in fitting[:2])
                place = self._table.cell(block, texts.index(first), self._column)
                raise InvalidInput(f"{quoted(first)} may have the day or the month first; give {spellings}", place)
            date = next((date for date in _DATES if formats and formats[0].startswith(date)), None)
            notes.date_format = date
            # Spreadsheets leave out midnight, and seconds that are zero.
            related = [format for format in _FORMATS if date and format.startswith(date)]
            self._parsers = [*map(_parser_of, formats[:1] + related), email.utils.parsedate_to_datetime]

    def _note(self, first: str, reading: str) -> None:
        self._table.content.notes.say("times", f"{self._table.name}: the time {first} is taken for {reading}")


def _iso(text: str) -> datetime.datetime:
    return datetime.datetime.fromisoformat(text.removesuffix(" UTC"))


def _parser_of(format: str) -> Parser:
    return lambda text: datetime.datetime.strptime(text, format)


def _attempt(parse: Parser, text: str) -> float | None:
    try:
        return unix_seconds(parse(text[:100]))
    except (ValueError, OverflowError, re.error):
        return None


def _arrow_seconds(cells: pa.Array) -> np.ndarray:
    zone = getattr(cells.type, "tz", None)
    microseconds = cells.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64()).cast(pa.float64(), safe=False)
    return pc.fill_null(microseconds, np.nan).to_numpy() / 1e6
