"""B, its bound and its factors, in the data's own units."""

import math

import numpy as np

from sketch_core.covariance.segment import Summary
from sketch_core.linalg import complete_rows, padded
from sketch_core.results import Factors, fix_signs

_TINY = math.ulp(0.0)


def sketch_of(summary: Summary) -> np.ndarray:
    rows = np.ldexp(summary.spectrum.rows, summary.exponent)
    fix_signs(rows)
    return rows


def bound_of(summary: Summary) -> float | None:
    if math.inf in (summary.deficit, summary.missing):
        return None
    bound = max(summary.in_data_units(summary.deficit) + summary.missing, summary.in_data_units(summary.excess))
    return bound + _TINY if summary.energy else bound  # an error too small for a float is still not zero


def factors_of(summary: Summary, k: int, column_names: list[str] | None) -> Factors:
    spectrum, exponent = summary.spectrum, summary.exponent
    energies, known = padded(spectrum.energies, k), min(k, len(spectrum))
    right = complete_rows(spectrum.with_energies(np.ones(known)).rows, k)
    fix_signs(right)
    bound, intervals = bound_of(summary), None
    if bound is not None:
        # Weyl: no eigenvalue moves by more than the norm of the difference.
        low, high = np.sqrt(np.maximum(energies - summary.excess, 0)), np.sqrt(energies + summary.deficit)
        intervals = np.stack([np.ldexp(low, exponent), np.hypot(np.ldexp(high, exponent), summary.missing**0.5)], 1)
    degrees = max(summary.weight - 1, 1) if summary.mean is not None else max(summary.weight, 1)
    return Factors(
        np.ldexp(np.sqrt(energies), exponent),
        right,
        error_bound=bound,
        intervals=intervals,
        mean=summary.mean,
        explained_variance=np.ldexp(energies / degrees, 2 * exponent),
        explained_variance_ratio=energies / (summary.energy or 1),
        column_names=column_names,
    )
