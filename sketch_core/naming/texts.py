"""Many strings in two arrays, so that a million of them cost no Python objects."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self, overload

import numpy as np

from sketch_core.errors import SketchError

# In UTF-8, each byte of a character but the first starts with the bits 10.
_CONTINUATION_MASK = 0xC0
_CONTINUATION = 0x80
# So many strings stay in the cache between the passes over them.
_PIECE = 2**13


class Texts(Sequence[str]):
    """String n is the UTF-8 bytes ``data[offsets[n] : offsets[n + 1]]``. The int64 offsets start at 0."""

    def __init__(self, data: np.ndarray, offsets: np.ndarray) -> None:
        self.data = data
        self.offsets = offsets

    @staticmethod
    def of(strings: Sequence[str]) -> "Texts":
        """Raises `TypeError` for an item that is no string, and `UnicodeError` for a lone surrogate."""
        if isinstance(strings, Texts):
            return strings
        if not len(strings):
            return NO_TEXTS
        if len(strings) > _PIECE:
            return Texts.joined([Texts.of(strings[at : at + _PIECE]) for at in range(0, len(strings), _PIECE)])
        # One join and one search are several times as fast as encoding each string.
        joined = "\0".join(strings).encode()
        ends = np.append(np.flatnonzero(np.frombuffer(joined, np.uint8) == 0), len(joined))
        if len(ends) == len(strings):
            offsets = np.append(0, ends - np.arange(len(ends)))
            return Texts(np.frombuffer(joined.replace(b"\0", b""), np.uint8), offsets)
        encoded = [string.encode() for string in strings]
        return Texts(np.frombuffer(b"".join(encoded), np.uint8), _offsets_of(np.array(list(map(len, encoded)))))

    @staticmethod
    def checked(data: np.ndarray, lengths: np.ndarray, place: str) -> "Texts":
        """From untrusted bytes, and the number of them in each string."""
        is_typed = data.dtype == np.uint8 and data.ndim == lengths.ndim == 1 and lengths.dtype.kind in "iu"
        if not is_typed or lengths.min(initial=0) < 0 or lengths.sum(dtype=np.float64) != len(data):
            raise SketchError("must be bytes, and lengths that add up to their number", place)
        texts = Texts(data, _offsets_of(lengths))
        if data.max(initial=0) < _CONTINUATION:
            return texts
        try:
            data.tobytes().decode()
        except UnicodeDecodeError:
            raise SketchError("must be UTF-8 text", place) from None
        if (data[texts.offsets[:-1][lengths > 0]] & _CONTINUATION_MASK == _CONTINUATION).any():
            raise SketchError("must be UTF-8 text, but a length ends inside a character", place)
        return texts

    @staticmethod
    def joined(parts: Sequence["Texts"]) -> "Texts":
        data = np.concatenate([np.empty(0, np.uint8), *(part.data for part in parts)])
        starts = itertools.accumulate((len(part.data) for part in parts), initial=0)
        offsets = (part.offsets[1:] + start for part, start in zip(parts, starts, strict=False))
        return Texts(data, np.concatenate([np.zeros(1, np.int64), *offsets]))

    @property
    def lengths(self) -> np.ndarray:
        """In bytes, and in the narrowest type that holds them."""
        lengths = np.diff(self.offsets)
        return lengths.astype(np.min_scalar_type(lengths.max(initial=0)))

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.offsets.nbytes

    def tolist(self) -> list[str]:
        encoded = self.data.tobytes()
        spans = itertools.pairwise(self.offsets.tolist())
        if encoded.isascii():
            text = encoded.decode()
            return [text[start:stop] for start, stop in spans]
        return [encoded[start:stop].decode() for start, stop in spans]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[str]:
        return iter(self.tolist())

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> Self: ...
    def __getitem__(self, at: int | slice) -> Any:
        chosen = range(len(self))[at]
        if isinstance(chosen, int):
            return self.data[self.offsets[chosen] : self.offsets[chosen + 1]].tobytes().decode()
        offsets = self.offsets[chosen.start : chosen.start + len(chosen) + 1]
        return Texts(self.data[offsets[0] : offsets[-1]], offsets - offsets[0])


def _offsets_of(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


NO_TEXTS = Texts(np.empty(0, np.uint8), np.zeros(1, np.int64))
