"""The certified intervals in a user's terms: each factor's range of explained variance, and a size that would do."""

import math
from typing import Any

import numpy as np

from sketch_core.covariance.options import CovarianceOptions

# A factor is trusted if its variance is certain to within this ratio...
_TRUSTED_RATIO = 2
# ...or is certainly no more than rounding.
_NEGLIGIBLE_SHARE = 1e-6


def trust_in(intervals: np.ndarray, values: np.ndarray, shares: np.ndarray, spec: CovarianceOptions) -> dict[str, Any]:
    """The fields of `Factors` that say so."""
    with np.errstate(over="ignore"):
        ranges = np.minimum(shares[0] * (intervals / values[0]) ** 2, 1) if values[0] else np.zeros_like(intervals)
    low, high = ranges.T
    trusted = (high <= _TRUSTED_RATIO * low) | (high <= _NEGLIGIBLE_SHARE)
    advice = None
    if not trusted.all() and not (spec.keeps_gram and spec.size >= len(values)):
        # A range's width falls at least in proportion to the size.
        widest = np.max((high - low)[~trusted] / np.maximum(shares[~trusted], _NEGLIGIBLE_SHARE))
        wanted = max(spec.size * max(2 * widest, 2), 2 * len(values))
        exact = max(spec.exact_size, len(values))
        advice = min(2 ** math.ceil(math.log2(wanted)), exact)
    advised_size = advice if advice and advice > spec.size else None
    return {"explained_variance_ranges": ranges, "trusted": trusted.tolist(), "advised_size": advised_size}
