"""Where each group of lines lacks its cells.

In counts, a light row lacks cells mostly in the heavy columns, and a heavy row in the light ones, since it has all the
others. The mean of B over a row's missing cells depends on which. The sample tells it for each pair of a group of rows
and a group of columns, but at low rates one cell of great weight can stand for a whole pair. So the shares are pulled
toward a simple model, as far as their noise warrants.
"""

import numpy as np
import scipy.sparse as sp

from sketch_core.transformed.estimates.missing import GROUP_NUMBERS, Missing, beyond_noise, quotient
from sketch_core.transformed.estimates.transformed_cells import TransformedCells

# The variances are themselves estimates, so a departure from the model must exceed a multiple of them.
_CAUTION = 4.0


def missing_shares(cells: TransformedCells, rows: Missing, columns: Missing) -> tuple[np.ndarray, np.ndarray]:
    """For each group of rows, the share of its missing Σ |f| in each group of columns; and the other way round."""
    sums, variances = np.zeros((2, GROUP_NUMBERS, GROUP_NUMBERS))
    for chunk, values, extra_weights in cells.terms():
        pairs = rows.groups.numbers.take(chunk.i).astype(np.intp) * GROUP_NUMBERS + columns.groups.numbers.take(chunk.j)
        sizes = np.abs(values) * extra_weights
        sums += np.bincount(pairs, sizes, sums.size).reshape(sums.shape)
        variances += np.bincount(pairs, sizes**2, sums.size).reshape(sums.shape)
    return _steadied(sums, variances, rows, columns), _steadied(sums.T, variances.T, columns, rows)


def concentrations(across: Missing) -> np.ndarray:
    """For each group, the sum of the squares of its lines' shares in it."""
    return _by_group(across, _shares_within(across) ** 2)


def group_means(table: np.ndarray, across: Missing) -> np.ndarray:
    """For each group of the table's rows, their mean, weighted by the size of what each of those lines lacks."""
    places = across.groups.numbers, np.arange(len(table))
    return sp.csr_array((_shares_within(across), places), (GROUP_NUMBERS, len(table))) @ table


def _shares_within(lines: Missing) -> np.ndarray:
    """Of each line in its group. A size that rests on one cell of great weight counts as the group's usual one."""
    usual = lines.groups.ratio(lines.size, lines.size > 0) * (lines.size > 0)
    sizes = usual + (lines.size - usual) * beyond_noise((lines.size - usual) ** 2, _CAUTION * lines.total_variance)
    return quotient(sizes, lines.groups.total(sizes))


def _steadied(sums: np.ndarray, variances: np.ndarray, lines: Missing, across: Missing) -> np.ndarray:
    """The model is a blend: cells are missing evenly across, or in proportion to what each line across lacks."""
    even = _normalised(_by_group(across, across.size > 0))
    tilt = _normalised(_by_group(across, across.size)) - even
    totals = sums.sum(axis=1, keepdims=True)
    departures = np.where(totals > 0, quotient(sums, totals) - even, 0)
    variances = quotient(variances, totals**2)
    # What a wrong share costs a product: more where it falls on few lines across, and in a group that lacks much.
    cost = concentrations(across)
    importance = _normalised(_by_group(lines, lines.size**2))

    fit = quotient(cost * tilt, cost @ tilt**2)
    blends = departures @ fit
    blend_variances = variances @ fit**2
    pooled = importance @ blends
    pooled *= beyond_noise(pooled**2, _CAUTION * importance**2 @ blend_variances)
    blends = pooled + (blends - pooled) * beyond_noise((blends - pooled) ** 2, _CAUTION * blend_variances)
    model = blends.clip(0, 1)[:, None] * tilt
    rest = np.where(totals > 0, departures - model, 0)
    return even + model + rest * beyond_noise(rest**2 @ cost, _CAUTION * variances @ cost)[:, None]


def _by_group(lines: Missing, values: np.ndarray) -> np.ndarray:
    return np.bincount(lines.groups.numbers, values, GROUP_NUMBERS)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return quotient(weights, weights.sum())
