"""Durations, rows' times, and the time at which a change arrives."""

import contextlib
import datetime
import re
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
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
_DURATIONS = Fraction(1, 1000), 10**10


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


@dataclass(slots=True)
class Arrival:
    """When a change reached the machine, and what its writer should be told about its times."""

    time: float
    """In Unix seconds. Infinity if it is not known, so that no row is ahead of it."""
    warning: str | None = None


_ARRIVAL: ContextVar[Arrival] = ContextVar("arrival")


def arrival() -> Arrival:
    """Of the change that this thread is making."""
    return _ARRIVAL.get(None) or Arrival(time.time())


@contextlib.contextmanager
def arriving_at(moment: float) -> Iterator[Arrival]:
    """Changes made inside take this for the present, so that a replay judges their times as the first run did."""
    token = _ARRIVAL.set(Arrival(moment))
    try:
        yield _ARRIVAL.get()
    finally:
        _ARRIVAL.reset(token)
