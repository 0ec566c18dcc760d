"""A log's bytes, each once and in order, through its rotations.

A *generation* is what the log's name stands for between two rotations. It is known by its first bytes, since logrotate
renames, copies and compresses it. A size says little: a file that was truncated may have grown past the old one by the
next look. So after each read the bytes that were read before must still be there. If they are not, the rest of the
generation is taken from its rotated copy, and so are whole generations that came and went between two looks.
"""

import contextlib
import glob
import hashlib
import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sketchd.cli.results.output import print_warning
from sketchd.errors import InvalidInput
from sketchd.formats.unpacking.content import PACKED_SUFFIXES, Content

CHUNK_BYTES = 4 * 2**20
# So many bytes at each end of what has been read tell one generation from another, and cost little at each look.
_WITNESS_BYTES = 2**14
# Older generations are no longer written to.
_REMEMBERED = 8


class Seam(NamedTuple):
    """The end of a generation."""

    was_truncated: bool
    """Then it may end inside a line."""
    was_kept: bool
    """Whether it was rotated, and not overwritten."""


class Bookmark(NamedTuple):
    """Names a generation for a later run."""

    head_size: int
    head_digest: str
    modified: int

    def is_of(self, head: bytes) -> bool:
        return _digest(head[: self.head_size]) == self.head_digest


class _Copy(NamedTuple):
    modified: int
    path: Path
    head: bytes

    @property
    def stamp(self) -> tuple[int, str]:
        """It outlasts renaming and compression."""
        return self.modified, _digest(self.head)


@dataclass
class _Generation:
    head: bytes = b""
    tail: bytes = b""
    size: int = 0
    """Of what has been read, without any hole at the start."""
    modified: int = 0

    def take(self, data: bytes) -> bytes:
        self.head += data[: _WITNESS_BYTES - len(self.head)]
        self.tail = (self.tail + data[-_WITNESS_BYTES:])[-_WITNESS_BYTES:]
        self.size += len(data)
        return data

    def agrees_with(self, head: bytes) -> bool:
        """A copy can be shorter than what has been read: the writer goes on until the truncation."""
        return head.startswith(self.head) or self.head.startswith(head)


class Log:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = os.open(path, os.O_RDONLY)
        self._hole = 0
        self._current = _Generation()
        self._renamed: deque[_Generation] = deque(maxlen=_REMEMBERED)
        """Those that a writer may still have open."""
        self._seen: set[tuple[int, str]] = set()
        self._backlog: list[_Copy] = []

    def bookmark(self) -> Bookmark:
        return Bookmark(len(self._current.head), _digest(self._current.head), self._current.modified)

    def go_back(self, bookmark: Bookmark | None) -> bool:
        """Start at that generation, or else at the first after it. Says whether it was found."""
        head = self._live_head()
        copies = [copy for copy in self._copies() if not head.startswith(copy.head)]
        is_found = bookmark is not None and bookmark.is_of(head)
        if bookmark and not is_found:
            own = [c for c in self._copies(anywhere=True) if bookmark.is_of(c.head)][-1:]
            since = own[0].modified if own else bookmark.modified
            self._backlog = own + [copy for copy in copies if copy.modified > since]
            if not (is_found := bool(own)):
                self._warn_of_loss()
        for copy in copies + self._backlog:
            self._see(copy)
        for copy in () if self._backlog else copies[-1:]:
            if copy.path.suffix not in PACKED_SUFFIXES:
                self._renamed.append(_Generation(copy.head, size=copy.path.stat().st_size))
        return is_found

    def chunks(self) -> Iterator[bytes | Seam]:
        """For ever. A chunk is empty when there is nothing new."""
        for copy in self._backlog:
            yield from self._whole(copy)
        while True:
            is_replaced = self._is_replaced()  # asked first, so that its last lines are still read
            if not self._current.size:
                yield from self._missed()
                self._live_head()
                self._current.modified = os.fstat(self._descriptor).st_mtime_ns
            data = os.pread(self._descriptor, CHUNK_BYTES, self._hole + self._current.size)
            if not self._current.size and data.startswith(b"\0"):  # the hole has only just come
                continue
            if not self._is_intact():
                if own := self._own_copy():
                    yield from self._rest_of(own)
                else:
                    self._warn_of_loss()
                yield self._end(Seam(was_truncated=True, was_kept=bool(own)))
            elif data or not is_replaced:
                yield self._current.take(data)
            else:
                if self._current.size:
                    was_kept = bool(self._own_copy() or os.fstat(self._descriptor).st_nlink)
                    yield self._end(Seam(was_truncated=False, was_kept=was_kept))
                self._reopen()

    def close(self) -> None:
        os.close(self._descriptor)

    def _reopen(self) -> None:
        with contextlib.suppress(FileNotFoundError):  # it is being rotated again
            old, self._descriptor = self._descriptor, os.open(self._path, os.O_RDONLY)
            os.close(old)

    def _end(self, seam: Seam) -> Seam:
        if not seam.was_truncated:
            self._renamed.append(self._current)
        self._current = _Generation()
        return seam

    def _see(self, copy: _Copy) -> None:
        whole_seconds = copy.modified - copy.modified % 10**9  # all that some compressors keep
        self._seen |= {copy.stamp, copy._replace(modified=whole_seconds).stamp}

    def _warn_of_loss(self) -> None:
        print_warning(f"{self._path} has begun anew, and no rotated copy was found; any rows not yet read are missed")

    def _live_head(self) -> bytes:
        """Also finds the end of the zeros that a writer which does not append leaves after a truncation."""
        self._hole = 0
        with contextlib.suppress(OSError, AttributeError):  # it has no data, or the system cannot skip a hole
            self._hole = os.lseek(self._descriptor, 0, os.SEEK_DATA)
        while data := os.pread(self._descriptor, _WITNESS_BYTES, self._hole):
            if not (zeros := len(data) - len(data.lstrip(b"\0"))):
                break
            self._hole += zeros
        return data

    def _is_intact(self) -> bool:
        current = self._current
        ends = (current.head, self._hole), (current.tail, self._hole + current.size - len(current.tail))
        return all(os.pread(self._descriptor, len(known), at) == known for known, at in ends)

    def _is_replaced(self) -> bool:
        """Until the new file has bytes, the writer may still have the old one open."""
        try:
            now = self._path.stat()
        except FileNotFoundError:
            return False
        return now.st_size > 0 and not os.path.samestat(now, os.fstat(self._descriptor))

    def _own_copy(self) -> _Copy | None:
        copies = [copy for copy in self._new_copies(anywhere=True) if self._current.agrees_with(copy.head)]
        copy = min(copies, key=lambda copy: not self._is_numbered(copy.path), default=None)
        if copy:
            self._see(copy)
        return copy

    def _missed(self) -> Iterator[bytes | Seam]:
        """Rotated generations of which nothing has been read, and what was written late to others."""
        while copies := self._new_copies():
            copy = copies[0]
            if self._live_head().startswith(copy.head):  # the truncation is yet to come
                return
            self._see(copy)
            earlier = (past for past in reversed(self._renamed) if copy.head.startswith(past.head))
            self._current = next(earlier, _Generation())
            yield from self._whole(copy)

    def _whole(self, copy: _Copy) -> Iterator[bytes | Seam]:
        before = self._current.size
        self._current.modified = copy.modified
        yield from self._rest_of(copy)
        seam = Seam(was_truncated=True, was_kept=True)
        has_grown = self._current.size > before
        self._renamed.append(self._current)
        self._end(seam)
        if has_grown:
            yield seam

    def _rest_of(self, copy: _Copy) -> Iterator[bytes]:
        """By now it may have been compressed, or have moved on to the next number."""
        for _ in range(3):
            with contextlib.suppress(FileNotFoundError):
                if _head_of(copy.path).startswith(copy.head):
                    yield from map(self._current.take, _chunks_of(copy.path, self._current.size))
                    return
            copy = next((c for c in self._copies(anywhere=True) if c.head.startswith(copy.head)), copy)
        self._warn_of_loss()

    def _new_copies(self, *, anywhere: bool = False) -> list[_Copy]:
        return [copy for copy in self._copies(anywhere=anywhere) if copy.stamp not in self._seen]

    def _copies(self, *, anywhere: bool = False) -> list[_Copy]:
        """Oldest first. Only a file that is known by its bytes may have any like name, or lie in a folder below."""
        folder = self._path.parent
        pattern = f"{glob.escape(self._path.stem)}*"
        for _ in range(3):
            paths = {*folder.glob(pattern), *(folder.glob(f"*/{pattern}") if anywhere else ())} - {self._path}
            # While both are there, the compressed one is half written.
            paths -= {path for path in paths if path.suffix in PACKED_SUFFIXES and path.with_suffix("") in paths}
            with contextlib.suppress(FileNotFoundError):  # they are being rotated
                files = [path for path in paths if (anywhere or self._is_numbered(path)) and not path.is_dir()]
                copies = (_Copy(path.stat().st_mtime_ns, path, _head_of(path)) for path in files)
                return sorted(copy for copy in copies if copy.head)
        return []

    def _is_numbered(self, path: Path) -> bool:
        """As in log.csv.1, log.csv-20260301.gz and log.1.csv."""
        stem, suffix = re.escape(self._path.stem), re.escape(self._path.suffix)
        name = path.stem if path.suffix in PACKED_SUFFIXES else path.name
        return bool(re.fullmatch(rf"{stem}({suffix}[-._]\d[-\d._T]*|\.\d+{suffix})", name))


def _chunks_of(path: Path, start: int = 0, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    """`start` counts from the end of any hole."""
    is_in_hole = True
    with Content(str(path), lambda: path.open("rb")).stream() as stream:
        while data := stream.read(size):
            data = data.lstrip(b"\0") if is_in_hole else data
            is_in_hole = not data
            if data[start:]:
                yield data[start:]
            start = max(start - len(data), 0)


def _head_of(path: Path) -> bytes:
    """Empty for a file that cannot be read."""
    head = b""
    with contextlib.suppress(InvalidInput, PermissionError):
        for data in _chunks_of(path, size=_WITNESS_BYTES):
            if len(head := head + data) >= _WITNESS_BYTES:
                break
    return head[:_WITNESS_BYTES]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
