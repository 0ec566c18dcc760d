"""`push --follow`: a file that grows or a pipe that never ends, read in whole lines as they come.

Each generation of a rotated log is read as a file of its own, which is first made whole: it gets the header that its
writer did not repeat, and the first half of a line that the rotation cut.
"""

import io
import json
import os
import re
import select
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from sketch_core.errors import quoted
from sketchd.cli.push.rotation import CHUNK_BYTES, Bookmark, Log, Seam
from sketchd.cli.results.output import print_note, print_warning
from sketchd.errors import InvalidInput, TooLarge
from sketchd.formats.notes import Notes
from sketchd.formats.unpacking.content import HEAD_BYTES, Content, is_packed
from sketchd.formats.unpacking.text import MAX_LINE

# A file gives no signal when it grows. This is well under the time for which lines are gathered.
_POLL_SECONDS = 0.2
# Lines are gathered for so long, so that a busy source makes few commits.
_GATHER_SECONDS = 0.5
# A header and a row, which the readers need to tell the columns.
_LEAST_LINES = 2
_WORD = re.compile(rb"[A-Za-z\x80-\xff][\w\x80-\xff]*")


class Followed:
    def __init__(self, path: Path) -> None:
        is_stdin = str(path) == "-"
        if not is_stdin and (path.is_dir() or not path.exists()):
            raise InvalidInput("is not a regular file" if path.exists() else "no such file", str(path))
        self.name = "standard input" if is_stdin else str(path)
        self._log = Log(path) if not is_stdin and path.is_file() else None
        self._chunks = self._log.chunks() if self._log else _chunks_of_pipe(None if is_stdin else path)
        self.is_file = self._log is not None
        self.header: bytes | None = None
        """The lines above the rows, once a generation has been read."""
        self.has_own_header = True
        self.seam: Seam | None = None
        """Before the generation at hand."""
        self.is_resumed = False
        """Whether an earlier run may have pushed some of it."""
        self._is_behind = False
        self.notes = Notes(print_note)
        self._spool = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it lives as long as this does)
        self._bookmark: Bookmark | None = None
        self._cut = b""
        """What the last generation had after its last line break."""
        self._rest = b""
        self._end: Seam | None = None
        self._is_idle = False

    def state(self) -> str:
        """What a later run needs to read this generation in the same way."""
        texts = (text.decode("latin-1") for text in (self.header or b"", self._cut))
        return json.dumps([self._bookmark, self.seam, self.notes.date_format, *texts])

    def resume(self, state: str | None) -> None:
        if self._log is None:
            return
        if state is None:
            self._log.go_back(None)
            return
        bookmark, seam, self.notes.date_format, header, cut = json.loads(state)
        self._is_behind = True
        self.header = header.encode("latin-1")
        if self._log.go_back(Bookmark(*bookmark)):
            self.seam = seam and Seam(*seam)
            self._cut = cut.encode("latin-1")
        else:
            self.seam = Seam(was_truncated=True, was_kept=False)

    def start(self, is_table: Callable[[bytes], bool]) -> Content | None:
        """Waits for the next generation's first rows, and gives all that it has so far. `None` if it ends with none.

        They are copied, since a file may be truncated between the check and the push.
        """
        if self._end:
            self.seam, self._end = self._end, None
            self._cut, self._rest = self._rest, b""
        self.is_resumed = self._is_behind
        first = b""
        whole = None
        while whole is None and not self._end:
            first += self._lines()
            if is_packed(first) or b"\0" in first[:HEAD_BYTES]:
                raise InvalidInput("can follow only plain text in UTF-8 or a one-byte encoding", "--follow")
            whole = self._made_whole(first, is_table) if first else None
        if whole is None:
            self._rest = self._cut + self._rest
            return None
        self._spool.seek(0)
        self._spool.truncate()
        self._spool.write(whole)
        while self.is_file and not self._is_idle and not self._end:
            self._spool.write(self._lines())
        self._spool.flush()
        self._is_behind &= bool(self._end)
        return Content(self.name, lambda: Path(self._spool.name).open("rb"), notes=self.notes)

    def later(self) -> Iterator[bytes]:
        """Until the generation ends, or the pipe closes."""
        while not self._end:
            if lines := self._lines():
                yield lines

    def close(self) -> None:
        self._spool.close()
        if self._log:
            self._log.close()

    def _made_whole(self, lines: bytes, is_table: Callable[[bytes], bool]) -> bytes | None:
        """`None` while more lines are needed."""
        self.has_own_header = True
        if self.header is None or self.seam is None:
            return lines if self._end or lines.count(b"\n") >= _LEAST_LINES else None
        header = self.header
        has_enough = bool(self._end) or lines.count(b"\n") > header.count(b"\n")
        if _starts_with_header(lines, header):
            if has_enough and self._cut:
                self._leave_out(self._cut)
            return lines if has_enough else None
        self.has_own_header = False
        first, _, others = lines.partition(b"\n")
        if not self._cut or self.seam.was_kept:
            if is_table(header + self._cut + first + b"\n"):
                return header + self._cut + lines
            if self._cut and is_table(header + self._cut + b"\n" + first + b"\n"):
                return header + self._cut + b"\n" + lines
        if not self._end and not (has_enough and others):  # it may be a title
            return None
        if not self.seam.was_truncated:  # another file, with a header of its own
            self.has_own_header = True
            return lines
        self._leave_out(self._cut + first)
        return header + others

    def _leave_out(self, line: bytes) -> None:
        text = quoted(line.decode(errors="replace"))
        print_warning(f"{self.name}: {text} is left out, as the rotation may have cut it")

    def _lines(self) -> bytes:
        """The whole ones that come within a short time."""
        data = bytearray(self._rest)
        most = len(data) + CHUNK_BYTES
        deadline = time.monotonic() + _GATHER_SECONDS
        self._is_idle = False
        while len(data) < most and time.monotonic() < deadline:
            chunk = next(self._chunks)
            if isinstance(chunk, Seam):
                self._end = chunk
                if data and not chunk.was_truncated and not data.endswith(b"\n"):  # its writer has closed it
                    data += b"\n"
                break
            data += chunk
            if self._log and chunk:
                self._bookmark = self._log.bookmark()
            elif self._log:
                self._is_idle = True
                time.sleep(_POLL_SECONDS)
        cut = data.rfind(b"\n") + 1
        self._rest = bytes(data[cut:])
        if len(self._rest) > MAX_LINE:
            raise TooLarge(f"has a line past the limit of {MAX_LINE:,} bytes", self.name)
        return bytes(data[:cut])


def header_of(content: Content, lines: int) -> bytes:
    with content.stream() as stream:
        return b"".join(stream.readline() for _ in range(lines))


def _starts_with_header(lines: bytes, header: bytes) -> bool:
    """The same again, or one with most of its names."""
    if not header.strip():
        return False
    old = header.splitlines()
    names = set(_WORD.findall(old[-1].lower()))
    new = io.BytesIO(lines)
    return any(
        line == old[-1] or 2 * len(names.intersection(_WORD.findall(line.lower()))) > len(names)
        for line in (new.readline().rstrip(b"\r\n") for _ in old)
    )


def _chunks_of_pipe(path: Path | None) -> Iterator[bytes | Seam]:
    with open(os.dup(sys.stdin.fileno()) if path is None else path, "rb", buffering=0) as pipe:
        while True:
            if not select.select([pipe], [], [], _POLL_SECONDS)[0]:
                yield b""
            elif data := pipe.read(CHUNK_BYTES):
                yield data
            else:
                break
    yield Seam(was_truncated=False, was_kept=False)
