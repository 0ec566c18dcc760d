"""Regressing one column on the others, from a sketch's estimate Ĉ of C = AᵀA.

For coefficients x, let z be −x with a one at the target. The squared residual is zᵀCz, and the exact coefficients
differ from those of Ĉ by (C + ridge·I)⁻¹·(C − Ĉ)·z, taken on the other columns. docs/algorithms.md has the bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from sketch_core.covariance.algebra.graded import jacobi_svd
from sketch_core.covariance.engines.readout import Readout
from sketch_core.covariance.queries.answers import unexplained
from sketch_core.errors import SketchError
from sketch_core.linalg import descending_eigh, numerical_rank, reciprocals
from sketch_core.results import Regression

# An entry of a unit null vector below this is rounding, which the columns' units could magnify.
_NULL_NOISE = 1e-8
# A ridge of this share of the weakest factor changes no fit, and picks the least of equally good coefficients.
_TIE_BREAK = 1e-12


class _Fit(NamedTuple):
    """In the engine's units."""

    coefficients: np.ndarray
    error_bound: float
    residual_energy: float
    """zᵀĈz."""
    held_energy: float
    """zᵀHz, for the matrix H that the engine's certificate is about."""
    deficit: float
    excess: float


def ridge_regression(readout: Readout, target: int, ridge: float) -> Regression:
    penalty = readout.in_engine_units(ridge)
    whole = readout.engine.gram()
    if whole is None and len(readout.reading().held) >= readout.engine.width - 1:
        reading = readout.reading()
        coarse = readout.coarse_rounding(reading)
        whole = reading.held.rows.T @ reading.held.rows, reading.deficit + coarse, reading.excess + coarse
    fit = _from_gram(readout, *whole, target, penalty) if whole else _from_factors(readout, target, penalty)
    x = fit.coefficients
    length = 1 + x @ x
    rounding = _rounding_at(readout, x, target)
    low = max(fit.held_energy - fit.excess * length - rounding, 0)
    high = fit.held_energy + (fit.deficit + readout.in_engine_units(readout.missing)) * length + rounding
    # A residual below the rounding cannot be told from it, and so is never given as less.
    residual = min(max(fit.residual_energy * readout.growth, low, rounding), high)

    scale = np.ones(len(x)) if readout.scale is None else readout.scale
    unit = math.ldexp(float(scale[target]), readout.exponent)
    used = _predictors(readout, target)
    with np.errstate(over="ignore", invalid="ignore"):
        coefficients = x * scale[target] / scale
        intercept = 0.0 if readout.mean is None else float(readout.mean[target] - readout.mean @ coefficients)
        error_bound = fit.error_bound * float(scale[target] / scale[used].min(initial=math.inf) if used.any() else 1)
    if not np.isfinite([*coefficients, intercept]).all():
        raise SketchError("is so much larger than another column that a coefficient would overflow", "target")
    return Regression(
        coefficients,
        intercept,
        error_bound=error_bound if error_bound < math.inf else None,
        residual=math.sqrt(residual) * unit,
        residual_interval=[math.sqrt(low) * unit, math.sqrt(high) * unit] if high < 1e290 else None,
        warning=_warning(readout, fit, whole is not None),
    )


def _predictors(readout: Readout, target: int) -> np.ndarray:
    """A mask. A column of zeros, or of rounding about its mean, has the coefficient zero, exactly."""
    used = readout.is_signal.copy()
    used[target] = False
    return used


def _rounding_at(readout: Readout, x: np.ndarray, target: int) -> float:
    """Of zᵀHz, when each entry of H is off by a rounding of its two columns' norms."""
    return readout.rounding * float(np.abs(x) @ readout.norms + readout.norms[target]) ** 2


def _from_gram(readout: Readout, gram: np.ndarray, deficit: float, excess: float, target: int, penalty: float) -> _Fit:
    """The normal equations at a unit diagonal, where the columns' units do not matter."""
    used = _predictors(readout, target)
    x = np.zeros(len(gram))
    gains = reciprocals(np.sqrt(np.maximum(gram.diagonal()[used], 0) + penalty))
    system = (gram[np.ix_(used, used)] + penalty * np.eye(len(gains))) * gains * gains[:, None]
    values, vectors = descending_eigh(system)
    rank = numerical_rank(values, len(values) + 32)
    root = gains[:, None] * vectors[:, :rank] / np.sqrt(values[:rank])  # root · rootᵀ inverts the system
    solution = root @ (root.T @ gram[used, target])
    if rank < len(values):
        null = vectors[:, rank:]
        null = np.where(np.abs(null) > _NULL_NOISE, null, 0) * gains[:, None]
        null *= reciprocals(np.abs(null).max(axis=0))
        solution -= null @ np.linalg.lstsq(null, solution)[0]  # the least of the equally good coefficients
    x[used] = solution
    z = -x
    z[target] = 1
    energy = max(float(z @ gram @ z), 0)

    # ±(C − Ĉ) ⪯ diag(doubts).
    missing = readout.in_engine_units(readout.missing)
    rounding = readout.rounding * len(gram) * readout.norms**2
    error = math.inf
    if rank == len(values) and deficit < math.inf and (not missing or used.sum() == len(gram) - 1):
        error = _graded_bound(root, z, used, max(deficit + missing, excess) + rounding, excess + rounding)
    if penalty and deficit < math.inf:
        error = min(
            error, (max(deficit + missing, excess) + readout.rounding * readout.energy) * math.sqrt(z @ z) / penalty
        )
    return _Fit(x, error, energy, energy, deficit, excess)


def _graded_bound(
    root: np.ndarray, z: np.ndarray, used: np.ndarray, uncertainties: np.ndarray, overshoots: np.ndarray
) -> float:
    """On the coefficients' error, where −diag(overshoots) ⪯ C − Ĉ, and ±(C − Ĉ) ⪯ diag(doubts)."""
    if not root.size:
        return 0.0
    # The true system is at least 1 − `lost` times the estimated one.
    lost = float(np.linalg.norm(np.sqrt(overshoots[used, None]) * root, 2)) ** 2
    if lost >= 1:
        return math.inf
    reach = float(np.linalg.norm(root @ (root.T * np.sqrt(uncertainties[used])), 2))
    if lost:  # beyond first order, by the Neumann series
        reach += (
            float(np.linalg.norm(root, 2) * np.linalg.norm(np.sqrt(uncertainties[used, None]) * root, 2))
            * lost
            / (1 - lost)
        )
    return reach * math.sqrt(float(uncertainties @ z**2))


def _from_factors(readout: Readout, target: int, penalty: float) -> _Fit:
    """Ĉ is the estimated factors plus what they leave of each column's energy, as in factor analysis.

    The factors alone are fewer than the columns, and would fit any target perfectly.
    """
    reading = readout.reading()
    best = reading.estimate or reading.held
    rest = unexplained(readout, reading)
    used = _predictors(readout, target)
    x = np.zeros(len(rest))
    tie_break = _TIE_BREAK * float(best.energies[-1]) if len(best) else 0.0
    if len(best):
        gains = (rest[used] + penalty + tie_break) ** -0.5
        left, values, right = jacobi_svd(best.rows[:, used] * gains)
        x[used] = gains * ((left.T @ best.rows[:, target]) / (values + 1 / values) @ right)
    z = -x
    z[target] = 1
    energy = float(np.sum((best.rows @ z) ** 2) + rest @ z**2)
    held = float(np.sum((reading.held.rows @ z) ** 2))
    coarse = readout.coarse_rounding(reading)
    deficit = reading.deficit + coarse
    excess = reading.excess + coarse

    error = math.inf
    if penalty and deficit < math.inf:
        # Ĉ exceeds H by what the shrinks took, which the deficit covers, and by the diagonal.
        difference = max(deficit + readout.in_engine_units(readout.missing), deficit + excess + float(rest.max()))
        # The other rounding is as if each column of A were off by that share of its norm.
        moved = readout.rounding * math.sqrt(readout.energy * (held + deficit * (z @ z)))
        error = ((difference + tie_break) * math.sqrt(z @ z) + moved) / penalty
        error += readout.rounding * float(np.abs(z) @ readout.norms) / math.sqrt(penalty)
    return _Fit(x, error, energy, held, deficit, excess)


def _warning(readout: Readout, fit: _Fit, has_gram: bool) -> str | None:
    if fit.error_bound <= np.linalg.norm(fit.coefficients):
        return None
    start = "these coefficients cannot be told from the sketch's error"
    if fit.deficit == math.inf:
        return f"{start}, on which this method has no bound"
    if has_gram and not readout.missing:
        return f"{start}: the columns are nearly dependent, or unrelated to the target; give a ridge"
    return f"{start}: give a larger ridge, or use a larger size or the method exact"
