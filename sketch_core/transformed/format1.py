"""Reading the transformed sketches of snapshot format 1, and the pickles of its release.

Its default method held cells in a hash table, and well-filled columns as float32 arrays. A cell was kept if its column
was whole, or else by its row's level, with the hash and the thresholds of today. Both sampling methods also held four
sums for each line, of which the first is its total.
"""

from typing import Any

import numpy as np

from sketch_core.snapshot import State, damaged
from sketch_core.transformed import arithmetic
from sketch_core.transformed.cells import Run
from sketch_core.transformed.margins import MAX_VOLUME, restore_lines
from sketch_core.transformed.options import TransformedOptions
from sketch_core.transformed.rates import Rates

_KEY_BITS = 52
"""A table's word has the key below, and the exponent of the cell's noise above."""
_SUMS_PER_LINE = 4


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
    rates = Rates.by_row(levels, engine.array("chances", np.float32, shape[1:]) > 0)
    return rates if rates.may_lack_cells(0).any() else None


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
