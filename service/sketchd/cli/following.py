"""`push --follow`: a file that grows or a pipe that never ends, read in whole lines as they come."""

import io
import os
import select
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sketchd.cli.output import print_note
from sketchd.errors import InvalidInput, TooLarge
from sketchd.formats.content import HEAD_BYTES, Content, is_packed
from sketchd.formats.notes import Notes
from sketchd.formats.text import MAX_LINE

# A file gives no signal when it grows. This is well under the time for which lines are gathered.
_POLL_SECONDS = 0.2
# Lines are gathered for so long, so that a busy source makes few commits.
_GATHER_SECONDS = 0.5
_MOST_BYTES = 4 * 2**20
# A header and a row, which the readers need to tell the columns.
_LEAST_LINES = 2


class _Start(io.RawIOBase):
    """The first bytes of a file that is held open, and so stays the same file if it is renamed."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self._size = size
        self._at = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, min(len(buffer), self._size - self._at), self._at)
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


class Followed:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_stdin = str(path) == "-"
        if not self._is_stdin and (path.is_dir() or not path.exists()):
            raise InvalidInput("is not a regular file" if path.exists() else "no such file", str(path))
        self.is_file = not self._is_stdin and path.is_file()
        self._name = "standard input" if self._is_stdin else str(path)
        self._descriptor = os.dup(sys.stdin.fileno()) if self._is_stdin else os.open(path, os.O_RDONLY)
        self._rest = b""
        self._has_ended = False

    def start(self) -> Content | None:
        """Waits for the first lines. `None` if the file is replaced, or the pipe closed, with none."""
        first = b""
        for lines in self.later():
            first += lines
            if is_packed(first) or b"\0" in first[:HEAD_BYTES]:
                raise InvalidInput("can follow only plain text in UTF-8 or a one-byte encoding", "--follow")
            if first.count(b"\n") >= _LEAST_LINES:
                break
        if not first:
            return None
        if not self.is_file or self._has_ended:
            return Content.of_bytes(self._name, first, None, Notes(print_note))
        size = self._last_line_end()
        os.lseek(self._descriptor, size, os.SEEK_SET)
        self._rest = b""
        return Content(self._name, lambda: io.BufferedReader(_Start(self._descriptor, size)), notes=Notes(print_note))

    def later(self) -> Iterator[bytes]:
        """Until the pipe closes, or the file is replaced or cut short, as when a log is rotated."""
        while not self._has_ended:
            data = self._rest + self._gathered()
            cut = len(data) if self._has_ended and not self.is_file else data.rfind(b"\n") + 1
            self._rest = data[cut:]
            if len(self._rest) > MAX_LINE:
                raise TooLarge(f"has a line past the limit of {MAX_LINE:,} bytes", self._name)
            if cut:
                yield data[:cut]

    def close(self) -> None:
        os.close(self._descriptor)

    def _gathered(self) -> bytes:
        data = bytearray()
        deadline = time.monotonic() + _GATHER_SECONDS
        while len(data) < _MOST_BYTES and (left := deadline - time.monotonic()) > 0:
            if not select.select([self._descriptor], [], [], left)[0]:
                break
            is_over = not self.is_file or self._is_replaced()  # asked first, so that its last lines are still read
            if more := os.read(self._descriptor, _MOST_BYTES):
                data += more
            elif is_over:
                self._has_ended = True
                break
            else:
                time.sleep(_POLL_SECONDS)
        return bytes(data)

    def _is_replaced(self) -> bool:
        try:
            now = self._path.stat()
        except FileNotFoundError:
            return False
        is_same = os.path.samestat(now, os.fstat(self._descriptor))
        return now.st_size < os.lseek(self._descriptor, 0, os.SEEK_CUR) if is_same else now.st_size > 0

    def _last_line_end(self) -> int:
        end = os.fstat(self._descriptor).st_size
        for start in range(end - HEAD_BYTES, -HEAD_BYTES, -HEAD_BYTES):
            first = max(start, 0)
            if cut := os.pread(self._descriptor, start + HEAD_BYTES - first, first).rfind(b"\n") + 1:
                return first + cut
        return 0
