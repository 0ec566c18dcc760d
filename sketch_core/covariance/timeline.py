"""The segments that stand for the stream: one, or for a window a few that expire in turn.

A window of N rows is cut into about 2·log₂N segments. The oldest, once any of its rows has expired, is left out of
the answer and counted in the error bound instead. So no expired row ever shows, and the share of the window's rows
that are missing is at most one segment's.
"""

import copy

from sketch_core.covariance.segment import Segment, Summary
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.snapshot import State, damaged
from sketch_core.validation import Rows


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

    def add(self, rows: Rows, energy: float | None = None) -> None:
        if not (self._span and self._spec.window):
            self.segments[0].add(rows, energy)
            return
        start = max(rows.shape[0] - self._spec.window, 0)
        while start < rows.shape[0]:
            if self.segments[-1].count >= self._span:
                self._open_segment()
            stop = start + self._span - self.segments[-1].count
            self.segments[-1].add(rows[start:stop])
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
        for segment in rest:
            whole.absorb(segment)
        summary = whole.read()
        return self._allowing_for(self.segments[0], summary) if straddling else summary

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

    @staticmethod
    def _allowing_for(oldest: Segment, summary: Summary) -> Summary:
        """The live rows of `oldest` add no more than all of its rows would, taken about the mean of the others."""
        old = oldest.read()
        missing = old.in_data_units(old.spectrum.top + old.deficit)
        if old.mean is not None and summary.mean is not None:
            missing += old.weight * float(((old.mean - summary.mean) ** 2).sum())
        # It may dwarf the window's own rows, so it is kept in the data's units.
        return summary._replace(missing=missing)
