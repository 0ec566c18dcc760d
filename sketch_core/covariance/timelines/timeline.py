"""The segments that stand for the stream: one, or for a window a few that expire in turn.

A window of N rows is cut into about 2·log₂N segments. With the default method, one whose rows take less room than
their sketch keeps the rows, which then expire one by one. Any other, once a row of it has expired, is left out of the
answer and counted in the error bound instead. So no expired row ever shows, and the share of the window's rows that
are missing is at most one segment's.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sketch_core.covariance.algebra.scaled_rows import column_moments
from sketch_core.covariance.engines.methods import engine_type
from sketch_core.covariance.engines.readout import Readout
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.ingest.intake import piece_rows
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.snapshot import State, damaged

# Sparse rows are projected this many at a time, which bounds the dense products of a block.
_SPARSE_BLOCK_ROWS = 2**15
# The square of a larger norm is no float.
_LARGEST_NORM = 1e153


class Timeline:
    """Its segments cover the last rows without a gap, and only the oldest can hold an expired row."""

    def __init__(self, spec: CovarianceOptions) -> None:
        self._spec = spec
        self._rows = spec.window_rows
        self._span = -(-self._rows // spec.window_segments) if self._rows else math.inf
        self._raw_bytes = engine_type(spec).max_bytes(spec) if spec.window and spec.method == "auto" else 0
        """The most that a segment's own rows may take."""
        self.segments: list[Segment | GivenRows] = [] if spec.window else [Segment(spec)]
        """Oldest first. Only the last is ever changed in place."""

    def copy(self) -> "Timeline":
        twin = copy.copy(self)
        twin.segments = list(self.segments)
        if self.segments and isinstance(last := self.segments[-1], Segment):
            twin.segments[-1] = last.copy()
        return twin

    def add(self, piece: GivenRows) -> None:
        start = max(piece.count - self._rows, 0) if self._rows else 0
        while start < piece.count:
            has_room = self.segments and self.segments[-1].count < self._span
            last = self.segments.pop() if has_room else None
            stop = int(min(start + self._span - (last.count if last else 0), piece.count))
            self.segments.append(self._extended(last, piece.part(start, stop)))
            start = stop
        self._expire()

    def absorb(self, later: "Timeline") -> None:
        for segment in later.segments:
            if isinstance(segment, GivenRows):
                self.add(segment)
                continue
            has_room = self.segments and self.segments[-1].count + segment.count <= self._span
            last = self._sketched(self.segments.pop() if has_room else None)
            last.absorb(segment)
            self.segments.append(last)
        self._expire()

    def dated(self, time: float) -> "Timeline":
        """The same rows, as if all had this time. It serves only to be absorbed."""
        twin = copy.copy(self)
        twin.segments = [segment.dated(time) for segment in self.segments if segment.count]
        return twin

    @property
    def count(self) -> int:
        """Of the rows that it holds."""
        return sum(segment.count for segment in self.segments)

    def read(self) -> Readout:
        whole = self.whole()
        readout = whole.read()
        oldest = self._partly_expired()
        if not (isinstance(oldest, Segment) and self._rows):
            return readout
        return dataclasses.replace(readout, missing=most_added(oldest, readout), growth=self._rows / whole.count)

    def whole(self) -> Segment:
        """The segments that have no expired row, as one."""
        oldest = self._partly_expired()
        live = [segment for segment in self.segments if segment is not oldest]
        first, *rest = [segment for segment in live if isinstance(segment, Segment)] or [Segment(self._spec)]
        whole = first.copy()
        if len(live) > 1:
            whole.engine.make_room()
        for segment in rest:
            whole.absorb(segment)
        for piece in self._gathered([segment for segment in live if isinstance(segment, GivenRows)]):
            _add_in_blocks(whole, piece)
        return whole

    def mean(self, pending: Sequence[Segment | GivenRows]) -> tuple[np.ndarray, float]:
        """Of its rows and these, and the weight behind it."""
        mean = np.zeros(self._spec.dim)
        total = 0.0
        for part in (*self.segments, *pending):
            if isinstance(part, Segment):
                own, weight = (part.mean.high, part.weight) if part.mean else (part.average, part.averaged)
            elif weight := float(part.all_weights().sum()):
                pivot = part.rows[0].astype(np.float64) if isinstance(part.rows, np.ndarray) else None
                own = column_moments(part.rows, part.weights, pivot)[0] + (0 if pivot is None else pivot)
            if weight:
                total += weight
                mean += weight / total * (own - mean)
        return mean, total

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segment in self.segments)

    def state(self) -> State:
        state = State({"segments": len(self.segments)})
        for number, segment in enumerate(self.segments):
            state.put(str(number), segment.state())
        return state

    def restore(self, state: State) -> None:
        count = state.integer("segments", 0 if self._rows else 1, self._spec.max_segments)
        self.segments = [self._restored(state.part(str(number))) for number in range(count)]
        if self._rows and self.segments:
            too_long = max(segment.count for segment in self.segments) > self._span
            expired = self.count - self._rows
            if too_long or expired >= (self.segments[0].count if isinstance(self.segments[0], Segment) else 1):
                raise damaged("the segments do not fit the window")

    def _restored(self, state: State) -> Segment | GivenRows:
        if state.fields:
            segment = Segment(self._spec)
            segment.restore(state)
            return segment
        piece = GivenRows.restore(state, self._spec.dim, self._spec.is_timed)
        if not piece.count or piece.nbytes > self._raw_bytes:
            raise damaged("a segment has more rows than the spec allows, or none")
        return piece

    def _partly_expired(self) -> Segment | GivenRows | None:
        return self.segments[0] if self._rows and self.count > self._rows else None

    def _extended(self, last: Segment | GivenRows | None, piece: GivenRows) -> Segment | GivenRows:
        if self._raw_bytes and not isinstance(last, Segment) and piece.nbytes <= self._raw_bytes:
            piece = GivenRows.joined([last, piece] if last else [piece])
            if piece.nbytes <= self._raw_bytes:
                return piece
            last = None
        segment = self._sketched(last)
        _add_in_blocks(segment, piece)
        return segment

    def _sketched(self, last: Segment | GivenRows | None) -> Segment:
        if isinstance(last, Segment):
            return last
        segment = Segment(self._spec)
        segment.engine.draws = max((s.engine.draws for s in self.segments if isinstance(s, Segment)), default=0)
        if last:
            _add_in_blocks(segment, last)
        return segment

    def _gathered(self, pieces: list[GivenRows]) -> Iterator[GivenRows]:
        """The same rows in few, tall pieces, which lose less to the sketch. Their order does not matter in a window."""
        for is_dense in (True, False):
            alike = [piece for piece in pieces if piece.is_dense == is_dense]
            tallest = self._span if self._rows else max((piece.count for piece in alike), default=1)
            step = max(int((piece_rows(self._spec) if is_dense else _SPARSE_BLOCK_ROWS) // tallest), 1)
            yield from (GivenRows.joined(alike[start : start + step]) for start in range(0, len(alike), step))

    def _expire(self) -> None:
        while self._rows and (expired := self.count - self._rows) > 0:
            oldest = self.segments[0]
            if expired >= oldest.count:
                del self.segments[0]
            elif isinstance(oldest, GivenRows):
                self.segments[0] = oldest.part(expired, oldest.count)
            else:
                break


def _add_in_blocks(segment: Segment, piece: GivenRows) -> None:
    blocks = 1 if piece.is_dense else -(-piece.count // _SPARSE_BLOCK_ROWS)
    for number in range(blocks):
        segment.add(piece.part(piece.count * number // blocks, piece.count * (number + 1) // blocks))


def most_added(oldest: Segment, others: Readout) -> float:
    """The live rows of `oldest` add no more than all of its rows would, taken about the mean of the others.

    That may dwarf the window's own rows, so it is in the data's units.
    """
    gap = np.zeros(len(oldest.norms))
    if oldest.mean:
        gap = math.sqrt(oldest.weight) * (oldest.mean.high - (0 if others.mean is None else others.mean))
    with np.errstate(over="ignore"):
        if others.scale is not None and np.linalg.norm(np.hypot(oldest.norms, gap) / others.scale) > _LARGEST_NORM:
            return math.inf
    old = oldest.read(others.scale)
    reading = old.reading()
    added = old.in_data_units(reading.held.top + reading.deficit + old.rounding * old.energy)
    if others.mean is None:
        return added
    gap = gap if others.scale is None else gap / others.scale
    return added + float(gap @ gap)
