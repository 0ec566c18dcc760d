"""The text of a cell as a number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

MISSING = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "None", "#N/A", "?", "-", "<NA>")
_TRUTHS = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.ASCII | re.IGNORECASE)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}\b|\d{{4}}-\d\d(-\d\dT|$)|\d{{1,2}}:\d\d\b"
    rf"|(\w+,? )?(\d{{1,2}}[- ]{_MONTH}|{_MONTH}\.? \d)",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class Notation:
    """The decimal mark. Where it is only assumed, a cell that could be read both ways is not read at all."""

    decimal: str | None
    assumed: bool = False

    def number(self, cell: str) -> float | None:
        cell = cell.strip().replace("\u2212", "-")
        if _SPACED.fullmatch(cell):
            cell = re.sub(r"[^\d.,+-]", "", cell)
        if self.decimal is None:
            return Notation(".").number(cell) if "," not in cell and "." not in cell else None
        other = "," if self.decimal == "." else "."
        if other in cell:
            if not _GROUPED[self.decimal].fullmatch(cell) or (self.assumed and _EITHER_WAY.fullmatch(cell)):
                return None
            cell = cell.replace(other, "")
        cell = cell.replace(",", ".")
        return float(cell) if _PLAIN.fullmatch(cell) else _TRUTHS.get(cell.lower())


POINT, COMMA = Notation("."), Notation(",")


def is_missing(cell: str) -> bool:
    return cell.strip() in MISSING


def looks_numeric(cell: str) -> bool:
    return POINT.number(cell) is not None or COMMA.number(cell) is not None


def looks_like_time(cell: str) -> bool:
    """Whether it starts with a date or a time of day."""
    return bool(_TIME.match(cell.strip()[:40]))


def notation_of(cells: Iterable[str], delimiter: str) -> Notation:
    """From the cells that can be read in one way only. Semicolons say that a point cannot be taken for granted."""
    readings = {(POINT.number(cell) is not None, COMMA.number(cell) is not None) for cell in cells}
    point, comma = (True, False) in readings, (False, True) in readings
    if point != comma:
        return POINT if point else COMMA
    return Notation(None) if delimiter == ";" and not point else Notation(".", assumed=True)
