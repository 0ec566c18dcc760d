"""B, its bound, the factors and the covariance, in the data's own units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sketch_core.covariance.algebra.spectrum import widened
from sketch_core.covariance.engines.engine import Reading
from sketch_core.covariance.engines.readout import Readout
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.queries.trust import trust_in
from sketch_core.linalg import complete_rows, padded
from sketch_core.results import Factors, fix_signs

_TINY = math.ulp(0.0)
# One or two columns with this share of the variance leave the factors little to say about the others.
_DOMINANT_SHARE = 0.95


def sketch_of(readout: Readout) -> np.ndarray:
    rows = readout.reading().held.rows[: readout.engine.size] * 2.0**readout.exponent
    fix_signs(rows)
    return rows


def bound_of(readout: Readout, count: int = 0) -> float | None:
    """From the reading with so many eigenpairs, which all give the same up to rounding."""
    readout = readout.narrowed[0] if readout.narrowed else readout
    reading = readout.reading(count)
    size = readout.engine.size
    if math.inf in (reading.deficit, readout.missing):
        return None
    rounding = readout.rounding * readout.energy
    cut = float(padded(reading.held.energies, size + 1)[size]) if reading.cut is None else reading.cut
    deficit = readout.in_data_units(reading.deficit + cut + rounding) + readout.missing
    bound = max(deficit, readout.in_data_units(reading.excess + rounding))
    return bound + _TINY if readout.energy else bound  # an error too small for a float is still not zero


def factors_of(readout: Readout, k: int) -> Factors:
    spec = readout.engine.spec
    if not readout.narrowed or k > len(readout.narrowed[1]):
        return _factors_of(readout, k, spec)
    narrow, columns = readout.narrowed
    found = _factors_of(narrow, k, spec)
    right = widened(found.right, columns, spec.dim)
    fix_signs(right)
    return replace(
        found, right=right, mean=readout.mean, scale=readout.scale, dominant_columns=_dominant_columns(readout)
    )


def _factors_of(readout: Readout, k: int, spec: CovarianceOptions) -> Factors:
    reading = readout.reading(k)
    exponent = readout.exponent
    best = reading.estimate or reading.held
    right = complete_rows(best.with_energies(np.ones(min(k, len(best)))).rows, k)
    fix_signs(right)
    energies = padded(best.energies, k)
    shares = energies / (readout.energy or 1)
    growth = readout.growth if reading.estimate else 1.0
    values = np.ldexp(np.sqrt(energies * growth), exponent)
    bound = bound_of(readout, k if reading.cut is not None else 0)
    intervals = None if bound is None else _intervals(readout, reading, k)
    if intervals is not None:
        values = np.clip(values, *intervals.T)
    weight = readout.weight * growth
    trust: dict[str, Any] = {}
    if intervals is not None:
        likely = np.zeros(k) if spec.keeps_gram and reading.estimate else reading.likely_errors
        trust = trust_in(intervals, values, shares, likely, readout.growth, spec)
    return Factors(
        values,
        right,
        error_bound=bound,
        intervals=intervals,
        mean=readout.mean,
        scale=readout.scale,
        explained_variance=values**2 / max(weight if readout.mean is None else weight - 1, 1),
        explained_variance_ratio=shares,
        dominant_columns=_dominant_columns(readout),
        **trust,
    )


def covariance_of(readout: Readout, columns: np.ndarray) -> np.ndarray:
    reading = readout.reading()
    if whole := readout.engine.gram():
        block = whole[0][np.ix_(columns, columns)]
    else:
        part = (reading.estimate or reading.held).rows[:, columns]
        block = part.T @ part
    if reading.estimate:
        if not whole:
            block += (columns == columns[:, None]) * unexplained(readout, reading)[columns]
        # The rows that a window lacks are taken to be like the others, as far as the bound on them allows.
        block *= min(readout.growth, 1 + readout.in_engine_units(readout.missing) / reading.estimate.top)
    return np.ldexp(block, 2 * readout.exponent)


def column_variances(readout: Readout) -> np.ndarray:
    """Of a centred sketch, in the data's own units, and over the number of rows."""
    return readout.raw_norms**2 / (readout.weight or 1)


def noise_variance(readout: Readout, k: int) -> float:
    """The mean variance of a centred sketch past its first k factors, over the directions that its rows can span."""
    width = readout.engine.width
    readout = readout.narrowed[0] if readout.narrowed else readout
    reading = readout.reading(k)
    best = reading.estimate or reading.held
    energies = readout.norms**2
    # Column by column, since the whole less the factors would be all rounding beside one huge column.
    rest = energies - np.einsum("ij,ij->j", best.rows, best.rows)
    energy = best.energies[k:].sum() + rest[np.abs(rest) > readout.rounding * energies].sum()
    directions = min(width, math.ceil(readout.weight) if readout.weight > k else math.inf) - k
    return readout.in_data_units(max(energy, 0)) / max(readout.weight - 1, 1) / directions if directions else 0.0


def unexplained(readout: Readout, reading: Reading) -> np.ndarray:
    """Each column's exact energy, less what the estimated factors hold of it. Zero where that is only rounding."""
    rows = (reading.estimate or reading.held).rows
    energies = readout.norms**2
    rest = energies - np.einsum("ij,ij->j", rows, rows)
    return np.where(rest > readout.rounding * energies, np.minimum(rest, reading.deficit), 0)


def _intervals(readout: Readout, reading: Reading, k: int) -> np.ndarray:
    """By Weyl's inequality, no eigenvalue moves by more than the norm of a change in the matrix."""
    energies = padded(reading.held.energies, k)
    below, above = _rounding_of_each(readout, reading, k)
    low = np.sqrt(np.maximum(energies - reading.excess - below, 0))
    high = np.sqrt(energies + reading.deficit + above)
    # The true values descend, so a bound on one is a bound on its neighbours.
    low = np.maximum.accumulate(low[::-1])[::-1]
    high = np.minimum.accumulate(high)
    return np.stack(
        [np.ldexp(low, readout.exponent), np.hypot(np.ldexp(high, readout.exponent), readout.missing**0.5)], 1
    )


def _rounding_of_each(readout: Readout, reading: Reading, k: int) -> tuple[np.ndarray, np.ndarray]:
    """How far rounding can have moved each of the first k eigenvalues down, and up.

    Where it is relative to each column, an eigenvalue feels only the columns that its neighbourhood is made of.
    By Courant and Fischer, that is the span of the factors up to it, and the complement of those before it.
    """
    whole = readout.rounding * readout.energy
    coarse = readout.coarse_rounding(reading)
    if 2 * coarse >= whole:
        return np.full(k, whole), np.full(k, whole)
    basis = reading.held.basis()[:k]
    energies = reading.held.energies[:k]
    inside = energies * np.cumsum((np.abs(basis) @ readout.norms) ** 2 / energies)
    covered = np.cumsum(padded(basis**2 @ readout.norms**2, k))
    outside = np.maximum(readout.energy - np.concatenate([[0], covered[:-1]]), 0)
    below = np.minimum(coarse + readout.rounding * padded(inside, k), whole)
    # That subtraction is good to a few roundings of the whole, which `coarse` has room for.
    return below, np.minimum(8 * coarse + readout.rounding * outside, whole)


def _dominant_columns(readout: Readout) -> list[int] | None:
    if readout.scale is not None:
        return None
    energies = readout.norms**2
    varying = int(np.count_nonzero(energies))
    heaviest = np.argpartition(-energies, range(min(2, len(energies))))[:2]
    for count in range(1, min(3, varying)):
        if energies[heaviest[:count]].sum() >= _DOMINANT_SHARE * readout.energy:
            return heaviest[:count].tolist()
    return None
