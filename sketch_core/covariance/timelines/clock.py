"""The clock of a sketch that forgets by time, which a writer's wrong clock cannot run away with.

A row that *leaps* far ahead of the clock may end a real pause, or come from a wrong clock. Only later rows can tell, so
the leap is put *on trial*: its rows are kept apart from the earlier ones, and nothing is forgotten for good. Answers
believe the leap meanwhile. It is upheld once the stream has gone on for a whole horizon from there, or has reached the
present. It is undone if the stream goes on from where it was instead: its rows are then *misdated*, and count at the
clock's time.

The *present* is the machine's own time when a batch arrives. No live stream passes it, but a simulation may, so it
only decides between rows that disagree.
"""

import copy
import datetime
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sketch_core.errors import SketchError
from sketch_core.snapshot import State
from sketch_core.times import MAX_TIME

# A wrong time zone is off by less than this, and a simulation seldom pauses for longer.
_DAY = 86_400
_YEAR = 366 * _DAY
# Clocks that differ by less than a minute, or by this share of the horizon, cost too little to be called wrong.
_LEAST_SKEW = 60
_SKEW_SHARE = 1 / 24
# More rows than this are no accident.
_FEW_ROWS = 3
# Rows are judged one by one only in the chunks that have an odd time.
_CHUNK_ROWS = 4096
_MOST_ROWS = 2**62


@dataclass(slots=True)
class Leap:
    """One that is on trial."""

    start: float
    """The time that it leapt to. If it has leapt again, the last such."""
    latest: float
    rows: int = 0
    rows_since_start: int = 0
    rows_against: int = 0
    """Those that have gone on from the clock's own time since."""


@dataclass(slots=True)
class Clock:
    """A leap always lies ahead of `now`. A `Judge` works on a copy, so streams can share one."""

    horizon: float
    """The seconds after which the sketch has forgotten all."""
    now: float = -math.inf
    """The latest time of the rows that are not on trial."""
    leap: Leap | None = None
    late_rows: int = 0
    misdated_rows: int = 0

    @property
    def doubts_leap(self) -> bool:
        """Whether answers count its rows at the clock's time: one row does not prove a very long pause."""
        leap = self.leap
        is_lone = leap is not None and leap.rows == 1 and self.now > -math.inf
        return is_lone and self.latest > self.now + max(self.horizon, _DAY)

    @property
    def latest(self) -> float:
        return self.leap.latest if self.leap else self.now

    @property
    def for_answers(self) -> float:
        return self.now if self.doubts_leap else self.latest

    @property
    def late_for_answers(self) -> int:
        return self.late_rows + (self.leap.rows_against if self.leap else 0)

    def as_answers_see_it(self) -> "Clock":
        return Clock(self.horizon, self.for_answers, None, self.late_for_answers, self.misdated_rows)

    def state(self) -> State:
        counts = {name: count for name in ("late_rows", "misdated_rows") if (count := getattr(self, name))}
        state = State(counts | ({} if self.now == -math.inf else {"now": self.now}), version=3)
        if self.leap:
            state.put("leap", State({name: getattr(self.leap, name) for name in Leap.__slots__}, version=4))
        return state

    @classmethod
    def restore(cls, state: State, horizon: float) -> "Clock":
        clock = cls(horizon, state.number("now", -MAX_TIME, MAX_TIME) if "now" in state.fields else -math.inf)
        for name in state.fields.keys() & {"late_rows", "misdated_rows"}:
            setattr(clock, name, state.integer(name, 0, _MOST_ROWS))
        if "leap" in state.fields:
            leap = state.part("leap")
            start = leap.number("start", max(clock.now, -MAX_TIME), MAX_TIME)
            counts = (leap.integer(name, 0, _MOST_ROWS) for name in ("rows", "rows_since_start", "rows_against"))
            clock.leap = Leap(start, leap.number("latest", start, MAX_TIME), *counts)
        return clock

    def require_plausible(self, times: np.ndarray, present: float) -> None:
        latest = float(times.max())
        if latest > present + _YEAR and latest > (self.latest if self.latest > -math.inf else np.median(times)) + _YEAR:
            cause = f"{latest:.0f} is over a year ahead of both the present and the other rows"
            raise SketchError(cause, f"times[{times.argmax()}]")


@dataclass(slots=True)
class Verdict:
    """What becomes of some rows, and of those that the sketch already holds."""

    clock: Clock
    times: np.ndarray
    """At which the rows count."""
    is_on_trial: np.ndarray
    is_late: np.ndarray
    """Which of them are too late to count."""
    ends_trial: bool = False
    """Whether the rows that were on trial before these now join the others..."""
    undone_at: float | None = None
    """...and at what time, if not at their own."""
    set_back_to: float | None = None
    """The time at which all earlier rows now count, since the clock itself was wrong."""
    late: int = 0
    misdated: int = 0

    @property
    def warning(self) -> str | None:
        if not (self.late or self.misdated or self.set_back_to is not None):
            return None
        said = []
        if self.set_back_to is not None:
            said.append("the sketch's clock was ahead of the present and has been set back")
        if self.misdated:
            said.append(
                f"{_rows(self.misdated)} dated far ahead of the stream, and counted at the clock's time instead"
            )
        if self.late:
            said.append(f"{_rows(self.late)} too late to count")
        return f"times: {'; '.join(said)}; the sketch's clock is at {_spelled(self.clock.for_answers)}"


@dataclass(slots=True)
class Judge:
    """Goes through the times of one batch in their order, so that the batching does not change the verdict."""

    present: float
    verdict: Verdict
    _skew: float
    _trial_from: int = 0
    """No row before this one is on trial."""
    _had_trial: bool = field(init=False)
    """Whether the leap on trial is still the one from before this batch."""

    def __post_init__(self) -> None:
        self._had_trial = self.verdict.clock.leap is not None

    @classmethod
    def of(cls, clock: Clock, times: np.ndarray, present: float, counts: list[int] | None = None) -> Verdict:
        """With `counts`, each time stands for so many rows. The `clock` given does not change."""
        clock = replace(clock, leap=copy.copy(clock.leap))
        verdict = Verdict(clock, times.copy(), np.zeros(len(times), bool), np.zeros(len(times), bool))
        judge = cls(present, verdict, max(_SKEW_SHARE * clock.horizon, _LEAST_SKEW))
        for start in range(0, len(times), _CHUNK_ROWS):
            chunk = times[start : start + _CHUNK_ROWS]
            if counts or len(chunk) <= _FEW_ROWS or not judge._take_if_ordinary(chunk, start):
                for at, time in enumerate(chunk.tolist(), start):
                    judge._take(time, at, counts[at] if counts else 1)
        return verdict

    def _is_future(self, time: Any) -> Any:
        return time > self.present + self._skew

    def _is_present(self, time: float) -> bool:
        return abs(time - self.present) <= self._skew

    def _is_leap(self, before: Any, time: Any) -> Any:
        """A step past the horizon, or a smaller one from the present into the future."""
        leaves_present = (before <= self.present + self._skew) & self._is_future(time) & (time > before + self._skew)
        return (time > before + self.verdict.clock.horizon) | leaves_present

    def _take_if_ordinary(self, times: np.ndarray, start: int) -> bool:
        """All at once, unless one leaps or could speak against a leap."""
        clock = self.verdict.clock
        latest = np.maximum.accumulate(np.concatenate([[clock.latest], times]))
        before = latest[:-1]
        is_late = times <= before - clock.horizon
        late = int(np.count_nonzero(is_late))
        is_behind_leap = clock.leap and times.min() < clock.leap.start
        if is_behind_leap or (late and self._is_future(latest[-1])) or self._is_leap(before, times).any():
            return False
        self._count_late(late, slice(start, start + len(times)), is_late)
        self._advance(float(latest[-1]), slice(start, start + len(times)), len(times))
        return True

    def _take(self, time: float, at: int, count: int) -> None:
        clock = self.verdict.clock
        if self._is_impossible(time):
            is_live = self.present - clock.latest <= clock.horizon
            time = self.verdict.times[at] = max(clock.latest, self.present) if is_live else clock.latest
            self._count_misdated(count)
        if clock.leap and self._is_leap(time, clock.leap.start) and self._hear_against(clock.leap, time, at, count):
            return
        if self._is_future(clock.now) and self._is_present(time) and time <= clock.now - clock.horizon:
            self._set_back(time, at)
        if clock.leap and clock.now > -math.inf and not self._is_leap(clock.now, time):
            self._uphold(at)  # the row fills the gap
        if self._is_leap(clock.latest, time):
            self._start_leap(time, at)
        if time <= clock.latest - clock.horizon:
            self._count_late(count, at)
        self._advance(time, slice(at, at + 1), count)

    def _is_impossible(self, time: float) -> bool:
        """A leap so far into the future that it needs no trial. Once a clock has been wrong, any into the future is."""
        clock = self.verdict.clock
        trusted = self._skew if clock.misdated_rows else max(clock.horizon, _DAY)
        is_sound = -math.inf < clock.latest <= self.present + self._skew
        return is_sound and time > max(self.present, clock.latest) + trusted

    def _hear_against(self, leap: Leap, time: float, at: int, count: int) -> bool:
        """A row from before the leap. Gives whether that has settled where the row goes."""
        clock = self.verdict.clock
        is_first = clock.now == -math.inf
        is_live = self._is_present(time) if is_first else not self._is_future(time)
        is_disproved = is_live and self._is_future(leap.start)
        if not is_first and self._is_leap(clock.now, time):
            if is_disproved or leap.rows_since_start == 1:
                self._undo(leap, at)
            return False
        if time <= clock.now - clock.horizon:
            self._count_late(count, at)
            return True
        clock.now = max(clock.now, time)
        if is_disproved or leap.rows == 1 or leap.rows_against + count > leap.rows:
            self._undo(leap, at)
        else:
            leap.rows_against += count
            self.verdict.late += count
        return True

    def _start_leap(self, time: float, at: int) -> None:
        clock = self.verdict.clock
        leap = clock.leap
        if leap and not self._is_future(leap.start) and (leap.rows_since_start > 1 or leap.rows >= _FEW_ROWS):
            self._uphold(at)
        if clock.leap:
            clock.leap.start = time
            clock.leap.rows_since_start = 0
        else:
            clock.leap = Leap(time, time)

    def _advance(self, time: float, span: slice, count: int) -> None:
        clock = self.verdict.clock
        if not (leap := clock.leap):
            clock.now = max(clock.now, time)
            return
        self.verdict.is_on_trial[span] = True
        leap.latest = max(leap.latest, time)
        leap.rows += count
        leap.rows_since_start += count
        is_first = clock.now == -math.inf
        has_arrived = self._is_present(leap.latest) and (is_first or leap.rows > 1)
        has_begun = is_first and leap.rows > _FEW_ROWS and not self._is_future(leap.start)
        if has_arrived or has_begun or leap.latest >= leap.start + clock.horizon:
            self._uphold(span.stop)

    def _uphold(self, stop: int) -> None:
        clock = self.verdict.clock
        clock.now = clock.latest
        clock.late_rows = clock.late_for_answers
        self._end_trial(stop, None)

    def _undo(self, leap: Leap, stop: int) -> None:
        verdict = self.verdict
        span = slice(self._trial_from, stop)
        verdict.times[span][verdict.is_on_trial[span]] = verdict.clock.now
        verdict.late = max(verdict.late - leap.rows_against, 0)
        self._count_misdated(leap.rows)
        self._end_trial(stop, verdict.clock.now)

    def _end_trial(self, stop: int, undone_at: float | None) -> None:
        verdict = self.verdict
        verdict.clock.leap = None
        verdict.is_on_trial[self._trial_from : stop] = False
        self._trial_from = stop
        if self._had_trial:
            self._had_trial = False
            verdict.ends_trial = True
            verdict.undone_at = undone_at

    def _set_back(self, time: float, stop: int) -> None:
        """A wrong clock has been upheld, or was the first. Without this, all live rows would be late until its date."""
        verdict = self.verdict
        if verdict.clock.leap:
            self._uphold(stop)
        earlier = verdict.times[:stop]
        self._count_misdated(int(np.count_nonzero(earlier > time)))
        np.minimum(earlier, time, out=earlier)
        verdict.clock.now = verdict.set_back_to = time

    def _count_late(self, count: int, places: int | slice, is_late: np.ndarray | bool = True) -> None:
        self.verdict.is_late[places] = is_late
        self.verdict.late += count
        self.verdict.clock.late_rows += count

    def _count_misdated(self, count: int) -> None:
        self.verdict.misdated += count
        self.verdict.clock.misdated_rows += count


def _rows(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def _spelled(time: float) -> str:
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(max(time, -6e10)))
    return f"{moment.isoformat(' ')} UTC"
