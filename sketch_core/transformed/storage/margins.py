"""Sums for each row and each column, in one vector of n + d with the rows first."""

import numpy as np

from sketch_core.jit.compiled import bits_of, compiled, float_of, mix
from sketch_core.snapshot import State, damaged
from sketch_core.transformed.storage import arithmetic
from sketch_core.transformed.storage.cells import Cells, Run

MAX_VOLUME = 1e305
"""The largest sum of all |Δ|, under which no cell or total can overflow."""
LEAST_BYTES_PER_LINE = 2
"""For a sum that is cut to its sign and exponent."""
# While the sums take more than this share of the room, they are cut to so many bits of mantissa.
_PRECISIONS = (1 / 8, arithmetic.ROUNDED_BITS), (0.6, 8), (0.6, 3), (0.6, 0)


class Margins:
    """A name that pickles of snapshot format 1 refer to. `format1` reads its attributes."""


def packed_sums(sums: np.ndarray, room: int, dither: np.uint64) -> Cells:
    """Small counts take about a byte a line. Sums that would crowd out the cells are rounded, without bias."""
    sums = sums.clip(-MAX_VOLUME, MAX_VOLUME)  # rounding may have carried them past the true ones
    packed = _packed(sums)
    for share, bits in _PRECISIONS:
        if packed.nbytes > share * room:
            packed = _packed(_cut(sums, bits, dither))
    return packed


def unpacked_sums(packed: Cells, count: int) -> np.ndarray:
    sums = np.zeros(count)
    for run in packed:
        sums[run.keys] = run.values
    return sums


def _packed(sums: np.ndarray) -> Cells:
    lines = np.flatnonzero(sums)
    packed = Cells()
    packed.add([Run(lines, sums[lines], np.zeros(len(lines), np.uint8))])
    return packed


@compiled
def _cut(sums: np.ndarray, bits: int, dither: np.uint64) -> np.ndarray:
    """With so many bits of mantissa, rounded up at random."""
    lost = np.uint64((1 << arithmetic.MANTISSA_BITS - bits) - 1)
    truncated = np.empty_like(sums)
    for line in range(len(sums)):
        value = float_of((bits_of(sums[line]) + (mix(np.uint64(line) + dither) & lost)) & ~lost)
        truncated[line] = min(max(value, -MAX_VOLUME), MAX_VOLUME)
    return truncated


def lines_state(name: str, lines: np.ndarray) -> dict[str, np.ndarray]:
    """A table of sums for a snapshot. Untouched lines are left out where that is much shorter."""
    used = np.flatnonzero(lines.any(axis=1))
    return {name: lines[used], f"{name}_used": used} if len(used) < len(lines) // 2 else {name: lines}


def restore_lines(state: State, name: str, lines: np.ndarray) -> None:
    used = np.arange(len(lines))
    if f"{name}_used" in state.arrays:
        used = state.array(f"{name}_used", np.int64, (None,))
    stored = state.array(name, np.float64, (len(used), lines.shape[1]))
    if ((used < 0) | (used >= len(lines))).any() or (np.abs(stored) > 2 * MAX_VOLUME).any():
        raise damaged(f"the sums of the {name} are out of range")
    lines[used] = stored
