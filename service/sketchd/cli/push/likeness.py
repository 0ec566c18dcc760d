"""A sample of a file's rows, by which an edited copy of it is recognised.

It holds the rows with the smallest hashes (a bottom-k sample), so two files that share rows sample the same ones.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.naming.texts import Texts
from sketchd.model.batches import Batch

# So many fit into one mark.
_STORED = 48
# With so many, a file still has an earlier one's sample among them after it has grown twentyfold.
_HELD = 1000
# Of a float's 52. The rest are 11 digits, which outlast a spreadsheet's rounding to 15.
_DROPPED_BITS = np.uint64(16)
# Days of events share many rows by chance. Only so large a share of so many, in the same order, is taken for an edit.
_SURE_SHARE = 0.9
_SURE_COUNT = 16


class Overlap(NamedTuple):
    share: float
    """Of the earlier file's rows."""
    is_edit: bool


class RowSample:
    def __init__(self) -> None:
        self.hashes = np.empty(0, np.uint64)
        """Ascending."""
        self._places = np.empty(0, np.int64)
        """Of each in the file, or -1 for a row that it has more than once, which says nothing of the file."""
        self._count = 0

    def add(self, batch: Batch) -> None:
        hashes = _row_hashes(batch)
        places = np.flatnonzero(hashes <= self.hashes[-1]) if len(self.hashes) == _HELD else np.arange(len(batch))
        held, first, counts = np.unique(np.r_[self.hashes, hashes[places]], return_index=True, return_counts=True)
        self._places = np.where(counts == 1, np.r_[self._places, self._count + places][first], -1)[:_HELD]
        self.hashes = held[:_HELD]
        self._count += len(batch)

    def stored(self) -> list[int]:
        """In the file's order."""
        single = np.flatnonzero(self._places >= 0)[:_STORED]
        return self.hashes[single[np.argsort(self._places[single])]].tolist()

    def overlap(self, earlier: list[int], skipped: int) -> Overlap:
        """Of an `earlier` stored sample with the rows after the `skipped` ones."""
        known = dict(zip(self.hashes.tolist(), self._places.tolist(), strict=True))
        places = [known[row] for row in earlier if known.get(row, -1) >= skipped]
        share = len(places) / len(earlier)
        return Overlap(share, share >= _SURE_SHARE and len(places) >= _SURE_COUNT and places == sorted(places))


def _row_hashes(batch: Batch) -> np.ndarray:
    """Samples are stored, so this must not change."""
    hashes = np.zeros(len(batch), np.uint64)
    for name in ("rows", "index", "weights", "times", "i", "j", "delta"):
        if (value := getattr(batch, name, None)) is not None:
            hashes = _mixed(hashes + _weighted_sums(value))
    return hashes


def _weighted_sums(value: Any) -> np.ndarray:
    """Of each row's numbers, or each name's bytes, with a random weight for each position."""
    if isinstance(value, Texts):
        edges = value.offsets - value.offsets[0]
        positions = np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges))
        terms = value.data.astype(np.uint64) * _weights(positions)
    elif sp.issparse(value):
        edges = value.indptr
        terms = _rounded(value.data) * _weights(value.indices)
    else:
        table = value[:, None] if value.ndim == 1 else value
        return _rounded(table) @ _weights(np.arange(table.shape[1]))
    return np.diff(np.r_[np.uint64(0), np.cumsum(terms)][edges])


def _rounded(numbers: np.ndarray) -> np.ndarray:
    bits = np.add(numbers, 0.0, dtype=np.float64).view(np.uint64)  # a copy, with no negative zero
    bits += np.uint64(1) << _DROPPED_BITS - np.uint64(1)
    bits >>= _DROPPED_BITS
    return bits


def _weights(positions: np.ndarray) -> np.ndarray:
    return _mixed(positions.astype(np.uint64)) | np.uint64(1)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's step."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
