"""All that a covariance sketch holds of its rows, and their way in: past the monitor, the clock and the buffer."""

import copy
import itertools
import math
import sys
from typing import TYPE_CHECKING

import numpy as np

from sketch_core.covariance import format1
from sketch_core.covariance.ingest import intake
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.options import MAX_ENERGY, CovarianceOptions
from sketch_core.covariance.timelines.clock import Clock, Judge, Verdict
from sketch_core.covariance.timelines.timeline import Timeline
from sketch_core.covariance.timelines.track import Track
from sketch_core.errors import SketchError
from sketch_core.snapshot import State, damaged

if TYPE_CHECKING:
    from sketch_core.covariance.monitor.scoring import Monitor

_MOST_ROWS = 2**61


class Stream:
    """Each row is in exactly one track, buffered or in its timeline. Refused rows change nothing, and no answer
    depends on what is still buffered.
    """

    def __init__(self, spec: CovarianceOptions) -> None:
        self.spec = spec
        self.clock = Clock(spec.horizon)
        self._track = Track(spec)
        self._on_trial: Track | None = None
        """The rows of the clock's leap, if it has one."""
        self.monitor: Monitor | None = None
        if spec.monitor:
            from sketch_core.covariance.monitor import scoring  # loads the compiler

            self.monitor = scoring.Monitor(spec)
        self._piece_rows = intake.piece_rows(self.spec)
        self.count = 0
        self._raw_energy = 0.0

    @property
    def timeline(self) -> Timeline:
        return self._track.timeline

    def copy(self) -> "Stream":
        twin = copy.copy(self)
        twin._track = self._track.copy()
        twin._on_trial = self._on_trial and self._on_trial.copy()
        twin.monitor = self.monitor and self.monitor.copy()
        return twin

    def add(
        self,
        batch: GivenRows,
        times: np.ndarray | None,
        most_rows: int | None,
        present: float,
        is_gap: np.ndarray | None = None,
    ) -> str | None:
        """In pieces of up to `most_rows`. A faulty value in any of them changes nothing. Gives any warning.

        `is_gap` marks the cells that were missing, and have been filled.
        """
        if self.count + batch.count > _MOST_ROWS:
            raise SketchError("the sketch would have more than 2⁶¹ rows", "rows")
        most = self._piece_rows if most_rows is None else min(self._piece_rows, most_rows)
        warning = None
        if self.spec.needs_times:
            times = np.full(batch.count, present) if times is None else times
            warning = self._add_in_time(batch, times, is_gap, most, present)
        else:
            self._add(batch, most)
        self.count += batch.count
        return warning

    def absorb(self, other: "Stream", present: float) -> str | None:
        """Its rows come after these. Gives any warning."""
        if not self._raw_energy + other._raw_energy <= MAX_ENERGY or self.count + other.count > _MOST_ROWS:
            raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}, or the rows 2⁶¹", "merge")
        # NumPy takes another route, with other rounding, for the product of an array with itself.
        other = copy.deepcopy(other) if other is self else other
        warning = None
        if self.spec.is_timed:
            warning = self._absorb_in_time(other, present)
        else:
            self._track.hold(_joined(self._track.flushed(), other._track.flushed()))
        if self.monitor and other.monitor:
            self.monitor.absorb(other.monitor)
        self.count += other.count
        self._raw_energy += other._raw_energy
        return warning

    def present(self) -> Timeline:
        """All rows, as answers see them."""
        return self._with_trial(self.clock.now if self.clock.doubts_leap else None)

    def mean(self) -> tuple[np.ndarray, float]:
        """Of all rows, and the weight behind it."""
        return self.timeline.mean([self._track.pending.held(), *(self._on_trial.parts() if self._on_trial else ())])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._track, self._on_trial, self.monitor) if part)

    def state(self) -> State:
        track = self._track.state()
        state = State({"rows": self.count, "raw_energy": self._raw_energy} | track.fields, track.arrays, version=2)
        if self.spec.is_timed:
            state.put("clock", self.clock.state())
        for name, part in {"on_trial": self._on_trial, "monitor": self.monitor}.items():
            if part:
                state.put(name, part.state())
        return state

    def restore(self, state: State) -> None:
        self.count = state.integer("rows", 0, _MOST_ROWS)
        self._raw_energy = state.number("raw_energy", 0, MAX_ENERGY)
        self._track.restore(state, self._require_covered, format1.upgraded(state.part("timeline"), self.spec))
        if self.spec.is_timed:
            self._restore_clock(state)
        if self.monitor:
            self.monitor.restore(state.part("monitor"), self.count, lambda: self.present().whole())
            if self.monitor.opening and not self.monitor.opening.norm() <= self._largest_norm:
                raise damaged("the monitor's first rows are out of range")

    @property
    def _largest_norm(self) -> float:
        # The margins are for sums of squares in float32, and for squares that underflowed before they were weighted.
        return 1.1 * math.sqrt(self._raw_energy) + 1e-90

    def _require_covered(self, buffered: GivenRows) -> None:
        """Updates and merges add as much to the totals as to the parts, so what passes this always will."""
        parts = [buffered, *self._track.parts(), *(self._on_trial.parts() if self._on_trial else ())]
        if not math.hypot(*(part.norm() for part in parts)) <= self._largest_norm:
            raise damaged("the sketch holds more than its rows' energy allows")
        if sum(part.count for part in parts) > self.count:
            raise damaged("the sketch holds more rows than it has counted")

    def _restore_clock(self, state: State) -> None:
        self.clock = Clock.restore(state.part("clock"), self.spec.horizon)
        if self.clock.leap:
            self._on_trial = Track(self.spec)
            self._on_trial.restore(state.part("on_trial"), self._require_covered)
        elif "lone" in state.fields:  # format 3 kept one row of a leap apart
            lone = GivenRows.restore(state.part("lone"), self.spec.dim, is_timed=True)
            if lone.count != 1:
                raise damaged("the row that waits for the clock is out of range")
            self._require_covered(lone)
            verdict = Judge.of(self.clock, np.array([lone.latest]), math.inf)
            self._carry_out(verdict)
            self._learn(lone, verdict.is_on_trial)

    def _add(self, batch: GivenRows, most: int) -> None:
        raw_energy = self._raw_energy
        timeline = None  # a copy, until the last piece has been found sound
        for start, stop in itertools.pairwise(intake.starts_of_pieces(batch, most)):
            piece, energy = intake.ready(batch.part(start, stop), start, self.spec)
            raw_energy = _with_energy(raw_energy, energy)
            if timeline:
                timeline.add(piece)
            elif stop < batch.count or not self._track.pending.offer(piece):
                timeline = self._track.flushed(piece)
        if timeline:
            self._track.hold(timeline)
        self._raw_energy = raw_energy

    def _add_in_time(
        self, batch: GivenRows, times: np.ndarray, is_gap: np.ndarray | None, most: int, present: float
    ) -> str | None:
        """All is checked first, since each step of a monitor builds on the one before."""
        self.clock.require_plausible(times, present)
        spans = list(itertools.pairwise(intake.starts_of_pieces(batch, most)))
        raw_energy = self._raw_energy
        for start, stop in spans:
            piece, energy = intake.ready(batch.part(start, stop), start, self.spec)
            raw_energy = _with_energy(raw_energy, energy)
        self._raw_energy = raw_energy
        if verdict := self.spec.is_timed and Judge.of(self.clock, times, present):
            self._carry_out(verdict)
        for start, stop in spans:
            piece = piece if len(spans) == 1 else intake.ready(batch.part(start, stop), start, self.spec)[0]
            at = start
            while at < stop:
                end = min(at + self._rows_left_in_step(), stop)
                step = piece.part(at - start, end - start)
                step = step.at(verdict.times[at:end]) if verdict else step
                if self.monitor:
                    gaps = is_gap[at:end] if is_gap is not None and is_gap[at:end].any() else None
                    step = self.monitor.weighed(step, times[at:end], gaps, verdict.is_late[at:end] if verdict else None)
                    end = at + step.count
                    if gaps is not None:  # the monitor's guesses may be larger than the means that were counted
                        self._raw_energy = min(self._raw_energy + step.norm() ** 2, MAX_ENERGY)
                if verdict:
                    self._learn(step, verdict.is_on_trial[at:end])
                else:
                    self._track.add(step)
                at = end
        self._keep_in_budget()
        return verdict.warning if verdict else None

    def _absorb_in_time(self, other: "Stream", present: float) -> str | None:
        """Each track is judged as so many rows at its latest time, the earliest first, whichever sketch it is from."""
        tracks = [*self._timed_tracks(), *other._timed_tracks()]
        if not tracks:
            return None
        timelines, times, counts = zip(*tracks, strict=True)
        order = np.argsort(times, kind="stable")
        late = self.clock.late_for_answers + other.clock.late_for_answers
        clock = Clock(self.spec.horizon, late_rows=late, misdated_rows=self.clock.misdated_rows)
        verdict = Judge.of(clock, np.take(times, order), present, [counts[at] for at in order])
        verdict.clock.misdated_rows += other.clock.misdated_rows
        joined: dict[bool, Timeline] = {}
        for timeline, time, place in zip(timelines, times, np.argsort(order), strict=True):
            if verdict.times[place] != time:
                timeline = _joined(Track(self.spec).timeline, timeline.dated(verdict.times[place]))
            is_on_trial = bool(verdict.is_on_trial[place])
            joined[is_on_trial] = _joined(joined[is_on_trial], timeline) if is_on_trial in joined else timeline
        self.clock = verdict.clock
        self._track.hold(joined.get(False) or Track(self.spec).timeline)
        self._on_trial = Track(self.spec) if True in joined else None
        if self._on_trial:
            self._on_trial.hold(joined[True])
        self._keep_in_budget()
        return verdict.warning

    def _timed_tracks(self) -> list[tuple[Timeline, float, int]]:
        """Those that have rows, each with its latest time and the number of rows that vouch for that."""
        leap = self.clock.leap
        found = []
        if self.clock.now > -math.inf:
            found.append((self._track.flushed(), self.clock.now, max(self.count - (leap.rows if leap else 0), 1)))
        if leap and self._on_trial:
            found.append((self._on_trial.flushed(), leap.latest, leap.rows))
        return found

    def _carry_out(self, verdict: Verdict) -> None:
        """What it says of the rows from before its batch."""
        if verdict.ends_trial:
            self._end_trial(verdict.undone_at)
        if verdict.set_back_to is not None:
            misdated = self._track.flushed().dated(verdict.set_back_to)
            self._track.hold(_joined(Track(self.spec).timeline, misdated))
            verdict.clock.misdated_rows += misdated.count
        self.clock = verdict.clock
        if self.clock.leap and not self._on_trial:
            self._on_trial = Track(self.spec)

    def _end_trial(self, undone_at: float | None) -> None:
        self._track.hold(self._with_trial(undone_at))
        self._on_trial = None

    def _with_trial(self, undone_at: float | None) -> Timeline:
        timeline = self._track.flushed()
        if not self._on_trial:
            return timeline
        later = self._on_trial.flushed()
        return _joined(timeline, later if undone_at is None else later.dated(undone_at))

    def _keep_in_budget(self) -> None:
        """A trial has the room that the buffer and a window's empty slices leave. Past that, its leap is upheld."""
        if not self._on_trial or self.nbytes <= (budget := self.spec.max_bytes()):
            return
        self._track.shrink()
        if self.nbytes > budget:
            self._on_trial.shrink()
        if self.nbytes > budget:
            self._end_trial(self.clock.now if self.clock.doubts_leap else None)
            self.clock = self.clock.as_answers_see_it()

    def _rows_left_in_step(self) -> int:
        if not self.monitor:
            return sys.maxsize
        if not self.monitor.step_left:
            if not self._on_trial and (opening := self.monitor.mended_opening()):
                self._track = Track(self.spec)
                self._track.add(
                    opening if opening.times is None else opening.at(opening.times.clip(max=self.clock.now))
                )
            for track in filter(None, (self._track, self._on_trial)):
                track.flush()
            self.monitor.begin_step(self.present().whole())
        return self.monitor.step_left

    def _learn(self, piece: GivenRows, is_on_trial: np.ndarray) -> None:
        if not (self._on_trial and is_on_trial.any()):
            self._track.add(piece)
            return
        self._on_trial.add(piece.chosen(is_on_trial))
        if not is_on_trial.all():
            self._track.add(piece.chosen(~is_on_trial))


def _joined(timeline: Timeline, later: Timeline) -> Timeline:
    """The first must be the caller's own."""
    timeline.absorb(later)
    return timeline


def _with_energy(total: float, more: float) -> float:
    if not total + more <= MAX_ENERGY:
        raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}; scale the data down", "rows")
    return total + more
