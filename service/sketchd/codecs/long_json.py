"""A large JSON body in memory that goes with its numbers.

Parsed whole, a short row such as [1,2] takes over a hundred bytes. Here each long list is cut at its own commas, and
each piece becomes an array before the next is parsed.
"""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any

import numpy as np
import orjson
import scipy.sparse as sp

from sketch_core.naming.texts import Texts

# So much takes a few milliseconds to parse, and a few megabytes as Python objects.
PIECE_BYTES = 2**18
# No body has objects with more members, nor long lists further down.
_MOST_MEMBERS = 64
_MOST_DEPTH = 2
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")] = 1
_STEPS[list(b"]}")] = -1
_QUOTE, _COMMA = ord('"'), ord(",")

Compact = Callable[[list[Any]], Any]
"""From a piece of a list to an array, a sparse matrix or `Texts`; or the list as it is."""


def read_long_json(data: bytes, compact: Compact) -> Any:
    """Raises `ValueError` for all that is not plainly right. The usual parser then says what is wrong, and where."""
    return _Reader(data, compact).value(3 if data.startswith(b"\xef\xbb\xbf") else 0, len(data), _MOST_DEPTH)


class _Reader:
    def __init__(self, data: bytes, compact: Compact) -> None:
        self._data = data
        self._compact = compact
        # With escapes blanked out, every quote opens or closes a string.
        self._codes = np.frombuffer(data.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)

    def value(self, start: int, stop: int, depth: int) -> Any:
        if stop - start <= PIECE_BYTES:
            return orjson.loads(self._data[start:stop])
        start += PIECE_BYTES - len(self._data[start : start + PIECE_BYTES].lstrip(b" \t\r\n"))
        stop -= PIECE_BYTES - len(self._data[stop - PIECE_BYTES : stop].rstrip(b" \t\r\n"))
        brackets = self._data[start : start + 1] + self._data[stop - 1 : stop]
        if brackets == b"[]":
            return self._list(start, stop)
        if brackets == b"{}" and depth:
            return self._object(start, stop, depth)
        raise ValueError("neither a list nor an object")

    def _object(self, start: int, stop: int, depth: int) -> dict[str, Any]:
        cuts = [start]
        for commas in self._commas(start + 1, stop - 1):
            cuts += commas[: _MOST_MEMBERS + 1].tolist()
            if len(cuts) > _MOST_MEMBERS:
                raise ValueError("too many members")
        members = {}
        for before, end in pairwise([*cuts, stop - 1]):
            colon = self._data.index(b":", before, end)
            if not isinstance(name := orjson.loads(self._data[before + 1 : colon]), str):
                raise ValueError("a key is no string")
            members[name] = self.value(colon + 1, end, depth - 1)
        return members

    def _list(self, start: int, stop: int) -> Any:
        cuts = [start, *(int(commas[-1]) for commas in self._commas(start + 1, stop - 1) if len(commas)), stop - 1]
        parts = []
        for before, end in pairwise(cuts):
            if not (items := orjson.loads(b"[" + self._data[before + 1 : end] + b"]")):
                raise ValueError("an item is missing")
            parts.append(self._compact(items))
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate(parts)
        if all(isinstance(part, Texts) for part in parts):
            return Texts.joined(parts)
        if all(map(sp.issparse, parts)):
            return sp.vstack(parts, "csr")
        if any(map(sp.issparse, parts)):
            raise ValueError("only some rows are sparse")
        return list(chain.from_iterable(part if isinstance(part, list) else part.tolist() for part in parts))

    def _commas(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """For each piece of these bytes, where it has commas outside any string, list or object."""
        depth = 0
        in_string = False
        for at in range(start, stop, PIECE_BYTES):
            codes = self._codes[at : min(at + PIECE_BYTES, stop)]
            is_quoted = np.logical_xor.accumulate(codes == _QUOTE) ^ in_string
            depths = depth + np.cumsum(_STEPS[codes] * ~is_quoted, dtype=np.int32)
            yield at + np.flatnonzero((codes == _COMMA) & (depths == 0) & ~is_quoted)
            depth = int(depths[-1])
            in_string = bool(is_quoted[-1])
