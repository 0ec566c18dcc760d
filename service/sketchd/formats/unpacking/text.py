"""Bytes to text: by a byte-order mark, else UTF-8, else the likeliest legacy code page."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from sketch_core.errors import quoted
from sketchd.errors import InvalidInput, TooLarge
from sketchd.formats.unpacking.content import Content

# A line is held whole. This is millions of numbers.
MAX_LINE = 64 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"]
# Codecs of Python's that are no character encodings, and some of them very slow.
_NOT_CHARSETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7")


class Text:
    def __init__(self, content: Content, encoding: str | None) -> None:
        self.name = content.name
        self._content = content
        marked = next((name for mark, name in _MARKS.items() if content.head.startswith(mark)), None)
        self.encoding = marked or (_checked(encoding) if encoding else self._detect(content.head))

    def _detect(self, head: bytes) -> str:
        if b"\0" in head:
            even = head[::2].count(0)
            odd = head[1::2].count(0)
            if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
                return "utf-16-le" if odd > even else "utf-16-be"
            raise InvalidInput("is neither text nor a format that is read here", self.name)
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            encoding = _legacy_encoding(head)
            note = f"{self.name} is not UTF-8, and is read as {encoding}; if names look wrong, give --encoding"
            self._content.notes.say("encoding", note)
            return encoding
        return "utf-8"

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """Any line ending reads as a line feed."""
        with self._content.stream() as stream:
            try:
                yield io.TextIOWrapper(stream, self.encoding)
            except UnicodeError:
                cause = f"is not {self.encoding} text; give its encoding, as in --encoding cp1252"
                raise InvalidInput(cause, f"{self.name}, line {self._first_bad_line()}") from None

    def lines(self) -> Iterator[str]:
        with self.open() as text:
            while line := self.rest_of_line(text):
                yield line

    def later(self) -> Iterator[str]:
        """Runs of whole lines, as they are added to a file that is followed."""
        for lines in self._content.later or ():
            try:
                yield lines.decode(self.encoding).replace("\r\n", "\n").replace("\r", "\n")
            except UnicodeError:
                raise InvalidInput(f"its new lines are not {self.encoding} text; give --encoding", self.name) from None

    def whole_lines(self, text: TextIO, size: int) -> str:
        """The next `size` characters, and the rest of the last line."""
        block = text.read(size)
        return block if block.endswith("\n") else block + self.rest_of_line(text)

    def rest_of_line(self, text: TextIO) -> str:
        if len(line := text.readline(MAX_LINE)) == MAX_LINE:
            raise TooLarge(f"has a line past the limit of {MAX_LINE:,} characters", self.name)
        return line

    def _first_bad_line(self) -> int:
        with self._content.stream() as stream:
            text = io.TextIOWrapper(stream, self.encoding, errors="replace")
            number = 1
            try:
                while (block := text.read(2**20)) and "\ufffd" not in block:
                    number += block.count("\n")
            except UnicodeError:
                return number
            return number + block.partition("\ufffd")[0].count("\n")


def _checked(encoding: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
        if codecs.lookup(encoding).name not in _NOT_CHARSETS:
            return encoding
    except (LookupError, ValueError):
        pass
    raise InvalidInput(f"{quoted(encoding)} is not a known text encoding", "--encoding")


def _legacy_encoding(head: bytes) -> str:
    """Western text has its accents one or two at a time among plain letters; other scripts come in runs."""
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in head.splitlines() if not line.isascii())
    has_runs = b"\1\1\1" in bytes(byte > 127 for byte in lines)
    best = from_bytes(lines, cp_isolation=_LEGACY).best() if has_runs else None
    return best.encoding if best else "cp1252" if "\ufffd" not in lines.decode("cp1252", "replace") else "latin-1"
