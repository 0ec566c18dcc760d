"""From scores to incidents, row by row.

A row is *odd* if its smoothed log score passes the lower threshold, and *flagged* if it passes the upper one too. Odd
rows that lie close together form a *run*, and their excess over the lower threshold is its *evidence*. With enough of
that, the run is an incident. Once it has had many flagged rows, its rows are *held*: nothing learns them.
"""

import math

import numpy as np

from sketch_core.covariance.monitor.incidents import rests
from sketch_core.covariance.options import LEVEL_ROWS, SCORE_BINS, TRACE_POINTS
from sketch_core.jit.compiled import compiled

# The constants down to `_CLOSING_ROWS` were chosen on labelled telemetry, from where its figures change little.
# The newest row's share in the smoothed log score.
_NEWEST_SHARE = 0.7
# The evidence that opens an incident: this much, or for few columns so many deviations of a sound row's log score.
_OPENING = 1.0
_OPENING_DEVIATIONS = 3.4
# This share of it lets an incident go on after a lull.
_RESUMING_SHARE = 0.55
# Odd rows with less than this share of it, and a sound row after them, were chance: the incident begins later.
_CHANCE_SHARE = 0.25
# Evidence is dropped after so many rows that are not odd.
_LULL_ROWS = 5
# Rows are held after so many flagged ones. Shorter bursts are learned, so that those which recur become normal.
_HELD_FROM = 10
# An incident closes after so many quiet rows, and one more for every two flagged ones, up to the second number.
_CLOSING_ROWS = 20, 40
# A row's log score counts as at most this much over the threshold, so that a huge one is soon forgotten.
_LARGEST_EXCESS = 10
# A row is learned as if its log score were at most this much over the threshold: ten times the score.
_LARGEST_LEARNED = 2.3
# It counts toward the thresholds as at most this much over the upper one.
_LARGEST_COUNTED = 0.7
# The histogram's bins are evenly spaced over these log scores.
_LOG_SCORES = -4.0, 12.0
# Thresholds are at least so many deviations over the usual score. An idle stream would bring them to zero.
_LEAST_DEVIATIONS = 2
# So many times as many sound rows are odd as are flagged.
_ODD_RATES = 1.35
_TRACE_ROWS = 8
REVIEW_ROWS = 32
"""`follow_run` stops after every so many held rows."""

FIRST_ROW, LAST_ROW, START, END, PEAK = range(5)
"""The places in a run's array. `PEAK` is a logarithm."""
AGE, HELD, IS_OPEN, FLAGS, EVIDENCE, LULL, QUIET, IN_A_ROW, SMOOTHED = range(5, 14)
"""`AGE` counts its rows, and is zero while there is no run. `IN_A_ROW` counts the faulty ones that end at its last."""
END_BEFORE, END_TWO_BEFORE, FIELDS = range(14, 17)
"""The times of the two rows before its last."""
GOES_ON, CLOSED, OUTLASTED = range(3)
SOUND, ODD, STUCK = range(3)
UNARMED = np.full(3, math.inf)
"""The limits under which no run begins."""


def limits_for(histogram: np.ndarray, rate: float, freedom: float) -> np.ndarray:
    """The lower and the upper threshold, and the evidence that opens an incident.

    A share `rate` of the log scores in the `histogram` pass the upper one. They have so many degrees of `freedom`.
    """
    deviation = math.sqrt(2 / freedom)
    below = np.cumulative_sum(histogram, include_initial=True)
    places = np.interp([(1 - _ODD_RATES * rate) * below[-1], (1 - rate) * below[-1]], below, np.arange(SCORE_BINS + 1))
    thresholds = _LOG_SCORES[0] + places * ((_LOG_SCORES[1] - _LOG_SCORES[0]) / SCORE_BINS)
    least = math.log1p(_LEAST_DEVIATIONS * deviation)
    return np.array([*np.maximum(thresholds, least), max(_OPENING, _OPENING_DEVIATIONS * deviation)])


@compiled
def follow_run(
    scores: np.ndarray,
    stuck: np.ndarray,
    numbers: np.ndarray,
    times: np.ndarray,
    limits: np.ndarray,
    patience: int,
    seen: int,
    run: np.ndarray,
    histogram: np.ndarray,
    trace: np.ndarray,
    weights: np.ndarray,
    marks: np.ndarray,
) -> tuple[int, int]:
    """Go through log `scores` until an incident ends or is due for review. Gives how many that took, and how it stands.

    The `limits` are from `limits_for`. `seen` rows have come before. It changes `run`,
    counts each row that is not held into the `histogram` unless that is empty, and notes the largest of a few scores
    in the ring `trace`. It fills in each row's `weights` for learning, and in `marks` what is wrong with it.
    """
    lower, upper, opening = limits[0], limits[1], limits[2]
    for i in range(len(scores)):
        own = max(scores[i], _LOG_SCORES[0])
        run[SMOOTHED] += _NEWEST_SHARE * (min(own, lower + _LARGEST_EXCESS) - run[SMOOTHED])
        excess = run[SMOOTHED] - lower
        is_stuck = stuck[i, rests.OVERDUE] > 0 and lower < math.inf
        is_flagged = is_stuck or run[SMOOTHED] > upper
        marks[i] = STUCK if is_stuck else ODD if excess > 0 else SOUND
        weights[i] = math.exp(lower + _LARGEST_LEARNED - own) if own > lower + _LARGEST_LEARNED else 1.0
        # The logarithm of the distance over the threshold's.
        shown = max(excess, own - lower - _LARGEST_EXCESS) / 2
        if is_stuck:
            shown = max(shown, math.log(stuck[i, rests.OVERDUE]))

        point = (seen + i) // _TRACE_ROWS % TRACE_POINTS
        if lower < math.inf and ((seen + i) % _TRACE_ROWS == 0 or shown > trace[point, 2] or trace[point, 0] < 0):
            trace[point, 0] = numbers[i]
            trace[point, 1] = times[i]
            trace[point, 2] = shown

        if marks[i] != SOUND:
            if not run[AGE]:
                for field in range(SMOOTHED):
                    run[field] = 0
            if not run[AGE] or (run[LULL] and not run[IS_OPEN] and run[EVIDENCE] < _CHANCE_SHARE * opening):
                run[FIRST_ROW] = numbers[i]
                run[START] = times[i]
            if is_stuck and not run[IS_OPEN] and numbers[i] - stuck[i, rests.ROWS] < run[FIRST_ROW]:
                run[FIRST_ROW] = max(numbers[i] - stuck[i, rests.ROWS], 0)
                run[START] = stuck[i, rests.SINCE]
            run[EVIDENCE] += max(excess, opening if is_stuck else 0.0)
            run[FLAGS] += is_flagged
            run[LULL] = 0
            is_still_faulty = is_stuck or (is_flagged and own > upper)  # and not only by the smoothing
            if not run[IS_OPEN] or (is_still_faulty and run[EVIDENCE] >= _RESUMING_SHARE * opening):
                run[IN_A_ROW] = run[IN_A_ROW] + 1 if numbers[i] == run[LAST_ROW] + 1 else 1
                run[END_TWO_BEFORE] = run[END_BEFORE]
                run[END_BEFORE] = run[END]
                run[LAST_ROW] = numbers[i]
                run[END] = times[i]
                run[PEAK] = max(run[PEAK], shown)
                run[QUIET] = -1
            if run[EVIDENCE] >= opening:
                run[IS_OPEN] = 1
        elif run[AGE]:
            run[LULL] += 1
            if run[LULL] > _LULL_ROWS:
                run[EVIDENCE] = 0
                run[AGE] *= run[IS_OPEN]
        if marks[i] != SOUND or run[AGE]:
            run[AGE] += 1
            run[QUIET] += 1

        is_open = run[AGE] > 0 and run[IS_OPEN] > 0
        is_held = is_open and run[FLAGS] > _HELD_FROM
        run[HELD] += is_held
        if len(histogram) and (not is_held or run[HELD] == 1):
            counted = upper + _LARGEST_COUNTED if is_held else min(run[SMOOTHED], upper + _LARGEST_COUNTED)
            place = (min(counted, _LOG_SCORES[1]) - _LOG_SCORES[0]) * (SCORE_BINS / (_LOG_SCORES[1] - _LOG_SCORES[0]))
            at = min(max(int(place), 0), SCORE_BINS - 1)
            # The first rows of a lasting fault are taken out again, or a few faults would hide the next.
            histogram[at] = max(histogram[at] - _HELD_FROM, 0) if is_held else histogram[at] + 1
        if is_open and run[QUIET] > min(_CLOSING_ROWS[0] + run[FLAGS] / 2, _CLOSING_ROWS[1]):
            if not run[HELD] and run[IN_A_ROW] >= LEVEL_ROWS - 1 and run[LAST_ROW] - 2 >= run[FIRST_ROW]:
                # A spike stays in the level for some rows, which would be most of a short incident.
                run[LAST_ROW] -= 2
                run[END] = run[END_TWO_BEFORE]
            return i + 1, CLOSED
        if is_open and run[AGE] >= patience and not run[QUIET]:
            return i + 1, OUTLASTED
        if is_held and run[HELD] % REVIEW_ROWS == 0:
            return i + 1, GOES_ON
    return len(scores), GOES_ON
