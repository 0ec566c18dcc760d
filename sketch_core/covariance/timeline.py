"""The segments that stand for the stream: one, or for a window a few that expire in turn.

A window of N rows is cut into about 2·log₂N segments. The oldest, once any of its rows has expired, is left out of
the answer and counted in the error bound instead. So no expired row ever shows, and the share of the window's rows
that are missing is at most one segment's.
"""

import copy
import dataclasses
import math

import numpy as np

from sketch_core.covariance.intake import Piece
from sketch_core.covariance.segment import Segment
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.summary import Summary
from sketch_core.snapshot import State, damaged

# Sparse rows are projected this many at a time, which bounds the dense products of a block.
_SPARSE_BLOCK_ROWS = 2**15
# The square of a larger norm is no float.
_LARGEST_NORM = 1e153


class Timeline:
    def __init__(self, spec: CovarianceSpec) -> None:
        self._spec = spec
        self._span = spec.window and -(-spec.window // spec.window_segments)
        self.segments = [Segment(spec)]
        """Oldest first. Only the last ever changes."""

    def copy(self) -> "Timeline":
        twin = copy.copy(self)
        twin.segments = [*self.segments[:-1], self.segments[-1].copy()]
        return twin

    def add(self, piece: Piece) -> None:
        blocks = 1 if isinstance(piece.rows, np.ndarray) else -(-len(piece) // _SPARSE_BLOCK_ROWS)
        most = -(-len(piece) // blocks)
        start = max(len(piece) - self._spec.window, 0) if self._spec.window else 0
        while start < len(piece):
            if self._span and self.segments[-1].count >= self._span:
                self._open_segment()
            stop = start + (min(most, self._span - self.segments[-1].count) if self._span else most)
            self.segments[-1].add(piece.part(start, stop))
            start = stop
        self._expire()

    def absorb(self, later: "Timeline") -> None:
        for segment in later.segments:
            if self._span and self.segments[-1].count + segment.count > self._span:
                self._open_segment()
            self.segments[-1].absorb(segment)
        self._expire()

    def read(self) -> Summary:
        straddling = bool(self._spec.window and self._count() > self._spec.window)
        first, *rest = self.segments[straddling:]
        whole = first.copy()
        if rest:
            whole.engine.make_room()
        for segment in rest:
            whole.absorb(segment)
        summary = whole.read()
        if not (straddling and self._spec.window):
            return summary
        missing = _most_added(self.segments[0], summary)
        return dataclasses.replace(summary, missing=missing, growth=self._spec.window / whole.count)

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segment in self.segments)

    def state(self) -> State:
        state = State({"segments": len(self.segments)})
        for number, segment in enumerate(self.segments):
            state.put(str(number), segment.state())
        return state

    def restore(self, state: State) -> None:
        self.segments = [Segment(self._spec) for _ in range(state.integer("segments", 1, self._spec.max_segments))]
        for number, segment in enumerate(self.segments):
            segment.restore(state.part(str(number)))
        if self._span and self._spec.window:
            too_long = max(segment.count for segment in self.segments) > self._span
            if too_long or self._count() - self.segments[0].count >= self._spec.window:
                raise damaged("the segments do not fit the window")

    def _count(self) -> int:
        return sum(segment.count for segment in self.segments)

    def _open_segment(self) -> None:
        draws = self.segments[-1].engine.draws
        self.segments.append(Segment(self._spec))
        self.segments[-1].engine.draws = draws

    def _expire(self) -> None:
        while self._spec.window and self._count() - self.segments[0].count >= self._spec.window:
            del self.segments[0]


def _most_added(oldest: Segment, others: Summary) -> float:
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
