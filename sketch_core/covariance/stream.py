"""All that a covariance sketch holds of its rows, and their way in: past the monitor, the clock and the buffer."""

import copy
import itertools
import math
import sys
import time
from typing import TYPE_CHECKING

import numpy as np

from sketch_core.covariance import format1, intake
from sketch_core.covariance.options import MAX_ENERGY, CovarianceOptions
from sketch_core.covariance.pending import Pending
from sketch_core.covariance.pieces import Piece
from sketch_core.covariance.time_window import TimeWindow
from sketch_core.covariance.timeline import Timeline
from sketch_core.errors import SketchError
from sketch_core.snapshot import State, damaged
from sketch_core.times import MAX_TIME, Clock

if TYPE_CHECKING:
    from sketch_core.covariance.monitor import Monitor
    from sketch_core.covariance.segment import Segment

_MOST_ROWS = 2**61


class Stream:
    def __init__(self, spec: CovarianceOptions) -> None:
        self.spec = spec
        self.timeline = TimeWindow(spec) if spec.window_seconds else Timeline(spec)
        self._pending = Pending(spec.dim, spec.buffer_bytes, spec.is_timed)
        self._clock = Clock(spec.horizon)
        self._lone: Piece | None = None
        """A row so far ahead of the clock that it waits for the next."""
        self.monitor: Monitor | None = None
        if spec.monitor:
            from sketch_core.covariance import monitor  # loads the compiler

            self.monitor = monitor.Monitor(spec)
        self._piece_rows = intake.piece_rows(self.spec)
        self.count = 0
        self._raw_energy = 0.0

    def copy(self) -> "Stream":
        twin = copy.copy(self)
        twin._pending = self._pending.copy()
        twin.monitor = self.monitor and self.monitor.copy()
        return twin

    def add(self, batch: Piece, times: np.ndarray | None, most_rows: int | None) -> None:
        """In pieces of up to `most_rows`. A faulty value in any of them changes nothing."""
        if self.count + batch.count > _MOST_ROWS:
            raise SketchError("the sketch would have more than 2⁶¹ rows", "rows")
        most = self._piece_rows if most_rows is None else min(self._piece_rows, most_rows)
        if self.spec.needs_times:
            self._add_in_time(batch, np.full(batch.count, time.time()) if times is None else times, most)
        else:
            self._add(batch, most)
        self.count += batch.count

    def absorb(self, other: "Stream") -> None:
        """Its rows come after these."""
        if not self._raw_energy + other._raw_energy <= MAX_ENERGY or self.count + other.count > _MOST_ROWS:
            raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}, or the rows 2⁶¹", "merge")
        # NumPy takes another route, with other rounding, for the product of an array with itself.
        other = copy.deepcopy(other) if other is self else other
        timeline = self.present()
        timeline.absorb(other.present())
        self._clock = Clock(self.spec.horizon, max([-math.inf, *(segment.latest for segment in timeline.segments)]))
        self._lone = None
        if self.monitor and other.monitor:
            self.monitor.absorb(other.monitor)
        self.count += other.count
        self._raw_energy += other._raw_energy
        self.timeline = timeline
        self._pending.clear()

    def mean(self) -> tuple[np.ndarray, float]:
        """Of all rows, and the weight behind it."""
        return self.timeline.mean([self._pending.held(), *([self._lone] if self._lone else [])])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.timeline, self._pending, self._lone, self.monitor) if part)

    def state(self) -> State:
        state = State({"rows": self.count, "raw_energy": self._raw_energy}, version=2)
        state.put("timeline", self.timeline.state())
        state.put("pending", self._pending.held().state())
        if self.spec.is_timed:
            state.put("clock", State({} if self._clock.now == -math.inf else {"now": self._clock.now}, version=3))
        for name, part in {"lone": self._lone, "monitor": self.monitor}.items():
            if part:
                state.put(name, part.state())
        return state

    def restore(self, state: State) -> None:
        self.count = state.integer("rows", 0, _MOST_ROWS)
        self._raw_energy = state.number("raw_energy", 0, MAX_ENERGY)
        timeline = state.part("timeline")
        is_old = format1.is_format_1(timeline)
        self.timeline.restore(format1.upgraded(timeline, self.spec) if is_old else timeline)
        buffered = Piece.restore(state.part("pending"), self.spec.dim, self.spec.is_timed)
        if self.spec.is_timed:
            self._restore_clock(state)
        if self.monitor:
            self.monitor.restore(state.part("monitor"), self.count)
        self._require_covered([*self.timeline.segments, buffered, *([self._lone] if self._lone else [])])
        if buffered.count and not self._pending.offer(buffered):
            if not is_old:
                raise damaged("more rows are buffered than the spec allows")
            self.timeline.add(buffered)

    def _require_covered(self, parts: "list[Segment | Piece]") -> None:
        """Updates and merges add as much to the totals as to the parts, so what passes this always will."""
        # The margins are for sums of squares in float32, and for squares that underflowed before they were weighted.
        if not math.hypot(*(part.norm() for part in parts)) <= 1.1 * math.sqrt(self._raw_energy) + 1e-90:
            raise damaged("the sketch holds more than its rows' energy allows")
        if sum(part.count for part in parts) > self.count:
            raise damaged("the sketch holds more rows than it has counted")

    def _restore_clock(self, state: State) -> None:
        if (clock := state.part("clock")).fields:
            self._clock = Clock(self.spec.horizon, clock.number("now", -MAX_TIME, MAX_TIME))
        if "lone" in state.fields:
            self._lone = Piece.restore(state.part("lone"), self.spec.dim, is_timed=True)
            if self._lone.count != 1:
                raise damaged("the row that waits for the clock is out of range")

    def _add(self, batch: Piece, most: int) -> None:
        raw_energy = self._raw_energy
        timeline = None  # a copy, until the last piece has been found sound
        for start, stop in itertools.pairwise(intake.starts_of_pieces(batch, most)):
            piece, energy = intake.ready(batch.part(start, stop), start, self.spec)
            raw_energy = _with_energy(raw_energy, energy)
            if timeline:
                timeline.add(piece)
            elif stop < batch.count or not self._pending.offer(piece):
                timeline = self._flushed(piece)
        if timeline:
            self.timeline = timeline
            self._pending.clear()
        self._raw_energy = raw_energy

    def _add_in_time(self, batch: Piece, times: np.ndarray, most: int) -> None:
        """All is checked first, since each step of a monitor builds on the one before."""
        self._clock.require_plausible(times)
        spans = list(itertools.pairwise(intake.starts_of_pieces(batch, most)))
        raw_energy = self._raw_energy
        for start, stop in spans:
            piece, energy = intake.ready(batch.part(start, stop), start, self.spec)
            raw_energy = _with_energy(raw_energy, energy)
        self._raw_energy = raw_energy
        counted, must_wait = self._advance_clock(times) if self.spec.is_timed else (None, False)
        for start, stop in spans:
            piece = piece if len(spans) == 1 else intake.ready(batch.part(start, stop), start, self.spec)[0]
            at = start
            while at < stop:
                end = min(at + self._rows_left_in_step(), stop)
                step = piece.part(at - start, end - start)
                step = self.monitor.weighed(step, times[at:end]) if self.monitor else step
                step = step if counted is None else step.at(counted[at:end])
                if must_wait and end == batch.count:
                    self._lone = Piece.joined([step.part(step.count - 1, step.count)])
                    step = step.part(0, step.count - 1)
                self._learn(step)
                at = end

    def _advance_clock(self, times: np.ndarray) -> tuple[np.ndarray, bool]:
        """As `Clock.advanced`. A row that has been waiting is settled too."""
        lone = self._lone
        self._lone = None
        self._clock, counted, must_wait = self._clock.advanced(np.append(lone.latest, times) if lone else times)
        if lone:
            self._learn(lone.at(counted[:1]))
        return counted[bool(lone) :], must_wait

    def _rows_left_in_step(self) -> int:
        if not self.monitor:
            return sys.maxsize
        if not self.monitor.step_left:
            self._flush()
            self.monitor.begin_step(self.timeline.whole())
        return self.monitor.step_left

    def _learn(self, piece: Piece) -> None:
        if piece.count and not self._pending.offer(piece):
            self._flush(piece)

    def _flush(self, piece: Piece | None = None) -> None:
        self.timeline = self._flushed(piece)
        self._pending.clear()

    def _flushed(self, piece: Piece | None = None) -> Timeline:
        """A timeline that covers the buffered rows, and then `piece`. This stream's own is not touched."""
        timeline = self.timeline.copy()
        if self._pending.count:
            held = self._pending.held()
            if piece and intake.is_worth_joining(held, piece):
                piece = Piece.joined([held, piece])
            else:
                timeline.add(held)
        if piece:
            timeline.add(piece)
        return timeline

    def present(self) -> Timeline:
        """All rows, as answers see them."""
        lone = self._lone
        return self._flushed(lone and lone.at(np.array([self._clock.for_answers(lone.latest)])))


def _with_energy(total: float, more: float) -> float:
    if not total + more <= MAX_ENERGY:
        raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}; scale the data down", "rows")
    return total + more
