"""A file's bytes, wherever they lie and however they are compressed."""

import bz2
import gzip
import io
import lzma
import mmap
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any, BinaryIO

from sketch_core.errors import SketchError
from sketch_core.snapshot import Buffer
from sketchd.errors import InvalidInput, Malformed, TooLarge
from sketchd.formats.notes import Notes

# Enough to tell the format and the encoding, also where a line has thousands of numbers.
HEAD_BYTES = 2**17
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")


def _open_zstd(raw: BinaryIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(raw, "r"), "zstd")


_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
# A bz2 stream starts with a block, or with its end if it is empty; zstd may start with a frame to skip.
_DECOMPRESSORS |= {b"BZh%d" % level + mark: bz2.open for level in range(1, 10) for mark in (b"1AY&SY", b"\x17rE8P\x90")}
_DECOMPRESSORS |= dict.fromkeys((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _open_zstd)


def is_packed(head: bytes) -> bool:
    """Whether a file that starts so is compressed, or of a format that compresses its parts."""
    return head.startswith((*_DECOMPRESSORS, b"PK", b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"))


def release_pages(mapped: mmap.mmap) -> None:
    """Mapped pages that were read would otherwise count as this process's memory until the end."""
    if hasattr(mmap, "MADV_DONTNEED"):  # not on Windows
        mapped.madvise(mmap.MADV_DONTNEED)


class _Unpacking(io.RawIOBase):
    def __init__(self, stream: Any, limit: int | None, name: str) -> None:
        self._stream = stream
        self._limit = limit
        self._name = name
        self._size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._stream.readinto(buffer)
        except (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise Malformed(f"does not decompress: {error}", self._name) from None
        self._size += count
        if self._limit is not None and self._size > self._limit:
            raise TooLarge(f"decompresses to more than the limit of {self._limit:,} bytes", self._name)
        return count


def unpacking(stream: Any, limit: int | None, name: str) -> BinaryIO:
    """A decompressor's stream, cut off at the limit, and with its faults as the readers' own."""
    return io.BufferedReader(_Unpacking(stream, limit, name), 2**18)


class Content:
    """Can be read from the start any number of times."""

    def __init__(
        self,
        name: str,
        open_raw: Callable[[], AbstractContextManager[BinaryIO]],
        limit: int | None = None,
        notes: Notes | None = None,
    ) -> None:
        self.name = name
        self.open_raw = open_raw
        self.limit = limit
        self.notes = Notes() if notes is None else notes
        self.later: Iterator[bytes] | None = None
        """For a file that is followed: whole lines that come after the rest, which can be read only once."""
        self._mapped: list[mmap.mmap] = []
        with open_raw() as raw:
            magic = raw.read(10)
        self._decompress = next((opener for mark, opener in _DECOMPRESSORS.items() if magic.startswith(mark)), None)

    @classmethod
    def of_bytes(cls, name: str, data: Buffer, limit: int | None, notes: Notes | None = None) -> "Content":
        held = bytes(data)
        return cls(name, lambda: io.BytesIO(held), limit, notes)

    @classmethod
    def of_path(cls, path: Path, notes: Notes | None = None) -> "Content":
        """`-` is standard input. A pipe can be read only once, so it is copied to a temporary file."""
        if path.is_file():
            return cls(str(path), lambda: path.open("rb"), notes=notes)
        if str(path) != "-" and (path.is_dir() or not path.exists()):
            raise InvalidInput("is not a regular file" if path.exists() else "no such file", str(path))
        copy = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it lives as long as the content)
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe:
            shutil.copyfileobj(pipe, copy, 2**20)
        copy.flush()
        return cls("standard input" if str(path) == "-" else str(path), lambda: Path(copy.name).open("rb"), notes=notes)

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        with self.open_raw() as raw:
            if self._decompress is None:
                yield raw
            else:
                yield unpacking(self._decompress(raw), self.limit, self.name)

    @contextmanager
    def seekable(self) -> Iterator[BinaryIO]:
        with self.stream() as stream:
            if stream.seekable():
                yield stream
                return
            with tempfile.TemporaryFile() as plain:
                shutil.copyfileobj(stream, plain, 2**20)
                plain.seek(0)
                yield plain

    @cached_property
    def head(self) -> bytes:
        with self.stream() as stream:
            return stream.read(HEAD_BYTES)

    def buffer(self) -> memoryview:
        """All of it, mapped where it is a file."""
        with self.seekable() as stream:
            if isinstance(stream, io.BytesIO):
                return memoryview(stream.getvalue())
            return self._map(stream)

    def spill(self, part: IO[bytes]) -> memoryview:
        """A part that was packed, mapped from a temporary file."""
        with tempfile.TemporaryFile() as plain:
            shutil.copyfileobj(part, plain, 2**20)
            plain.flush()
            return self._map(plain)

    def release_pages(self) -> None:
        for mapped in self._mapped:
            release_pages(mapped)

    def _map(self, file: IO[bytes]) -> memoryview:
        self._mapped.append(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return memoryview(self._mapped[-1])

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        """Put the file's name before the place of a fault."""
        try:
            yield
        except (SketchError, InvalidInput) as error:
            kind = type(error) if isinstance(error, InvalidInput) else InvalidInput
            raise kind(error.cause, f"{self.name}, {error.place}" if error.place else self.name) from None
