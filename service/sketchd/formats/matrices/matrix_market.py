"""Matrix Market and docword files.

SciPy's reader would hold the whole matrix, so NumPy parses a block of lines at a time.
"""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from sketch_core.errors import quoted
from sketch_core.spec import MAX_EXTENT
from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.matrices.row_sorter import Entries, sorted_rows
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.unpacking.content import Content
from sketchd.formats.unpacking.text import Text

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER = re.compile(
    r"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)\s+"
    rf"({'|'.join(_MIRROR_SIGNS)})"
)


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    fields: int
    """How many numbers a line has: one for an array, two for a pattern, else three."""
    mirror_sign: int
    lines: int


def open_matrix_market(content: Content, options: ReadOptions, target: Target) -> Source:
    return _open(Text(content, options.encoding), _read_header, target)


def open_docword(content: Content, options: ReadOptions, target: Target) -> Source:
    """UCI's bags of words: the three sizes on lines of their own, and then the same entries."""
    if not options.format:
        text = "is read as UCI's docword, with a row for each document; --format csv overrides this"
        content.notes.say("format", f"{content.name} {text}")
    return _open(Text(content, options.encoding), _read_docword_header, target)


def _open(text: Text, read_header: Callable[[Text, TextIO], _Header], target: Target) -> Source:
    with text.open() as stream:
        header = read_header(text, stream)
        if target.max_bytes is not None and header.shape[0] > target.max_bytes:
            raise TooLarge(f"has {header.shape[0]:,} rows, past the limit of {target.max_bytes:,}", text.name)
        pieces = _entries(text, stream, header, max(1, target.batch_bytes // 2))
        return sorted_rows(pieces, header.shape, text.name, target, dense=header.fields == 1)


def _read_docword_header(text: Text, stream: TextIO) -> _Header:
    lines = enumerate(iter(lambda: text.rest_of_line(stream), ""), 1)
    filled = list(itertools.islice(((number, line.strip()) for number, line in lines if not line.isspace()), 3))
    sizes = [int(size) for _, size in filled if re.fullmatch(r"[0-9]{1,19}", size)]
    if len(sizes) < 3 or not 0 < min(sizes[:2]) <= max(sizes[:2]) <= MAX_EXTENT:
        raise Malformed("must start with the numbers of documents, words and entries, one on each line", text.name)
    return _Header((sizes[0], sizes[1]), sizes[2], 3, 0, filled[-1][0])


def _read_header(text: Text, stream: TextIO) -> _Header:
    lines = enumerate(iter(lambda: text.rest_of_line(stream).lower(), ""), 1)
    filled = ((number, line.strip()) for number, line in lines if not line.isspace())
    number, line = next(filled, (1, ""))
    if not (banner := _BANNER.fullmatch(line)) or banner.group(1, 2) == ("array", "pattern"):
        cause = f"must be like '%%MatrixMarket matrix coordinate real general', not {quoted(line)}"
        raise Malformed(cause, f"{text.name}, line {number}")
    if banner[2] == "complex":
        raise InvalidInput("complex values are not supported", f"{text.name}, line {number}")
    is_array = banner[1] == "array"
    sign = _MIRROR_SIGNS[banner[3]]

    number, line = next((found for found in filled if not found[1].startswith("%")), (number + 1, ""))
    place = f"{text.name}, line {number}"
    sizes = line.split()
    if len(sizes) != 3 - is_array or not all(re.fullmatch(r"[0-9]{1,19}", size) for size in sizes):
        wanted = "rows and columns" if is_array else "rows, columns and entries"
        raise Malformed(f"must give the numbers of {wanted}, not {quoted(line)}", place)
    height, width, *stated = map(int, sizes)
    if not 0 < min(height, width) <= max(height, width) <= MAX_EXTENT or (sign and height != width):
        raise Malformed(f"a {banner[3]} matrix cannot be {height} × {width}", place)
    entries = stated[0] if stated else height * (height + sign) // 2 if sign else height * width
    return _Header((height, width), entries, 1 if is_array else 2 if banner[2] == "pattern" else 3, sign, number)


def _entries(text: Text, stream: TextIO, header: _Header, block_size: int) -> Iterator[Entries]:
    done = 0
    line = header.lines + 1
    while block := text.whole_lines(stream, block_size):
        try:
            table = _parse(block, header)
        except ValueError:
            raise _first_fault(block, line, header, text.name) from None
        if done + len(table) > header.entries:
            raise Malformed(f"has more than the {header.entries:,} entries that its size line promises", text.name)
        i, j = _array_places(done, len(table), header) if header.fields == 1 else table[:, :2].astype(np.int64).T - 1
        values = np.ones(len(table)) if header.fields == 2 else table[:, -1]
        yield i, j, values
        if header.mirror_sign:
            off_diagonal = i != j
            yield j[off_diagonal], i[off_diagonal], header.mirror_sign * values[off_diagonal]
        done += len(table)
        line += block.count("\n")
    if done < header.entries:
        raise Malformed(f"has {done:,} entries, but its size line promises {header.entries:,}", text.name)


def _parse(block: str, header: _Header) -> np.ndarray:
    """A row for each line that holds an entry. Raises a ValueError that says what a line must be."""
    form = "must be " + ("a value", "a row and a column", "a row, a column and a value")[header.fields - 1]
    try:
        # The first line, which is dropped, sets the width and keeps the table from being empty.
        lines = io.StringIO("1 " * header.fields + "\n" + block.replace("\x1a", ""))
        table = np.loadtxt(lines, comments="%", ndmin=2)[1:]
    except ValueError:
        raise ValueError(f"{form}, with a decimal point") from None
    if not np.isfinite(table).all():
        raise ValueError("must be finite")
    places = table[:, :2]
    if header.fields > 1 and ((places < 1) | (places > header.shape) | (places != np.floor(places))).any():
        raise ValueError(f"must have a row from 1 to {header.shape[0]} and a column from 1 to {header.shape[1]}")
    return table


def _first_fault(block: str, first_line: int, header: _Header, name: str) -> InvalidInput:
    lines = block.split("\n")
    cause = ""
    low = 0
    high = len(lines) + 1  # one past the end, so that some parse fails and gives the cause
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse("\n".join(lines[low:middle]), header)
            low = middle
        except ValueError as error:
            high = middle
            cause = str(error)
    return InvalidInput(f"{cause}, not {quoted(lines[low].strip())}", f"{name}, line {first_line + low}")


def _array_places(first: int, count: int, header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """An array comes column by column: with a symmetry, only the lower triangle, whose columns shorten by one."""
    positions = np.arange(first, first + count)
    height = header.shape[0]
    if not header.mirror_sign:
        return positions % height, positions // height
    from_end = header.entries - 1 - positions
    later_columns = ((np.sqrt(8.0 * from_end + 1) - 1) / 2).astype(np.int64)
    later_rows = from_end - later_columns * (later_columns + 1) // 2
    return height - 1 - later_rows, height - 1 - (header.mirror_sign < 0) - later_columns
