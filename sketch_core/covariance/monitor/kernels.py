"""The monitor's loops over single rows."""

import math

import numpy as np

from sketch_core.jit.compiled import compiled, frozen

BINS = 1024
"""Of the histogram of distances over a usual one. A ratio r lies at the share √r / (1 + √r) of them, so they are under
a percent wide near 1, as the narrow spread of wide rows needs, and yet reach to any size."""
# The threshold is worked out after so many rows: more often while so few have been scored that each one tells.
_YOUNG_PERIOD = 16
_PERIOD = 64
_YOUNG_ROWS = 2048
# The threshold remembers about so many expected alarms.
_REMEMBERED_ALARMS = 50
# A distance counts as at most this many times the threshold, so a fault of any size raises that only slowly.
_CLIP = 1.1
# A stretch has so many expected alarms. If it has none, the threshold is too high: chance does that once in 20,000.
_STRETCH_ALARMS = 10
RECENT_STRETCHES = 4
"""A rise of the threshold is undone if it ends within so many. One that lasts longer is the stream's new normal."""


def standardized(
    rows: np.ndarray, mean: np.ndarray, gains: np.ndarray, changed: float, least: float, most: float
) -> np.ndarray:
    """(rows − mean)·gains in float32, within ±`most`.

    Where the gain is zero, a difference of over the share `least` of the mean gives `changed`.
    """
    result = np.empty(rows.shape, np.float32)
    _standardize(frozen(rows), frozen(mean), frozen(gains), changed, least, most, result)
    return result


@compiled
def _standardize(
    rows: np.ndarray, mean: np.ndarray, gains: np.ndarray, changed: float, least: float, most: float, result: np.ndarray
) -> None:
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            difference = rows[i, j] - mean[j]
            value = min(max(difference * gains[j], -most), most)
            result[i, j] = changed if (gains[j] == 0) & (abs(difference) > least * abs(mean[j])) else value


@compiled
def follow_quantile(
    ratios: np.ndarray,
    histogram: np.ndarray,
    levels: np.ndarray,
    scored: int,
    threshold: float,
    rate: float,
    ordinary: float,
    thresholds: np.ndarray,
) -> float:
    """Count the `ratios` into the `histogram`, and fill `thresholds` with the one that each row met. All are float64.

    `scored` rows have been counted before. After each period, the counts fade, and the threshold becomes
    the ratio that a share `rate` of them pass. Gives the last threshold.

    A ratio counts as little more than the threshold, or than the `ordinary` one, which lets the threshold of an idle
    stream rise at once. In the warm-up that is infinite.

    `levels` holds the present stretch's largest ratio, and then the thresholds at the ends of the recent stretches.
    """
    memory = _REMEMBERED_ALARMS / rate
    stretch = _PERIOD * math.ceil(_STRETCH_ALARMS / rate / _PERIOD)
    for i in range(len(ratios)):
        thresholds[i] = threshold
        ratio = min(ratios[i], max(_CLIP * threshold, ordinary))
        histogram[_bin_of(ratio)] += 1
        levels[0] = max(levels[0], ratio)
        scored += 1
        if ordinary < math.inf and threshold < math.inf:
            if levels[1] == 0:  # the warm-up's threshold stands for the stretches before the first
                levels[1:] = threshold
            if scored % stretch == 0:
                _end_stretch(histogram, levels, threshold)
        if scored % _PERIOD == 0 or (scored <= _YOUNG_ROWS and scored % _YOUNG_PERIOD == 0):
            period = _YOUNG_PERIOD if scored <= _YOUNG_ROWS else _PERIOD
            threshold = quantile(histogram, rate)
            # The first distances are from a model of few rows, and are soon forgotten.
            fading = math.exp(-period / min(memory, scored))
            for at in range(BINS):
                histogram[at] = histogram[at] * fading if histogram[at] > 1e-20 else 0.0
    return threshold


@compiled
def _bin_of(ratio: float) -> int:
    root = math.sqrt(ratio)
    return int(BINS * root / (1 + root)) if root < BINS else BINS - 1


@compiled
def _end_stretch(histogram: np.ndarray, levels: np.ndarray, threshold: float) -> None:
    """Forget the counts of a fault that is over, which would hide the next one.

    Only a rise is undone, so a stream that is merely idle keeps its threshold.
    """
    highest_sound = max(levels[0], levels[1:].min())
    if highest_sound < threshold:
        histogram[_bin_of(highest_sound) + 1 :] = 0
    for at in range(RECENT_STRETCHES, 1, -1):
        levels[at] = levels[at - 1]
    levels[1] = threshold
    levels[0] = 0


@compiled(fastmath={"reassoc"})
def quantile(histogram: np.ndarray, rate: float) -> float:
    """The ratio that a share `rate` of the counts pass."""
    wanted = 0.0
    for at in range(BINS):
        wanted += rate * histogram[at]
    for at in range(BINS - 1, -1, -1):
        if histogram[at] > wanted:
            place = at + 1 - wanted / histogram[at]
            return (place / max(BINS - place, 0.01)) ** 2
        wanted -= histogram[at]
    return math.inf


@compiled(fastmath={"reassoc", "contract"})
def lengths(standard: np.ndarray, projected: np.ndarray, is_low_rank: bool) -> np.ndarray:
    """The distances of rows, from their float32 (m, d) `standard` values and those values' (m, k) `projected`."""
    found = np.empty(len(standard))
    for i in range(len(standard)):
        square = whole = 0.0
        for j in range(projected.shape[1]):
            square += np.float64(projected[i, j]) ** 2
        for j in range(standard.shape[1] if is_low_rank else 0):
            whole += np.float64(standard[i, j]) ** 2
        found[i] = math.sqrt(max(whole - square, 0.0) if is_low_rank else square)
    return found


@compiled
def largest(contributions: np.ndarray, count: int) -> np.ndarray:
    """The indices of each row's so many largest float64 `contributions`, which are spoilt."""
    found = np.empty((len(contributions), count), np.int64)
    for i in range(len(found)):
        for rank in range(count):
            at = contributions[i].argmax()
            found[i, rank] = at
            contributions[i, at] = -1
    return found
