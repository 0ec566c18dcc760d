"""Durations, rows' times, and a clock that one absurd time cannot run away with."""

import contextlib
import datetime
import math
import re
import time
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from sketch_core.errors import SketchError, quoted
from sketch_core.validation import as_floats

MAX_TIME = 1e11
"""In the year 5138, and far below any recent time in milliseconds."""
_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_DURATION = re.compile(r"\s*(\d{1,12}(?:\.\d{1,6})?)\s*([smhd])\s*")
# The least and the most, in seconds.
_DURATIONS = 1e-3, 1e10
_YEAR = 366 * _UNITS["d"]
# Until another row bears it out, answers believe a leap of the clock up to this size: the stream may only have paused.
_BELIEVED_LEAP = _UNITS["d"]
# More lone rows than this in one batch are no accident.
_MOST_OUTLIERS = 3


def seconds_in(duration: str) -> float:
    return float(_exact_seconds(duration))


def canonical_duration(text: str) -> str:
    """In the largest unit that divides it, so that "120m" and "2h" make the same spec."""
    seconds = _exact_seconds(text)
    unit = next((unit for unit, size in _UNITS.items() if seconds % size == 0), None)
    return f"{seconds // _UNITS[unit]}{unit}" if unit else f"{float(seconds):.6f}".rstrip("0").rstrip(".") + "s"


def _exact_seconds(text: str) -> Fraction:
    match = _DURATION.fullmatch(text)
    if not match or not _DURATIONS[0] <= (seconds := Fraction(match[1]) * _UNITS[match[2]]) <= _DURATIONS[1]:
        raise ValueError('should be a number of rows, or a duration in s, m, h or d such as "15m", from "0.001s" up')
    return seconds


def as_times(times: Any, count: int) -> np.ndarray:
    """Unix seconds for `count` rows, from as many numbers or datetimes or from one for all. No zone means UTC."""
    seconds = as_floats(_in_seconds(times), "times")
    if seconds.shape not in ((), (1,), (count,)):
        raise SketchError(f"must have one entry for each of the {count} rows, not the shape {seconds.shape}", "times")
    seconds = np.atleast_1d(seconds)
    if (is_huge := np.abs(seconds) > MAX_TIME).any():
        cause = f"must be in Unix seconds, and {seconds[is_huge][0]:.0f} looks like milliseconds or a smaller unit"
        raise SketchError(cause, f"times[{is_huge.argmax()}]")
    return np.broadcast_to(seconds, (count,))


def _in_seconds(times: Any) -> Any:
    try:
        array = np.asarray(times)
    except ValueError:
        return times
    if array.dtype.kind in "OU":
        return np.reshape([_timestamp(value) for value in array.ravel().tolist()], array.shape)
    if array.dtype.kind == "M":
        return (array.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return times


def _timestamp(value: Any) -> float:
    if isinstance(value, int | float):
        return value
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = datetime.datetime.fromisoformat(value)
    if not isinstance(value, datetime.date) or value != value:
        raise SketchError(f"must be Unix seconds, datetimes or ISO 8601 text, not {quoted(value)}", "times")
    moment = value if isinstance(value, datetime.datetime) else datetime.datetime(value.year, value.month, value.day)
    return unix_seconds(moment)


def unix_seconds(moment: datetime.datetime) -> float:
    """No zone means UTC."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()


@dataclass(frozen=True)
class Clock:
    """The latest time that a sketch goes by.

    A row is *lone* if it is further ahead of the clock and of all other rows than the `horizon`, at which the sketch
    would lose all that it has. If an earlier row follows it, it is an outlier, and counts at the clock's time. If none
    follows yet, it has to wait.
    """

    horizon: float
    now: float = -math.inf

    def require_plausible(self, times: np.ndarray) -> None:
        """It only ever becomes more lenient, so what it has let in can be replayed."""
        latest = float(times.max())
        if latest > time.time() + _YEAR and latest > (self.now if self.now > -math.inf else np.median(times)) + _YEAR:
            cause = f"{latest:.0f} is over a year ahead of both the present and the other rows"
            raise SketchError(cause, f"times[{times.argmax()}]")

    def advanced(self, times: np.ndarray) -> tuple["Clock", np.ndarray, bool]:
        """The clock after these rows, the times at which they count, and whether the last has to wait."""
        latest = float(times.max())
        if latest <= self.now + self.horizon:
            return replace(self, now=max(self.now, latest)), times, False
        sound = times.copy()
        for _ in range(_MOST_OUTLIERS):
            at = len(sound) - 1 - int(sound[::-1].argmax())
            candidate = sound[at]
            sound[at] = -math.inf
            others = max(float(sound.max()), self.now)
            if candidate <= others + self.horizon or (others == -math.inf and len(sound) > 1):
                sound[at] = candidate
                break
        now = max(float(sound.max()), self.now)
        is_lone = np.isinf(sound)
        sound[is_lone] = now
        sound[-1] = times[-1] if is_lone[-1] else sound[-1]
        return replace(self, now=now), sound, bool(is_lone[-1])

    def for_answers(self, waiting: float) -> float:
        """The time at which a lone row counts while it waits."""
        return waiting if self.now == -math.inf or waiting <= self.now + _BELIEVED_LEAP else self.now
