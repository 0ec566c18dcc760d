"""How `push` knows which rows at the start of a file a sketch has already.

Each file is sent by a *producer* that is named after its first row, and a number, since several files may start alike.
With each batch the producer leaves a *mark* on the server, in the same commit: how many rows it has sent, and a digest
of them. A later file whose first so many rows have that digest goes on from there. Digests are of the numbers and ids
themselves, so they do not depend on the file's format or on how an option was spelled.

A file that is neither known nor a continuation may be an edited copy of one. So each push also leaves a sample of the
file's rows, under the name of the smallest, and a key made of the file's path.
"""

import copy
import hashlib
import itertools
import json
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
import xxhash

from sketch_core.naming.texts import Texts
from sketchd.cli.push.likeness import Overlap, RowSample
from sketchd.cli.push.memos import Memos, path_digest
from sketchd.client import RemoteSketch
from sketchd.client.wire import key_prefix
from sketchd.errors import Conflict
from sketchd.formats.unpacking.content import Content
from sketchd.model.batches import Batch

# A mark also keeps where so many earlier runs ended, for a file that is continued in two ways.
_KEPT_ENDS = 6
# Receipts are looked up so many at a time. One request is nearly always enough.
_PAGE = 64
_PIECES_PER_BATCH = 4
# A file's smallest rows, under which an earlier one's sample may stand. It is found after fiftyfold growth.
_SAMPLES_SOUGHT = 256
# A smaller share of common rows is usual among days of events.
_NOTED_SHARE = 0.25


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


@dataclass
class Plan:
    """What is to be sent of one file, which has been checked."""

    position: Position
    total: int
    open_line: tuple[int, str] | None
    """The size and digest of a file whose last line has no line break."""
    blank: Batch
    sample: list[int]
    path_key: str | None

    @property
    def is_done(self) -> bool:
        return self.position.skipped == self.total and self.position.is_recorded

    def record(self, sketch: RemoteSketch) -> None:
        name = _sample_name(min(self.sample)) if self.sample else f"sample:{self.position.producer}"
        Memos(sketch).write(name, json.dumps(self.sample), self.blank, self.path_key)


def _sample_name(row: int) -> str:
    return f"sample:{row:x}"


Family = dict[str, tuple[int | None, list[End]]]
"""Each producer's last sequence number, and its ends. One that is yet to send has no number."""


class Ledger:
    """What a sketch has, together with the files that have been checked and are yet to be sent."""

    def __init__(self, sketch: RemoteSketch | None, *, has_forgotten: bool = False) -> None:
        self.sketch = sketch
        self.has_forgotten = has_forgotten
        """Whether it has a shape, and has forgotten a name. A file with that name then reads as other indices."""
        self.planned_samples: dict[str, list[int]] = {}
        self._families: dict[str, Family] = {}

    def family(self, name: str) -> Family:
        if name not in self._families:
            self._families[name] = dict(self._stored(self.sketch, name)) if self.sketch else {}
        return self._families[name]

    def has_key(self, key: str | None) -> bool:
        return bool(key and self.sketch and self.sketch.receipts(keys=[key])["keys"])

    def samples_like(self, sample: RowSample) -> list[list[int]]:
        names = list(map(_sample_name, sample.hashes[:_SAMPLES_SOUGHT].tolist()))
        stored = Memos(self.sketch).read(names).values() if self.sketch else ()
        return [*map(json.loads, stored), *filter(None, map(self.planned_samples.get, names))]

    @staticmethod
    def _stored(sketch: RemoteSketch, family: str) -> Iterator[tuple[str, tuple[int, list[End]]]]:
        for start in itertools.count(0, _PAGE):
            page = sketch.receipts(producers=[f"{family}:{n}" for n in range(start, start + _PAGE)])["producers"]
            if not page:
                return
            for name, receipt in page.items():
                yield name, (receipt["sequence"], [End(*end) for end in json.loads(receipt["mark"])])


Novelty = Literal["unknown", "again", "rotated", "resumed", "piped"]
"""What is known of a file beforehand: nothing; that it is to count once more; that it is a log's next generation, or
one that an earlier run may have begun; or that it cannot come again."""


class FileSurvey:
    """Reads a file once, and finds how much of it the sketch has."""

    def __init__(self, ledger: Ledger, content: Content, is_text: bool) -> None:
        self._ledger = ledger
        self._content = content
        size, digest, last_byte = digest_of_start(content) if is_text else (0, "", b"\n")
        self._open_line = None if last_byte in b"\r\n" else (size, digest)
        self._path_key = None if content.name == "standard input" else f"path:{path_digest(content.name)}"
        self._prefix = Prefix()
        self._sample = RowSample()
        self._family = ""
        self._has_new_names = False
        self._producers: Family = {}
        self._wanted: list[int] = []
        """Descending."""
        self._digests: dict[int, str] = {}

    @property
    def total(self) -> int:
        return self._prefix.count

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        if not self._family:
            self._look_up(batch.part(0, 1))
            self._blank = copy.deepcopy(batch.part(0, 0))  # a view would keep the whole batch
        self._has_new_names |= bool(batch.new_labels.rows or batch.new_labels.columns)
        first = self.total
        while self._wanted and self._wanted[-1] <= first + len(batch):
            self._prefix.add(batch.part(self.total - first, self._wanted.pop() - first))
            self._digests[self.total] = self._prefix.digest()
        self._prefix.add(batch.part(self.total - first, len(batch)))
        self._sample.add(batch)

    def plan(self, options: dict[str, Any], novelty: Novelty) -> Plan:
        """`options` are the reading options as they were given, by which the first release knew a file."""
        unused = next(
            name for number in itertools.count() if (name := f"{self._family}:{number}") not in self._producers
        )
        if novelty == "piped":
            position = Position()
        elif novelty == "again":
            # An edited file gets a record of its own, so that it is known when it grows.
            is_edit = self._overlap(0).is_edit and not self._position(unused, options).skipped
            position = Position(unused) if is_edit else Position()
        else:
            position = Position(unused) if novelty == "rotated" else self._position(unused, options)
        if novelty == "unknown" and position.skipped < self.total:
            self._tell_of_edits(position)
        elif novelty == "resumed" and self._overlap(position.skipped).share >= _NOTED_SHARE:
            self._require_recognisable("has many rows of an earlier file")
        plan = Plan(position, self.total, self._open_line, self._blank, self._sample.stored(), self._path_key)
        if not plan.is_done:
            self._producers[position.producer] = None, [*position.ends, End(self.total, self._prefix.digest())]
            if plan.sample:
                self._ledger.planned_samples[_sample_name(min(plan.sample))] = plan.sample
        return plan

    def _position(self, unused: str, options: dict[str, Any]) -> Position:
        best = Position(unused)
        for name, (sequence, ends) in self._producers.items():
            for end in ends:
                is_whole = self._digests.get(end.rows) == end.digest
                if end.rows >= best.skipped and (is_whole or self._was_cut(end)):
                    if end is ends[-1] and sequence is not None:
                        best = Position(name, sequence, end.rows, ends)
                    else:
                        best = Position(unused, 0, end.rows)
                    best.has_cut_row = not is_whole
        if self._ledger.sketch is None or best.skipped == self.total:
            return best
        if self._ledger.has_key(key_of_whole(self._prefix.digest())):
            return Position(unused, skipped=self.total)
        released = min(_pushed_by_first_release(self._ledger.sketch, self._content, options), self.total)
        return Position(unused, skipped=released, is_recorded=False) if released > best.skipped else best

    def _overlap(self, skipped: int) -> Overlap:
        overlaps = [self._sample.overlap(earlier, skipped) for earlier in self._ledger.samples_like(self._sample)]
        return max(overlaps, key=lambda overlap: (overlap.is_edit, overlap.share), default=Overlap(0, False))

    def _tell_of_edits(self, position: Position) -> None:
        """Refuses a file that is surely an edit. One that may as well be new is taken, with a note."""
        name = self._content.name
        overlap = self._overlap(position.skipped)
        if overlap.is_edit:
            cause = (
                "is an edited copy of an earlier file, so most of its rows would count twice; nothing was added. "
                "Push only its new rows, from a file of their own; or delete the sketch and push all anew; "
                "or push this file alone with --again, which adds all its rows"
            )
            raise Conflict(cause, name)
        if overlap.share >= _NOTED_SHARE:
            sign = f"has about {overlap.share:.0%} of the rows of an earlier file"
        elif position.sequence or not position.is_recorded:
            return
        elif any(ends[-1].rows != position.skipped for _, ends in self._producers.values()):
            sign = "starts like an earlier file, and then differs"
        elif not position.skipped and self._ledger.has_key(self._path_key):
            sign = "was pushed before with other content"
        else:
            return
        self._require_recognisable(sign)
        rows = f"its rows after row {position.skipped:,}" if position.skipped else "all its rows"
        text = f"{name} {sign}; {rows} are taken for new. If it is an edited copy, the rows in both count twice"
        self._content.notes.say(f"edit of {name}", text)

    def _require_recognisable(self, sign: str) -> None:
        if self._ledger.has_forgotten and self._has_new_names:
            cause = (
                f"{sign}, and may be that file with an id that the sketch has since forgotten; nothing was added. "
                "Push only its new rows, from a file of their own; or push it with --again, which adds all its rows"
            )
            raise Conflict(cause, self._content.name)

    def _look_up(self, first_row: Batch) -> None:
        first = Prefix()
        first.add(first_row)
        self._family = f"file:{first.digest()}"
        self._producers = self._ledger.family(self._family)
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
