"""One record for each file format. A format joins by adding its own here."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SVMLIGHT_LINE = re.compile(r"(\S+\s+)?(qid:\d+\s+)?\d+:[-+\d.eE]+(\s+\d+:\S*)*\s*(#.*)?")
_CLOCK = re.compile(r"([01]?\d|2[0-4]):[0-5]\d")
_JSON_DOCUMENT = re.compile(r'\[\s*[\[{]|\{\s*("(rows|columns|schema|data)"|"[^"]*"\s*:\s*\{)')
# No published word vectors are narrower, and few tables with a text column and no header are as wide.
_LEAST_GLOVE_WIDTH = 25


@dataclass(frozen=True)
class Format:
    reader: str
    """As "module:function", imported on first use, since several load a large library."""
    is_table: bool = True
    """Whether it has columns to choose from. Its reader then gives a `Table`, and otherwise a `Source`."""
    suffixes: tuple[str, ...] = ()
    media_types: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()
    zip_member: str | None = None
    """For a format that is a zip archive: a pattern that the name of some member fits."""
    declares: Callable[[Sequence[str]], Any] | None = None
    """Whether a text's first lines, less blank ones and comments, prove it, whatever the file's name."""
    resembles: Callable[[Sequence[str]], Any] | None = None
    """Whether they suggest it."""

    def read(self) -> Any:
        module, function = self.reader.split(":")
        return getattr(import_module(f"sketchd.formats.{module}"), function)


def _is_one_a_line(lines: Sequence[str]) -> bool:
    return len(lines) > 1 and lines[0][0] in "[{" and lines[0][-1] in "]}" and lines[1][0] == lines[0][0]


def _is_arff(lines: Sequence[str]) -> bool:
    return next((line for line in lines if line[0] != "%"), "").lower().startswith("@relation")


def _is_docword(lines: Sequence[str]) -> bool:
    return bool(re.match(r"(\d+\n){3}\d+[ \t]+\d+[ \t]+\d+\n", "\n".join(lines[:4]) + "\n"))


def _is_vectors(lines: Sequence[str]) -> bool:
    counts = re.fullmatch(r"\d+ (\d{1,5})", lines[0])
    width = int(counts[1]) if counts else lines[0].count(" ")
    rows = [line.split(" ") for line in lines[bool(counts) : 6]]
    has_words = any(not re.fullmatch(_NUMBER, row[0]) for row in rows)
    is_even = all(len(row) == width + 1 and all(re.fullmatch(_NUMBER, cell) for cell in row[1:]) for row in rows[:3])
    return has_words and is_even and (bool(counts) or width >= _LEAST_GLOVE_WIDTH)


def _is_svmlight(lines: Sequence[str]) -> bool:
    pairs = [word for line in lines for word in line.split() if ":" in word]
    is_clock = all(map(_CLOCK.fullmatch, pairs))
    return any(map(_SVMLIGHT_LINE.fullmatch, lines[:3])) and "," not in lines[0][9:] and not is_clock


# Text is tried in this order.
FORMATS = {
    "npy": Format("matrices.array_files:open_npy", False, ("npy",), magic=(b"\x93NUMPY",)),
    "npz": Format("matrices.array_files:open_npz", False, ("npz",), zip_member=r".*\.npy"),
    "parquet": Format(
        "structured.columnar:open_parquet", True, ("parquet",), ("application/vnd.apache.parquet",), (b"PAR1",)
    ),
    "arrow": Format(
        "structured.columnar:open_arrow",
        suffixes=("arrow", "feather"),
        media_types=("application/vnd.apache.arrow.stream", "application/vnd.apache.arrow.file"),
        magic=(b"ARROW1", b"\xff\xff\xff\xff"),
    ),
    "xlsx": Format(
        "delimited.sheets:open_xlsx",
        suffixes=("xlsx",),
        media_types=("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",),
        zip_member=r"\[Content_Types\]\.xml|xl/workbook\.xml",
    ),
    "mtx": Format(
        "matrices.matrix_market:open_matrix_market",
        is_table=False,
        suffixes=("mtx",),
        media_types=("text/x-matrix-market",),
        declares=lambda lines: lines[0].lower().startswith("%%matrixmarket"),
    ),
    "arff": Format("delimited.arff:open_arff", suffixes=("arff",), declares=_is_arff),
    "json": Format(
        "structured.json_files:open_json",
        resembles=lambda lines: _JSON_DOCUMENT.match("".join(lines[:3])) and not _is_one_a_line(lines),
    ),
    "ndjson": Format(
        "structured.json_files:open_ndjson",
        suffixes=("ndjson", "jsonl"),
        media_types=("application/x-ndjson", "application/jsonl"),
        resembles=lambda lines: lines[0][0] in "[{",
    ),
    "docword": Format("matrices.matrix_market:open_docword", is_table=False, resembles=_is_docword),
    "vectors": Format("delimited.reader:open_vectors", suffixes=("vec",), resembles=_is_vectors),
    "svmlight": Format(
        "matrices.svmlight:open_svmlight",
        False,
        ("svmlight", "svm", "libsvm"),
        ("text/x-svmlight",),
        resembles=_is_svmlight,
    ),
    "csv": Format("delimited.reader:open_delimited", True, ("csv", "tsv"), ("text/csv", "text/tab-separated-values")),
}
FILE_MEDIA_TYPES: dict[str, str | None] = {kind: name for name, each in FORMATS.items() for kind in each.media_types}
"""With no format, it is detected as for a file."""
FILE_MEDIA_TYPES |= dict.fromkeys(("text/plain", "application/zip", "application/octet-stream"))
SUFFIXES = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes}


def load_readers() -> None:
    for each in FORMATS.values():
        each.read()
