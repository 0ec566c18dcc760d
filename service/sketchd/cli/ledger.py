"""How `push` knows which rows at the start of a file a sketch has already.

Each file is sent by a *producer* that is named after its first row, and a number, since several files may start alike.
With each batch the producer leaves a *mark* on the server, in the same commit: how many rows it has sent, and a digest
of them. A later file whose first so many rows have that digest goes on from there. Digests are of the numbers and ids
themselves, so they do not depend on the file's format or on how an option was spelled.
"""

import hashlib
import itertools
import json
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import xxhash

from sketch_core.naming.texts import Texts
from sketchd.client import RemoteSketch
from sketchd.client.wire import key_prefix
from sketchd.formats.content import Content
from sketchd.model.batches import Batch

# A mark also keeps where so many earlier runs ended, for a file that is continued in two ways.
_KEPT_ENDS = 6
# Receipts are looked up so many at a time. One request is nearly always enough.
_PAGE = 64
_PIECES_PER_BATCH = 4


class Prefix:
    """A running digest of rows or updates, whatever their types and however they are cut into batches."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: defaultdict[str, xxhash.xxh3_128] = defaultdict(xxhash.xxh3_128)

    def add(self, batch: Batch) -> None:
        for name, array in _canonical(batch):
            if array.size:
                self._parts[name].update(np.ascontiguousarray(array).reshape(-1).data)
        self.count += len(batch)

    def digest(self) -> str:
        return xxhash.xxh3_128_hexdigest(repr(sorted((n, part.digest()) for n, part in self._parts.items())).encode())


def _canonical(batch: Batch) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in vars(batch).items():
        if isinstance(value, Texts):
            yield from ((f"{name}.text", value.data), (f"{name}.lengths", np.diff(value.offsets)))
        elif sp.issparse(value):
            yield "lengths", np.diff(value.indptr).astype(np.float64)
            yield from (("indices", value.indices.astype(np.float64)), ("data", value.data.astype(np.float64)))
        elif isinstance(value, np.ndarray):
            yield name, value.astype(np.float64, copy=False)


class End(NamedTuple):
    """Where a run got to."""

    rows: int
    digest: str
    open_line: tuple[int, str, str] | None = None
    """If the file's last line had no line break, and so may have been half written: the file's size, a digest of its
    bytes, and that of all rows but the last."""


@dataclass
class Position:
    """Where to go on, and as which producer."""

    producer: str = field(default_factory=lambda: uuid.uuid4().hex)
    sequence: int = 0
    skipped: int = 0
    ends: list[End] = field(default_factory=list)
    is_recorded: bool = True
    """False where only the first release's receipts know of the skipped rows."""
    has_cut_row: bool = False
    """Whether the last skipped row was pushed while it was half written."""

    def mark(self, end: End) -> str:
        return json.dumps([*self.ends[-_KEPT_ENDS:], end], separators=(",", ":"))


def key_of_whole(digest: str) -> str:
    """The last batch of a run has it, so that a file is still known when later runs have gone past its end."""
    return f"rows:{digest}"


class Survey:
    """Reads a file once, and finds how much of it the sketch has."""

    def __init__(self, sketch: RemoteSketch | None, content: Content) -> None:
        self._sketch = sketch
        self._content = content
        self._prefix = Prefix()
        self._family = ""
        self._producers: dict[str, tuple[int, list[End]]] = {}
        self._wanted: list[int] = []
        """Descending."""
        self._digests: dict[int, str] = {}

    @property
    def total(self) -> int:
        return self._prefix.count

    def add(self, batch: Batch) -> None:
        if len(batch) and not self._family:
            self._look_up(batch.part(0, 1))
        first = self.total
        while self._wanted and self._wanted[-1] <= first + len(batch):
            self._prefix.add(batch.part(self.total - first, self._wanted.pop() - first))
            self._digests[self.total] = self._prefix.digest()
        self._prefix.add(batch.part(self.total - first, len(batch)))

    def position(self, options: dict[str, Any]) -> Position:
        """`options` are the reading options as they were given, by which the first release knew a file."""
        unused = next(
            name for number in itertools.count() if (name := f"{self._family}:{number}") not in self._producers
        )
        best = Position(unused)
        for name, (sequence, ends) in self._producers.items():
            for end in ends:
                is_whole = self._digests.get(end.rows) == end.digest
                if end.rows >= best.skipped and (is_whole or self._was_cut(end)):
                    best = (
                        Position(name, sequence, end.rows, ends) if end is ends[-1] else Position(unused, 0, end.rows)
                    )
                    best.has_cut_row = not is_whole
        if self._sketch is None or best.skipped == self.total:
            return best
        if self._sketch.receipts(keys=[key_of_whole(self._prefix.digest())])["keys"]:
            return Position(unused, skipped=self.total)
        released = min(_pushed_by_first_release(self._sketch, self._content, options), self.total)
        return Position(unused, skipped=released, is_recorded=False) if released > best.skipped else best

    def _look_up(self, first_row: Batch) -> None:
        first = Prefix()
        first.add(first_row)
        self._family = f"file:{first.digest()}"
        for start in itertools.count(0, _PAGE) if self._sketch else ():
            assert self._sketch is not None
            page = self._sketch.receipts(producers=[f"{self._family}:{n}" for n in range(start, start + _PAGE)])
            if not page["producers"]:
                break
            for name, receipt in page["producers"].items():
                self._producers[name] = receipt["sequence"], [End(*end) for end in json.loads(receipt["mark"])]
        ends = [end for _, ends in self._producers.values() for end in ends]
        self._wanted = sorted({end.rows for end in ends} | {end.rows - 1 for end in ends if end.open_line})[::-1]

    def _was_cut(self, end: End) -> bool:
        if not end.open_line or end.rows > self.total:
            return False
        size, of_bytes, of_rows = end.open_line
        if self._digests.get(end.rows - 1) != of_rows:
            return False
        return digest_of_start(self._content, size)[:2] == (size, of_bytes)


def digest_of_start(content: Content, most: int | None = None) -> tuple[int, str, bytes]:
    """The size and a digest of so many first bytes, or of all; and the last of them."""
    hasher = xxhash.xxh3_64()
    size = 0
    last = b""
    with content.stream() as stream:
        while chunk := stream.read(2**20 if most is None else min(most - size, 2**20)):
            hasher.update(chunk)
            size += len(chunk)
            last = chunk[-1:]
    return size, hasher.hexdigest(), last


def _pushed_by_first_release(sketch: RemoteSketch, content: Content, options: dict[str, Any]) -> int:
    """Its keys came from a digest of the options and the bytes, and the numbers of the batch and of its piece."""
    with content.stream() as stream:
        identity = hashlib.sha256(repr(sorted(options.items())).encode())
        while chunk := stream.read(2**20):
            identity.update(chunk)
    count = 0
    for number in itertools.count():
        found = sum(_accepted(sketch, key_prefix(f"{identity.hexdigest()}:{number}")))
        if not found:
            break
        count += found
    return count


def _accepted(sketch: RemoteSketch, prefix: str) -> Iterable[int]:
    for start in itertools.count(0, _PIECES_PER_BATCH):
        found = sketch.receipts(keys=[f"{prefix}:{n}" for n in range(start, start + _PIECES_PER_BATCH)])["keys"]
        yield from (receipt["accepted"] for receipt in found.values())
        if len(found) < _PIECES_PER_BATCH:
            return
