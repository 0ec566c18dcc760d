"""The entrywise functions f. All have f(0) = 0, so cells that were never touched stay out of every sum."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sketch_core.errors import SketchError, quoted
from sketch_core.spec import Extent, first_fault
from sketch_core.transformed.kernels import look_up, ratios

# The table then stays in the first-level cache.
_TABULATED_COUNTS = 1024


class Totals(NamedTuple):
    """The sum of each row and of each column of A."""

    rows: np.ndarray
    columns: np.ndarray


CellFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the rows, columns and values of some cells, to f of each."""


class Transform(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """f of cells whose place is not known."""
        raise NotImplementedError

    def for_cells(self, totals: Callable[[], Totals]) -> CellFunction:
        """f for the cells of one matrix. Its results may be infinite, and must not be written to."""
        self.of_values(np.empty(0))  # a function that cannot be used is refused even where there are no cells
        return np.errstate(all="ignore")(lambda i, j, values: self.of_values(values))

    def of_row(self, columns: np.ndarray, values: np.ndarray, column_totals: np.ndarray) -> np.ndarray:
        """f of one whole row's cells, which need not be in the matrix that has these totals."""
        with np.errstate(all="ignore"):
            return self.of_values(values)

    def as_json(self) -> str | dict[str, Any]:
        """One spelling for each transform, so that equal specs compare equal."""
        options = self.model_dump(exclude_defaults=True, exclude={"name"})
        return "sqrt" if options == {"p": 0.5} else ({"name": self.name, **options} if options else self.name)


class _Tabulated(Transform):
    """One that costs more than looking it up for a small count."""

    def for_cells(self, totals: Callable[[], Totals]) -> CellFunction:
        counts = np.arange(_TABULATED_COUNTS, dtype=np.float64)
        table = self.of_values(counts)

        @np.errstate(all="ignore")
        def apply(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> np.ndarray:
            if not len(values) or not all(values[at].is_integer() for at in (0, len(values) // 2, -1)):
                return self.of_values(values)
            found = np.empty(len(values))
            missed = np.empty(len(values), np.int64)
            missed = missed[: look_up(values, counts, table, found, missed)]
            found[missed] = self.of_values(values[missed])
            return found

        return apply


class Log1p(_Tabulated):
    power: float = Field(1, strict=True, gt=0, le=16)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        logs = np.log1p(np.abs(values))
        return logs if self.power == 1 else logs**self.power


class Power(_Tabulated):
    p: float = Field(strict=True, ge=0, le=2)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) ** self.p if self.p else (values != 0).astype(values.dtype)


class Identity(Transform):
    def of_values(self, values: np.ndarray) -> np.ndarray:
        return values


class Pmi(Transform):
    """w_j · log(|A_ij|·N / (N_i·N_j) + 1), from the totals of row i, of column j and of all (Liang et al., 6.2).

    If `weighted`, w_j = max(1, (N_j / N_r)²), where N_r is the total of the `rank`-th heaviest column. A `smoothing`
    below 1 raises the column totals to that power first, which curbs the scores of rare columns.
    """

    weighted: bool = Field(True, strict=True)
    rank: Extent = 10
    smoothing: float = Field(1, strict=True, gt=0, le=1)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(np.abs(values))

    def for_cells(self, totals: Callable[[], Totals]) -> CellFunction:
        rows, columns = map(np.abs, totals())
        shares = columns**self.smoothing
        shares /= shares.sum() or 1
        heaviest = np.sort(columns[columns > 0])[::-1][: self.rank]
        with np.errstate(over="ignore"):
            weights = np.maximum(1, (columns / heaviest[-1]) ** 2) if self.weighted and heaviest.size else None

        @np.errstate(all="ignore")
        def apply(i: np.ndarray, j: np.ndarray, values: np.ndarray) -> np.ndarray:
            scores = np.log1p(ratios(i, j, values, rows, shares))
            return scores if weights is None else scores * weights.take(j)

        return apply

    def of_row(self, columns: np.ndarray, values: np.ndarray, column_totals: np.ndarray) -> np.ndarray:
        is_known = columns < len(column_totals)
        apply = self.for_cells(lambda: Totals(values.sum(keepdims=True), column_totals))
        known = columns[is_known].astype(np.uint32)
        scores = np.zeros(len(values))
        scores[is_known] = apply(np.zeros_like(known), known, values[is_known])
        return scores


class Custom(Transform):
    """A caller's function. Only its name is ever stored."""

    name: Literal["custom"] = "custom"
    function: Callable[[np.ndarray], Any] | None = Field(None, exclude=True)

    # Equal only to itself: a function that is given again may have changed its mind, so no answer is reused for it.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def of_values(self, values: np.ndarray) -> np.ndarray:
        if self.function is None:
            raise SketchError("is required: this sketch's own was a function, which is never stored", "f")
        result = np.asarray(self.function(np.append(values, 0.0)))
        if result.shape != (values.size + 1,) or result.dtype.kind not in "biuf":
            raise SketchError("must map an array of floats to real numbers of the same shape", "f")
        if result[-1] != 0:
            raise SketchError(f"must give 0 for 0, not {result[-1]}", "f")
        return result[:-1].astype(np.float64)


_BY_NAME: dict[str, type[Transform]] = {
    "log1p": Log1p,
    "power": Power,
    "identity": Identity,
    "pmi": Pmi,
    "custom": Custom,
}


def parse_transform(f: Any, place: str = "f") -> Transform:
    if callable(f):
        return Custom(function=f)
    fields = dict(f) if isinstance(f, Mapping) else {"name": f}
    name = fields.get("name")
    if fields.keys() == {"name"} and isinstance(name, str) and name == "sqrt":
        return Power(name="power", p=0.5)
    if not isinstance(name, str) or name not in _BY_NAME:
        known = 'log1p, sqrt, identity, pmi, or an object such as {"name": "power", "p": 1.5}'
        raise SketchError(f"must be {known}, not {quoted(f)}", place)
    try:
        return _BY_NAME[name].model_validate(fields)
    except ValidationError as error:
        raise first_fault(error, place) from None
