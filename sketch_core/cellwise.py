"""What the kinds that take (i, j, Δ) updates share: ids in, names out, and factors that are kept between queries."""

import dataclasses
import warnings
from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from sketch_core.base import Sketch
from sketch_core.errors import SketchWarning
from sketch_core.factorization import Factorization, part_of
from sketch_core.labels import AXES
from sketch_core.naming import frames
from sketch_core.naming.addressing import Located
from sketch_core.naming.texts import Texts
from sketch_core.results import Factors
from sketch_core.validation import as_count, as_triples, checked_updates

# Callers ask for few different k. Besides the latest factors, others are kept up to this size.
_OLDER_FACTORS_BYTES = 64 * 2**20
_MOST_KEPT_FACTORS = 4
# Past a public method, and the wrapper that locks it.
_CALLERS_FRAME = 3

Result = TypeVar("Result")


class CellwiseSketch(Sketch):
    """A sketch of a matrix whose cells are addressed by their row's and their column's ids."""

    _factorizations: dict[Hashable, Factorization]

    def __new__(cls, *_: Any, **__: Any) -> Any:
        sketch = super().__new__(cls)
        sketch._factorizations = {}
        return sketch

    @property
    def shape(self) -> tuple[int, int]:
        """Of A. An open sketch's grows with its names."""
        if self.spec.is_open:
            return len(self._names.rows), len(self._names.columns)
        height, width = self.spec.matrix_shape()
        assert height is not None
        return height, width

    @property
    def cached_bytes(self) -> int:
        return sum(kept.nbytes for kept in self._factorizations.values())

    def update(self, i: Any, j: Any = None, delta: Any = None) -> None:
        """Add each `delta` to the cell in row `i` and column `j`.

        - `i`, `j`: equally long lists, arrays or columns of ids. In an open sketch an id is a name: text, or an
          integer, where 31 and "31" are the same. With a shape, a number is an index and a string is a name. A new name
          takes the next free index.
        - `delta`: as many finite numbers, or one for all. A negative one takes away.

        Or give one pandas, polars or Arrow frame of those columns; with only two, each line adds 1. Or give one SciPy
        sparse matrix, whose indices are the ids.
        """
        if j is None and delta is None and sp.issparse(i):
            i, j, delta = as_triples(i)
        triples = (
            frames.aligned_triples(i, self.roles) if j is None and frames.is_frame(i) else frames.Aligned((i, j, delta))
        )
        i, j, delta = triples.values
        rows, columns = self.locate(i, j)
        self.update_located(rows, columns, delta)
        if triples.names:
            self.roles = triples.names
        if warning := triples.warning or rows.warning or columns.warning:
            warnings.warn(warning, SketchWarning, _CALLERS_FRAME)

    def locate(self, i: Any, j: Any) -> tuple[Located, Located]:
        """The first half of `update`, which changes nothing: the indices of the ids `i` and `j`, and the new names."""
        has_data = bool(self.summary()["updates"])
        rows = self._addressing(0).for_update(i, "i", has_data=has_data)
        return rows, self._addressing(1).for_update(j, "j", has_data=has_data)

    def update_located(self, rows: Located, columns: Located, delta: Any) -> None:
        """The second half: add `delta` at these `rows` and `columns`. The sketch must have gained no names since."""
        height, width = self.shape
        if self.spec.is_open:
            height += len(rows.new_names)
            width += len(columns.new_names)
        i, j, delta = checked_updates(rows.indices, columns.indices, delta, (height, width))
        if len(delta):
            self._add_cells(i, j, delta, (rows.new_names, columns.new_names))
            self._factorizations = {}

    def _aligned_factor(self, factor: Any, axis: int, lines: np.ndarray | None, inner_axis: int) -> Any:
        """A factor whose entries stand for these `lines` of an axis, or for all, in the order of their names."""
        if not frames.is_named(factor) or not len(self._names[axis]):
            return factor
        known = self._names[axis].tolist() if lines is None else self._addressing(axis).names_at(lines)
        length = self.shape[axis] if lines is None else len(lines)
        aligned = frames.aligned_factor(factor, known, length, AXES[axis][:-1], inner_axis=inner_axis)
        self._warn(aligned.warning)
        return aligned.values

    def _merge_with_names(self, other: Self) -> None:
        super()._merge_with_names(other)
        self._factorizations = {}

    @abstractmethod
    def _add_cells(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray, new_names: tuple[Texts, Texts]) -> None:
        """Add checked updates of any numeric type and append the names, or refuse before any change."""

    def _factorization(self, key: Hashable, compute: Callable[[], Factors]) -> Factorization:
        """Kept until the sketch changes."""
        kept = self._factorizations
        kept[key] = latest = kept.pop(key) if key in kept else Factorization(compute())
        while (
            len(kept) > _MOST_KEPT_FACTORS
            or sum(f.nbytes for f in kept.values()) > latest.nbytes + _OLDER_FACTORS_BYTES
        ):
            del kept[next(iter(kept))]
        return latest

    def _chosen(self, rows: Any, columns: Any) -> tuple[np.ndarray | None, np.ndarray | None, str | None]:
        """The indices of a query's `rows` and `columns`, or `None` for all; and a warning about them."""
        found = [
            Located(None) if ids is None else self._addressing(axis).for_query(ids, AXES[axis])
            for axis, ids in enumerate((rows, columns))
        ]
        return found[0].indices, found[1].indices, found[0].warning or found[1].warning

    def _factors_answer(self, factorize: Callable[[], Factorization], rows: Any, columns: Any, top: Any) -> Factors:
        top = None if top is None else as_count(top, "top")
        *chosen, warning = self._chosen(rows, columns)
        factorization = factorize()
        if top is not None:
            chosen = [
                factorization.strongest(axis, top) if lines is None else lines for axis, lines in enumerate(chosen)
            ]
        row_names, column_names = (self._names_of(axis, lines) for axis, lines in enumerate(chosen))
        part = part_of(factorization.factors, *chosen)
        return dataclasses.replace(part, row_names=row_names, column_names=column_names, warning=warning)

    @staticmethod
    def _with_warning(result: Result) -> Result:
        if warning := getattr(result, "warning", None):
            warnings.warn(warning, SketchWarning, _CALLERS_FRAME + 1)
        return result
