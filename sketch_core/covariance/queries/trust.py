"""How good the factors are, in a user's terms: for certain, most likely, and the size that would do better."""

import math
from typing import Any

import numpy as np

from sketch_core.covariance.options import CovarianceOptions
from sketch_core.results import USABLE_ERROR

# A factor is trusted if its variance is certain to within this ratio...
_TRUSTED_RATIO = 2
# ...or is certainly no more than rounding.
_NEGLIGIBLE_SHARE = 1e-6
# A variance that is certain to so many digits is exact.
_EXACT = 1e-7
# The rows that a window lacks are taken to be like the others, and may be this much stronger or weaker.
_UNLIKENESS = 0.5


def trust_in(
    intervals: np.ndarray,
    values: np.ndarray,
    shares: np.ndarray,
    likely: np.ndarray | None,
    growth: float,
    spec: CovarianceOptions,
) -> dict[str, Any]:
    """The fields of `Factors` that say so. `likely` are the engine's own errors, for as many factors as it has."""
    with np.errstate(over="ignore"):
        ranges = np.minimum(shares[0] * (intervals / values[0]) ** 2, 1) if values[0] else np.zeros_like(intervals)
    low, high = ranges.T
    is_negligible = high <= _NEGLIGIBLE_SHARE
    trusted = (high <= _TRUSTED_RATIO * low) | is_negligible
    with np.errstate(all="ignore"):
        worst = np.abs((intervals / values[:, None]) ** 2 - 1).max(axis=1)
    # A factor that the sketch lacks is wholly wrong, unless the data lacks it too.
    worst = np.where(values > 0, np.minimum(worst, 1), ~is_negligible)
    own = worst.copy()
    if likely is not None:
        own[: len(likely)] = np.minimum(likely[: len(own)], own[: len(likely)])
    errors = np.minimum(own + _UNLIKENESS * (growth - 1), worst)
    return {
        "explained_variance_ranges": ranges,
        "trusted": trusted.tolist(),
        "likely_errors": np.where(errors > _EXACT, errors, 0),
        "advised_size": _advice(np.where(is_negligible, 0, own), spec),
    }


def size_for(count: int, spec: CovarianceOptions) -> int:
    """One at which so many factors are usually good."""
    return min(2 * count, max(spec.exact_size, count))


def _advice(errors: np.ndarray, spec: CovarianceOptions) -> int | None:
    if errors.max() <= USABLE_ERROR or (spec.keeps_gram and spec.size >= len(errors)):
        return None
    # Even where the spectrum is flat, the errors fall about like the root of the size. At 1, they say only "more".
    measured = errors[: spec.size].max()
    wanted = max(spec.size * min(max((measured / USABLE_ERROR) ** 2, 2), 16), 2 * len(errors))
    advice = min(2 ** math.ceil(math.log2(wanted)), max(spec.exact_size, len(errors)))
    return advice if advice > spec.size else None
