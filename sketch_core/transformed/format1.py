"""Reading the transformed sketches of snapshot format 1, and the pickles of its release.

Its default method held cells in a hash table, and well-filled columns as float32 arrays. A cell was kept if its column
was whole, or else by its row's level, with the hash and the thresholds of today. Both sampling methods also held four
sums for each line, of which the first is its total.
"""

from typing import Any

import numpy as np

from sketch_core.jit.compiled import compiled, mix, salt_of
from sketch_core.snapshot import State, damaged
from sketch_core.transformed.options import TransformedOptions
from sketch_core.transformed.storage import arithmetic
from sketch_core.transformed.storage.cells import Run
from sketch_core.transformed.storage.margins import MAX_VOLUME, restore_lines
from sketch_core.transformed.storage.rates import WHOLE, Rates, stored_chances

_KEY_BITS = 52
"""A table's word has the key below, and the exponent of the cell's noise above."""
_SUMS_PER_LINE = 4
_COLUMN_DRAWS_PURPOSE = 1
# The whole columns' draws must be so many standard errors below the others', to show that the draws chose them.
_CONVINCING = 3.0
# The typical column's energy and the chances depend on each other, and settle at once.
_CHANCE_ROUNDS = 3


def is_format_1(engine: State) -> bool:
    return "margins" in engine.fields


def totals_of(engine: State, shape: tuple[int, int]) -> np.ndarray:
    """(n + d,)"""
    rows, columns = (np.zeros((extent, _SUMS_PER_LINE)) for extent in shape)
    restore_lines(engine.part("margins"), "rows", rows)
    restore_lines(engine.part("margins"), "columns", columns)
    return np.concatenate([rows[:, 0], columns[:, 0]])


def rates_of(engine: State, shape: tuple[int, int]) -> Rates | None:
    if "levels" not in engine.arrays:
        return None
    levels = engine.array("levels", np.uint8, shape[:1])
    rates = Rates.by_row(levels, stored_chances(engine, shape[1]))
    return rates if rates.may_lack_cells(0).any() else None


def has_lost_chances(rates: Rates, spec: TransformedOptions) -> bool:
    """Whether these are the rates of format 1, as they were once rewritten in format 2 without the columns' chances.

    Until such a sketch is next thinned, its columns are either whole or at one level, and the whole ones drew low.
    """
    is_whole = rates.columns == WHOLE
    if rates.chances is not None or spec.is_open or not spec.column_share or not is_whole.any():
        return False
    if len(np.unique(rates.columns[~is_whole])) != 1:
        return False
    draws = _column_draws(len(is_whole), salt_of(spec.seed, _COLUMN_DRAWS_PURPOSE))
    standard_error = np.sqrt((1 / is_whole.sum() + 1 / (~is_whole).sum()) / 12)
    return bool(draws[~is_whole].mean() - draws[is_whole].mean() > _CONVINCING * standard_error)


def with_chances(rates: Rates, energies: np.ndarray) -> Rates:
    """For rates that have lost them, from the columns' energies.

    A chance was in proportion to the column's energy plus the typical one, up to 1. The factor is that at which the
    whole columns stand for as many as there are.
    """
    is_whole = rates.columns == WHOLE
    chances = is_whole.astype(np.float32)
    is_member = is_whole & (energies > 0)
    if is_member.any():
        energies = energies[is_member] / energies[is_member].max()
        count = len(energies) + np.count_nonzero(~is_whole)
        weights = np.ones(len(energies))
        for _ in range(_CHANCE_ROUNDS):
            scores = energies + max(np.quantile(energies, 0.5, weights=weights, method="inverted_cdf"), 1e-100)
            ascending = np.sort(scores)
            # If the m lowest are the uncertain ones, for each m. A wrong m only gives a higher threshold.
            thresholds = (count - np.arange(len(scores))[::-1]) / np.cumsum(1 / ascending)
            weights = np.maximum(thresholds.min() / scores, 1)
        chances[is_member] = 1 / weights
    levels = rates.rows.astype(np.int64) + rates.columns.max()
    return Rates.by_row(levels.clip(0), chances)


@compiled
def _column_draws(width: int, salt: np.uint64) -> np.ndarray:
    """Uniform in [0, 1). A column stayed whole while its draw was below its chance."""
    draws = np.empty(width)
    for column in range(width):
        draws[column] = (mix(np.uint64(column) + salt) & np.uint64(2**32 - 1)) / 2**32
    return draws


def warm_up() -> None:
    _column_draws(1, salt_of(0, _COLUMN_DRAWS_PURPOSE))


def cells_of(engine: State, shape: tuple[int, int]) -> Run:
    parts = zip(_table_cells(engine.part("table")), _dense_cells(engine, shape), strict=True)
    keys, values, histories = map(np.concatenate, parts)
    order = np.flatnonzero(values)
    order = order[np.argsort(keys[order])]
    run = Run(keys[order], values[order], histories[order])
    is_inside = run.keys.max(initial=0) < shape[0] * shape[1] and (np.abs(run.values) <= MAX_VOLUME).all()
    if not is_inside or not np.diff(run.keys).all():
        raise damaged("a cell is out of range, or is there twice")
    return run


def _table_cells(table: State) -> Run:
    words, bits = table.array("cells", np.uint64, (None, 2)).T
    values = bits.copy().view(np.float64)
    exponents = (bits << 1 >> arithmetic.MANTISSA_BITS + 1).astype(np.int64)
    falls = (words >> _KEY_BITS).astype(np.int64) - (exponents - arithmetic.FULL_NOISE_BITS)
    histories = np.where(_is_whole(values), 0, falls.clip(0, arithmetic.MOST_FALL) << 1)
    return Run((words & 2**_KEY_BITS - 1).astype(np.int64), values, histories.astype(np.uint8))


def _dense_cells(engine: State, shape: tuple[int, int]) -> Run:
    """NaN stands for a cell that moved to the table, and an odd last bit marks a rounded one."""
    dense = engine.array("dense", np.float32, (None, shape[0]), finite=False)
    homes = engine.array("homes", np.int32, shape[1:]) if "homes" in engine.arrays else np.empty(0, np.int32)
    columns = np.flatnonzero(homes >= 0)
    if not np.array_equal(np.sort(homes[columns]), np.arange(len(dense))):
        raise damaged("the whole columns do not agree with their index")
    which, i = np.nonzero(np.abs(dense) > 0)
    values = dense[which, i]
    is_rounded = (values.view(np.uint32) & engine.integer("rounded", 0, 1) == 1) & ~_is_whole(values)
    j = columns[np.argsort(homes[columns])][which]
    return Run(i * shape[1] + j, values.astype(np.float64), is_rounded.astype(np.uint8))


def _is_whole(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return values == np.floor(values)


def state_of_attributes(attributes: dict[str, Any], spec: TransformedOptions) -> State:
    """Of a sketch that was pickled attribute by attribute."""
    held = vars(attributes["_engine"])
    if spec.method == "polysum":
        engine = State({}, {"counters": held["_counters"].reshape(spec.matrix_shape()[0], -1), "peaks": held["_peaks"]})
    elif spec.method == "logsum":
        engine = State({}, {"buckets": held["_ksets"].reshape(-1, held["_ksets"].shape[-1])})
    else:
        arrays = {name: held[f"_{name}"] for name in ("dense", "levels", "chances", "homes")}
        engine = State({"rounded": int(held["_rounded"])}, arrays)
        engine.put("table", State({}, {"cells": held["_table"].slots}))
    if "margins" in held:
        engine.put("margins", State({}, {"rows": held["margins"].rows, "columns": held["margins"].columns}))
    state = State({"updates": attributes["_count"], "volume": attributes["_volume"]})
    state.put("engine", engine)
    return state
