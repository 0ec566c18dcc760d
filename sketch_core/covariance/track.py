"""A timeline, and the buffer in which small batches wait for it."""

import copy
from collections.abc import Callable

from sketch_core.covariance import format1, intake
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.pending import Pending
from sketch_core.covariance.pieces import Piece
from sketch_core.covariance.segment import Segment
from sketch_core.covariance.time_window import TimeWindow
from sketch_core.covariance.timeline import Timeline
from sketch_core.snapshot import State, damaged


class Track:
    """Its timeline is replaced and never changed in place, so copies and answers can share it."""

    def __init__(self, spec: CovarianceOptions) -> None:
        self._spec = spec
        self.timeline = TimeWindow(spec) if spec.window_seconds else Timeline(spec)
        self.pending = Pending(spec.dim, spec.buffer_bytes, spec.is_timed)

    def copy(self) -> "Track":
        twin = copy.copy(self)
        twin.pending = self.pending.copy()
        return twin

    def add(self, piece: Piece) -> None:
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

    def flushed(self, piece: Piece | None = None) -> Timeline:
        """A new timeline that covers the buffered rows, and then `piece`."""
        timeline = self.timeline.copy()
        if self.pending.count:
            held = self.pending.held()
            if piece and intake.is_worth_joining(held, piece):
                piece = Piece.joined([held, piece])
            else:
                timeline.add(held)
        if piece:
            timeline.add(piece)
        return timeline

    def parts(self) -> list[Segment | Piece]:
        return [*self.timeline.segments, self.pending.held()]

    @property
    def nbytes(self) -> int:
        return self.timeline.nbytes + self.pending.nbytes

    def state(self) -> State:
        state = State()
        state.put("timeline", self.timeline.state())
        state.put("pending", self.pending.held().state())
        return state

    def restore(self, state: State, require_covered: Callable[[Piece], None]) -> None:
        """`require_covered` is shown the buffered rows before they are added."""
        timeline = state.part("timeline")
        is_old = format1.is_format_1(timeline)
        self.timeline.restore(format1.upgraded(timeline, self._spec) if is_old else timeline)
        buffered = Piece.restore(state.part("pending"), self._spec.dim, self._spec.is_timed)
        require_covered(buffered)
        if buffered.count and not self.pending.offer(buffered):
            if not is_old:
                raise damaged("more rows are buffered than the spec allows")
            self.timeline.add(buffered)
