"""What can be said of the cells that each row and column lacks.

A line's sampled cells tell of its missing ones, but it may have few or none. Two more things help. The sum of its
missing values is known exactly, which predicts the sum of their f, and betrays a single large one. And lines
of like weight have like cells, so they are put in groups that pool what they know.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketch_core.jit.compiled import compiled, frozen
from sketch_core.transformed.estimates.transformed_cells import TransformedCells

# A group needs so many lines and sampled cells for its means to be steady.
_GROUP_LINES = 40
_GROUP_CELLS = 400
_MOST_GROUPS = 32
GROUP_NUMBERS = _MOST_GROUPS + 1
# A line's own cells are pooled with so many of its group's.
_BORROWED_CELLS = 3
# A missing sum that is more standard errors than this from its estimate holds a cell unlike the sampled ones.
_SURPRISE = 8.0
# From so many on it may, though chance alone gives such a gap to many lines.
_SUSPICION = 2.0
# An f that gains more than this from doubling its value is clearly faster than linear.
_CONVEX_GAIN = 2.1
# No correction moves the sample's own sum by more than so many of its standard errors.
_PLAUSIBLE = 4.0
# A line whose squared gap from its group's prediction is above so many variances is unlike the group.
_OUTLIER = 2.0
# A spread of this share of the noise cannot be told from none, and the errors allow for it.
_UNSEEN_SPREAD = 0.6
# A negative sum below this share of the largest is what rounding has left of a cancellation.
_NEGLIGIBLE = 1e-9
_MOMENTS = 8


@dataclass(frozen=True, eq=False)
class Groups:
    numbers: np.ndarray
    """Each line's group."""

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each line, the sum over its group."""
        return np.bincount(self.numbers, values)[self.numbers]

    def ratio(self, numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
        return quotient(np.bincount(self.numbers, numerators), np.bincount(self.numbers, denominators))[self.numbers]

    def median(self, values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        chosen = (values[is_counted & (self.numbers == group)] for group in range(self.numbers.max() + 1))
        return np.array([np.median(some) if len(some) else 0.0 for some in chosen])[self.numbers]


@dataclass(frozen=True, eq=False)
class Missing:
    """Estimates for each line of one axis, in the unit of the transformed cells. All are zero for a whole line."""

    groups: Groups
    total: np.ndarray
    """Σ f over the missing cells."""
    total_variance: np.ndarray
    plain_total: np.ndarray
    """Its unbiased estimate, from the sampled cells alone."""
    size: np.ndarray
    """Σ |f|."""
    energy: np.ndarray
    """Σ f²."""
    noise: np.ndarray
    """What Σ ((1/p − 1)·f)² over the sampled cells is, on average."""
    unsampled_variance: np.ndarray
    """What the sampled cells' own estimate of a sum's variance may be short of: one usual cell, and any hidden one."""

    @property
    def nbytes(self) -> int:
        return self.groups.numbers.nbytes + 7 * self.total.nbytes


def quotient(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Zero where the denominator is too small to divide by."""
    return np.divide(numerators, denominators, out=np.zeros(np.shape(numerators)), where=denominators > 1e-150)


def beyond_noise(square: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """James and Stein's factor: the share of an estimate to believe, from its square and its variance."""
    return quotient(np.maximum(square - variance, 0), square)


class _Scale(NamedTuple):
    """Of the raw values."""

    unit: float
    largest: float
    """Twice the largest kept cell, in that unit."""
    is_signed: bool


def missing_cells(cells: TransformedCells) -> tuple[Missing, Missing]:
    """Of the rows, and of the columns, of a sample that lacks some."""
    sample = cells.sample
    assert sample.lost is not None
    ends = np.array([(0, 0), *((chunk.values.min(), chunk.values.max()) for chunk in sample.chunks())])
    largest = float(np.abs(ends).max())
    unit = max(largest, float(np.abs(sample.lost).max())) or 1.0
    scale = _Scale(unit, 2 * largest / unit, bool(min(ends.min(), sample.lost.min()) < -_NEGLIGIBLE * unit))
    moments = sample.by_axis(np.zeros((len(sample.lost), _MOMENTS)))
    for chunk, values, extra_weights in cells.terms():
        _add_moments(chunk.i, chunk.j, chunk.values / unit, frozen(values), extra_weights, *moments)
    return _missing(cells, 0, moments[0].T, scale), _missing(cells, 1, moments[1].T, scale)


def _missing(cells: TransformedCells, axis: int, moments: np.ndarray, scale: _Scale) -> Missing:
    rates = cells.sample.rates
    is_signed = scale.is_signed
    assert rates is not None and cells.sample.lost is not None
    lost = cells.sample.by_axis(cells.sample.lost)[axis] / scale.unit
    count, f_sum, f_size, f_energy, f_noise, raw_sum, raw_variance, covariance = moments
    # Values of one sign cannot hide behind a sum of zero.
    lacks_cells = rates.may_lack_cells(axis) & (is_signed | (lost != 0))
    lightness = rates.levels(axis) if is_signed else -cells.sample.totals[axis]
    groups = _grouped(lacks_cells, lightness, lost, count)

    def f_of(raw: np.ndarray) -> np.ndarray:
        return cells.of_unplaced(raw * scale.unit)

    def standard_error(variance: np.ndarray) -> np.ndarray:
        """With one usual cell more, since a line may have none."""
        return np.sqrt(variance + groups.median(quotient(variance, count), count > 0))

    gap = lost - raw_sum
    usual_gap = standard_error(raw_variance)
    hidden = np.where(np.abs(gap) > _SURPRISE * usual_gap, gap, 0)

    # The regression estimator: the sample's own sum, corrected by how far off it is for the raw values.
    slope = groups.ratio(covariance, raw_variance)
    f_variance = f_energy + f_noise
    variance = np.maximum(f_variance - 2 * slope * covariance + slope**2 * raw_variance, 0)
    predictor = np.ones(len(lost)) if is_signed else lost - hidden
    total, variance = _pooled(groups, f_sum + slope * (gap - hidden), variance, count, predictor)
    # Under an f that grows slowly, a few very large values would pass for a great many cells.
    limit = np.maximum(_PLAUSIBLE * standard_error(f_variance), np.abs(f_of(gap)))
    is_clipped = (np.abs(total - f_sum) > limit) & ~np.isclose(np.abs(total - f_sum), limit, atol=0)
    variance = np.where(is_clipped, (limit / 2) ** 2, variance)
    total = total.clip(f_sum - limit, f_sum + limit)

    is_positive = np.array_equal(f_sum, f_size)
    total = np.maximum(total, 0) if is_positive else total
    size = total if is_positive else (count * f_size + groups.ratio(f_size, np.ones(len(lost)))) / (count + 1)

    def in_proportion_to_size(moment: np.ndarray) -> np.ndarray:
        own_size = f_size + _BORROWED_CELLS * groups.ratio(f_size, count)
        return size * quotient(moment + _BORROWED_CELLS * groups.ratio(moment, count), own_size)

    # A hidden sum may be one cell or many. The estimate takes the lesser, and the error the one.
    hidden_total = np.where(np.abs(slope * hidden) < np.abs(f_of(hidden)), slope * hidden, f_of(hidden))
    # Under an f that grows fast, a smaller surprise may be a cell that matters, if the sample has any that large.
    is_suspect = (np.abs(gap) > _SUSPICION * usual_gap) & (np.abs(gap) <= scale.largest)
    is_convex = np.abs(f_of(gap)) > _CONVEX_GAIN * np.abs(f_of(gap / 2))
    suspect = np.where(is_suspect & is_convex, gap, hidden)
    hidden_energy = f_of(suspect) ** 2
    is_linear = np.isclose(f_of(suspect), slope * suspect, atol=0)
    return Missing(
        groups,
        total=lacks_cells * (total + hidden_total),
        total_variance=lacks_cells * (variance + ~is_linear * hidden_energy),
        plain_total=lacks_cells * f_sum,
        size=lacks_cells * (size + np.abs(hidden_total)),
        energy=lacks_cells * (in_proportion_to_size(f_energy) + hidden_energy),
        noise=lacks_cells * in_proportion_to_size(f_noise),
        unsampled_variance=lacks_cells * (groups.ratio(f_variance, count) + hidden_energy),
    )


def _grouped(lacks_cells: np.ndarray, lightness: np.ndarray, lost: np.ndarray, counts: np.ndarray) -> Groups:
    """From heavy to light, with equal shares of the lines, of the sampled cells and of the lost sums taken together.

    The heaviest lines differ most, and so get the smallest groups. Group 0 has the whole lines.
    """
    lines = np.flatnonzero(lacks_cells)
    lines = lines[np.lexsort((-np.abs(lost[lines]), lightness[lines]))]
    wanted = min(len(lines) // _GROUP_LINES, int(counts[lines].sum()) // _GROUP_CELLS, _MOST_GROUPS)
    shares = sum(part / (part.sum() or 1) for part in (np.ones(len(lines)), counts[lines], np.abs(lost[lines])))
    before = np.cumsum(shares) - shares
    numbers = np.zeros(len(lost), np.uint8)
    numbers[lines] = 1 + np.minimum(before * max(wanted, 1) // 3, _MOST_GROUPS - 1)
    return Groups(numbers)


def _pooled(
    groups: Groups, estimates: np.ndarray, variances: np.ndarray, counts: np.ndarray, predictor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Empirical Bayes: each estimate moves toward its group's multiple of `predictor`, as far as its noise warrants."""
    predicted = predictor * groups.ratio(estimates, predictor)
    gaps = predicted - estimates
    sizes = np.maximum(np.abs(predicted), np.abs(estimates))
    usual = groups.ratio(variances, sizes) * sizes
    noise = (variances + usual) / 2 + groups.ratio(variances, counts)
    # How far the truth lies from the prediction: as in the group's large lines, or in most of its lines, or as the
    # line itself shows.
    excess = gaps**2 - variances
    spread = np.maximum.reduce(
        [
            groups.ratio(excess, predicted**2) * predicted**2,
            groups.ratio(quotient(excess, noise).clip(None, _SURPRISE**2), noise > 0) * noise,
            gaps**2 - _OUTLIER * noise,
            np.zeros(len(gaps)),
        ]
    )
    shrinkage = quotient(noise, noise + spread)
    return estimates + shrinkage * gaps, (1 - shrinkage) ** 2 * noise + shrinkage**2 * (spread + _UNSEEN_SPREAD * noise)


@compiled(_nrt=False)
def _add_moments(
    i: np.ndarray,
    j: np.ndarray,
    raw: np.ndarray,
    values: np.ndarray,
    extra_weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Adds each cell to its line of `rows`, (n, 8), and of `columns`, (d, 8), in the order that `_missing` reads."""
    for cell in range(len(i)):
        extra = extra_weights[cell]
        f = extra * values[cell]
        raw_spread = extra * (extra + 1) * raw[cell]
        terms = (
            np.float64(extra > 0),
            f,
            abs(f),
            f * values[cell],
            f * f,
            extra * raw[cell],
            raw_spread * raw[cell],
            raw_spread * values[cell],
        )
        for moment in range(_MOMENTS):
            rows[i[cell], moment] += terms[moment]
            columns[j[cell], moment] += terms[moment]
