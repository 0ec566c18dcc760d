"""Rows on their way in: checked, and read in pieces, so that a large or memory-mapped array is never copied whole."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.algebra.row_operator import COMPILED_PASS_FROM, sum_of_squares, without_repeats
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.options import MAX_WEIGHT, CovarianceOptions
from sketch_core.validation import as_row_weights, as_rows, as_table, is_float32_or_less, require_finite

# A dense piece has about this many values: few enough to stay in the processor's cache...
_PIECE_VALUES = 2**21
# ...but this many times `size` rows, which spreads the cost of a shrink...
_EFFICIENT_SIZES = 24
# ...unless that takes more values than this. It always has enough rows to be projected.
_MOST_VALUES = 2**24
_LEAST_SIZES = 4
# Buffered rows are copied in front of a batch of up to so many times their number.
_JOINED_RATIO = 8
# In this range of energies, float32's own sum of squares is to be trusted.
_FLOAT32_ENERGIES = 1e-25, 1e35


def piece_rows(spec: CovarianceOptions) -> int:
    size = min(spec.size, spec.dim)
    wanted = max(_PIECE_VALUES // spec.dim, _EFFICIENT_SIZES * size)
    return max(min(wanted, _MOST_VALUES // spec.dim), _LEAST_SIZES * size, 32)


def checked(rows: Any, weights: Any, dim: int) -> GivenRows:
    """All of a batch, with its shape and weights checked. Dense values are left as they lie, for `ready`."""
    if isinstance(rows, np.ndarray) or not sp.issparse(rows):
        rows = as_table(rows, dim)
    else:
        rows = without_repeats(as_rows(rows, dim, canonical=False))
    return GivenRows(rows, None if weights is None else as_row_weights(weights, rows.shape[0], MAX_WEIGHT))


def starts_of_pieces(batch: GivenRows, most_rows: int) -> list[int]:
    """Where to cut a batch into pieces of nearly equal height; the last is its end. Sparse rows stay whole."""
    height = batch.count
    count = -(-height // most_rows) if isinstance(batch.rows, np.ndarray) else 1
    return [0, height] if count == 1 else [height * number // count for number in range(count + 1)]


def ready(piece: GivenRows, first_row: int, spec: CovarianceOptions) -> tuple[GivenRows, float]:
    """The piece in its working type, and a bound on its sum of squares, weighted or not. That may be infinite."""
    heaviest = 1.0 if piece.weights is None else float(piece.weights.max(initial=1))
    if not isinstance(piece.rows, np.ndarray):
        return piece, sum_of_squares(piece.rows) * heaviest
    is_float32 = is_float32_or_less(piece.rows)
    rows = _contiguous(piece.rows, np.float32 if is_float32 else np.float64)
    # One pass finds the energy, and shows whether any value is not finite.
    increment = None
    is_large = rows.size >= COMPILED_PASS_FROM and rows.nbytes > spec.buffer_bytes
    if is_large and piece.weights is None and (spec.takes_rows_as_given or spec.only_centres):
        with np.errstate(over="ignore", invalid="ignore"):
            increment = ScaledRows.of_rows(rows, None)
            energy = increment.energy
    else:
        energy = sum_of_squares(rows)
        if is_float32 and not _FLOAT32_ENERGIES[0] < energy < _FLOAT32_ENERGIES[1]:
            energy = sum_of_squares(rows.astype(np.float64))
    if not energy < math.inf:
        require_finite(rows, "rows", first_row)
    return GivenRows(rows, piece.weights, increment), energy * heaviest


def is_worth_joining(first: GivenRows, second: GivenRows) -> bool:
    """Whether copying both into one block costs less, in time and memory, than a shrink for each."""
    is_alike = first.is_dense == second.is_dense and second.count <= _JOINED_RATIO * first.count
    return is_alike and first.rows.size + second.rows.size <= _MOST_VALUES


def _contiguous(rows: np.ndarray, dtype: Any) -> np.ndarray:
    if rows.dtype == dtype and rows.flags.c_contiguous and rows.flags.aligned:
        return rows
    with np.errstate(over="ignore"):
        return np.array(rows, dtype, order="C")
