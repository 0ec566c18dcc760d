"""A timeline, and the buffer in which small batches wait for it."""

import copy
from collections.abc import Callable

from sketch_core.covariance.ingest import intake
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.ingest.row_buffer import RowBuffer
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.covariance.timelines.time_window import TimeWindow
from sketch_core.covariance.timelines.timeline import Timeline
from sketch_core.snapshot import State, damaged


class Track:
    """Its timeline is replaced and never changed in place, so copies and answers can share it."""

    def __init__(self, spec: CovarianceOptions) -> None:
        self._spec = spec
        self.timeline = TimeWindow(spec) if spec.window_seconds else Timeline(spec)
        self.pending = RowBuffer(spec.dim, spec.buffer_bytes, spec.is_timed)

    def copy(self) -> "Track":
        twin = copy.copy(self)
        twin.pending = self.pending.copy()
        return twin

    def add(self, piece: GivenRows) -> None:
        if piece.count and not self.pending.offer(piece):
            self.hold(self.flushed(piece))

    def hold(self, timeline: Timeline) -> None:
        """In place of all that it has."""
        self.timeline = timeline
        self.pending.clear()

    def flush(self) -> None:
        self.hold(self.flushed())

    def shrink(self) -> None:
        """Give back the buffer's room."""
        self.flush()
        self.pending = self.pending.copy()

    def flushed(self, piece: GivenRows | None = None) -> Timeline:
        """A new timeline that covers the buffered rows, and then `piece`."""
        timeline = self.timeline.copy()
        if self.pending.count:
            held = self.pending.held()
            if piece and intake.is_worth_joining(held, piece):
                piece = GivenRows.joined([held, piece])
            else:
                timeline.add(held)
        if piece:
            timeline.add(piece)
        return timeline

    def parts(self) -> list[Segment | GivenRows]:
        return [*self.timeline.segments, self.pending.held()]

    @property
    def nbytes(self) -> int:
        return self.timeline.nbytes + self.pending.nbytes

    def state(self) -> State:
        state = State()
        state.put("timeline", self.timeline.state())
        state.put("pending", self.pending.held().state())
        return state

    def restore(
        self, state: State, require_covered: Callable[[GivenRows], None], upgraded: State | None = None
    ) -> None:
        """`require_covered` is shown the buffered rows before they are added. `upgraded` is a timeline of format 1."""
        self.timeline.restore(upgraded or state.part("timeline"))
        buffered = GivenRows.restore(state.part("pending"), self._spec.dim, self._spec.is_timed)
        require_covered(buffered)
        if buffered.count and not self.pending.offer(buffered):
            if not upgraded:
                raise damaged("more rows are buffered than the spec allows")
            self.timeline.add(buffered)
