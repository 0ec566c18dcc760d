"""B, its bound, the factors and the covariance, in the data's own units."""

import math

import numpy as np

from sketch_core.covariance.engine import Reading
from sketch_core.covariance.summary import Summary
from sketch_core.covariance.trust import trust_in
from sketch_core.linalg import complete_rows, padded
from sketch_core.results import Factors, fix_signs

_TINY = math.ulp(0.0)
# One or two columns with this share of the variance leave the factors little to say about the others.
_DOMINANT_SHARE = 0.95


def sketch_of(summary: Summary) -> np.ndarray:
    rows = summary.reading().held.rows[: summary.engine.size] * 2.0**summary.exponent
    fix_signs(rows)
    return rows


def bound_of(summary: Summary) -> float | None:
    reading = summary.reading()
    size = summary.engine.size
    if math.inf in (reading.deficit, summary.missing):
        return None
    rounding = summary.rounding * summary.energy
    cut = float(padded(reading.held.energies, size + 1)[size])
    deficit = summary.in_data_units(reading.deficit + cut + rounding) + summary.missing
    bound = max(deficit, summary.in_data_units(reading.excess + rounding))
    return bound + _TINY if summary.energy else bound  # an error too small for a float is still not zero


def factors_of(summary: Summary, k: int) -> Factors:
    reading = summary.reading(k)
    exponent = summary.exponent
    best = reading.estimate or reading.held
    right = complete_rows(best.with_energies(np.ones(min(k, len(best)))).rows, k)
    fix_signs(right)
    energies = padded(best.energies, k)
    shares = energies / (summary.energy or 1)
    growth = summary.growth if reading.estimate else 1.0
    values = np.ldexp(np.sqrt(energies * growth), exponent)
    bound = bound_of(summary)
    intervals = None if bound is None else _intervals(summary, reading, k)
    if intervals is not None:
        values = np.clip(values, *intervals.T)
    weight = summary.weight * growth
    return Factors(
        values,
        right,
        error_bound=bound,
        intervals=intervals,
        mean=summary.mean,
        scale=summary.scale,
        explained_variance=values**2 / max(weight if summary.mean is None else weight - 1, 1),
        explained_variance_ratio=shares,
        dominant_columns=_dominant_columns(summary),
        **({} if intervals is None else trust_in(intervals, values, shares, summary.engine.spec)),
    )


def covariance_of(summary: Summary, columns: np.ndarray) -> np.ndarray:
    reading = summary.reading()
    if whole := summary.engine.gram():
        block = whole[0][np.ix_(columns, columns)]
    else:
        part = (reading.estimate or reading.held).rows[:, columns]
        block = part.T @ part
    if reading.estimate:
        if not whole:
            block += (columns == columns[:, None]) * unexplained(summary, reading)[columns]
        # The rows that a window lacks are taken to be like the others, as far as the bound on them allows.
        block *= min(summary.growth, 1 + summary.in_engine_units(summary.missing) / reading.estimate.top)
    return np.ldexp(block, 2 * summary.exponent)


def column_variances(summary: Summary) -> np.ndarray:
    """Of a centred sketch, in the data's own units, and over the number of rows."""
    return summary.raw_norms**2 / (summary.weight or 1)


def noise_variance(summary: Summary, k: int) -> float:
    """The mean variance of a centred sketch past its first k factors, over the directions that its rows can span."""
    reading = summary.reading(k)
    best = reading.estimate or reading.held
    energies = summary.norms**2
    # Column by column, since the whole less the factors would be all rounding beside one huge column.
    rest = energies - np.einsum("ij,ij->j", best.rows, best.rows)
    energy = best.energies[k:].sum() + rest[np.abs(rest) > summary.rounding * energies].sum()
    directions = min(summary.engine.width, math.ceil(summary.weight) if summary.weight > k else math.inf) - k
    return summary.in_data_units(max(energy, 0)) / max(summary.weight - 1, 1) / directions if directions else 0.0


def unexplained(summary: Summary, reading: Reading) -> np.ndarray:
    """Each column's exact energy, less what the estimated factors hold of it. Zero where that is only rounding."""
    rows = (reading.estimate or reading.held).rows
    energies = summary.norms**2
    rest = energies - np.einsum("ij,ij->j", rows, rows)
    return np.where(rest > summary.rounding * energies, np.minimum(rest, reading.deficit), 0)


def _intervals(summary: Summary, reading: Reading, k: int) -> np.ndarray:
    """By Weyl's inequality, no eigenvalue moves by more than the norm of a change in the matrix."""
    energies = padded(reading.held.energies, k)
    below, above = _rounding_of_each(summary, reading, k)
    low = np.sqrt(np.maximum(energies - reading.excess - below, 0))
    high = np.sqrt(energies + reading.deficit + above)
    # The true values descend, so a bound on one is a bound on its neighbours.
    low = np.maximum.accumulate(low[::-1])[::-1]
    high = np.minimum.accumulate(high)
    return np.stack(
        [np.ldexp(low, summary.exponent), np.hypot(np.ldexp(high, summary.exponent), summary.missing**0.5)], 1
    )


def _rounding_of_each(summary: Summary, reading: Reading, k: int) -> tuple[np.ndarray, np.ndarray]:
    """How far rounding can have moved each of the first k eigenvalues down, and up.

    Where it is relative to each column, an eigenvalue feels only the columns that its neighbourhood is made of.
    By Courant and Fischer, that is the span of the factors up to it, and the complement of those before it.
    """
    whole = summary.rounding * summary.energy
    coarse = summary.coarse_rounding(reading)
    if 2 * coarse >= whole:
        return np.full(k, whole), np.full(k, whole)
    basis = reading.held.basis()[:k]
    energies = reading.held.energies[:k]
    inside = energies * np.cumsum((np.abs(basis) @ summary.norms) ** 2 / energies)
    covered = np.cumsum(padded(basis**2 @ summary.norms**2, k))
    outside = np.maximum(summary.energy - np.concatenate([[0], covered[:-1]]), 0)
    below = np.minimum(coarse + summary.rounding * padded(inside, k), whole)
    # That subtraction is good to a few roundings of the whole, which `coarse` has room for.
    return below, np.minimum(8 * coarse + summary.rounding * outside, whole)


def _dominant_columns(summary: Summary) -> list[int] | None:
    if summary.scale is not None:
        return None
    energies = summary.norms**2
    varying = int(np.count_nonzero(energies))
    heaviest = np.argpartition(-energies, range(min(2, len(energies))))[:2]
    for count in range(1, min(3, varying)):
        if energies[heaviest[:count]].sum() >= _DOMINANT_SHARE * summary.energy:
            return heaviest[:count].tolist()
    return None
