"""The part of `TransformedSketch` that ranks: ids in, lists of names out."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from sketch_core import allowance
from sketch_core.base import query
from sketch_core.cellwise import CellwiseSketch
from sketch_core.errors import SketchError, quoted
from sketch_core.factorization import Factorization
from sketch_core.labels import AXES, axis_number
from sketch_core.naming.addressing import Located
from sketch_core.naming.names import stable_hashes
from sketch_core.naming.texts import Texts
from sketch_core.results import Ranking, Rankings
from sketch_core.transformed.engines.engine import CellEngine
from sketch_core.transformed.estimates.transformed_cells import require_representable
from sketch_core.transformed.ranking.lists import Listed, Neighbours, Row, by_cooccurrence, by_scores
from sketch_core.transformed.ranking.renewal import Models
from sketch_core.transformed.transforms import Transform
from sketch_core.validation import as_count, as_floats, require_affordable

DEFAULT_LENGTH = 10
# PureSVD's recall is at its best between 10 and 50 factors on ratings.
DEFAULT_RANKING_RANK = 20
# The cells of so many rows are read together.
_ROWS_AT_ONCE = 4096
# An entry of a list takes a Python string and a float.
_COPIES_PER_ENTRY = 12
_NO_ROW = Row(np.empty(0, np.int64), np.empty(0))
# The same words each time, so that Python shows them once.
_FILLED = "too few columns occur together with the row's own, so popular ones fill the list; see `personal`"
_UNRELATED = "the factors say nothing of the ids with a score of 0, which are in no order; try another k"


Rank = Callable[[Row, Row], Listed]
"""From the sketch's own row and a visitor's cells."""


class _Ranker(NamedTuple):
    rank: Rank
    padding: str
    """What to say of a list that is not all personal."""
    warning: str | None


class RankingSketch(CellwiseSketch):
    _engine: CellEngine
    _models: Models
    _count: int

    @query("recommend")
    def recommend(
        self,
        id: Any = None,
        n: int = DEFAULT_LENGTH,
        k: int | None = None,
        f: Any = None,
        *,
        history: Any = None,
        among: Any = None,
        exclude: Any = None,
    ) -> Ranking:
        """The `n` best columns for the row `id`, less those that it has. An unknown id raises `SketchError`.

        - `k`: by default, columns are scored by how they occur together with the row's own in `f`(A), and a negative
          amount counts against. With `k`, the scores are that row of `f`(A) at rank k.
        - `history`: in place of a row, or on top of it: the ids of a visitor's columns, or a mapping of them to
          amounts. With `[]` alone, the most popular columns come first.
        - `among`, `exclude`: the ids of the only columns to give, and of those never to give.

        Unknown columns are passed over. By default the row is always read as it is now. What the other rows say may
        lack the last tenth of the updates, and is renewed in a thread. A sampled sketch offers a column that the row
        may have only when it has no other.

        >>> from sketch_core import TransformedSketch
        >>> shop = TransformedSketch()
        >>> shop.update(["ann", "bo", "bo", "cy", "cy"], ["tea", "tea", "cake", "beer", "nuts"], 1)
        >>> shop.recommend("ann", n=1).ids, shop.recommend(history=["nuts"], n=1).ids
        (['cake'], ['beer'])
        """
        if id is None and history is None:
            raise SketchError("is required, unless there is a history", "id")
        own = Located(None) if id is None else self._one_line(id, 0)
        visitor, unknown = (_NO_ROW, None) if history is None else self._visitor(history)
        ranker = self._ranker(as_count(n, "n"), k, f, among, exclude)
        listed = ranker.rank(_NO_ROW if id is None else next(self._rows(own.indices)), visitor)
        wants_popular = id is None and k is None and not len(visitor.columns)
        padding = ranker.padding if listed.personal < len(listed.lines) and not wants_popular else None
        personal = listed.personal if k is None else None
        return self._with_warning(
            self._ranking(listed, 1, own.warning or unknown or ranker.warning or padding, personal)
        )

    @query("recommend_many")
    def recommend_many(
        self,
        ids: Any = None,
        n: int = DEFAULT_LENGTH,
        k: int | None = None,
        f: Any = None,
        *,
        among: Any = None,
        exclude: Any = None,
        limit: int | None = None,
        cursor: str | None = None,
    ) -> Rankings:
        """A list for each of the rows `ids`, or for every row that has cells.

        `n`, `k`, `f`, `among` and `exclude` are as in `recommend`. To get all rows a page at a time, give a `limit` to
        their number, and then each answer's `cursor` until that is `None`. No row comes twice or is missed, even if
        the sketch changes meanwhile.
        """
        if ids is not None and (limit is not None or cursor is not None):
            raise SketchError("go with no ids: they page through all rows", "limit and cursor")
        asked, cursor = self._page(limit, cursor) if ids is None else (self._addressing(0).for_query(ids, "ids"), None)
        n = as_count(n, "n")
        require_affordable(len(asked.indices) * min(n, self.shape[1]), "n", _COPIES_PER_ENTRY)
        ranker = self._ranker(n, k, f, among, exclude)
        served = []
        lists = []
        for row in self._rows(asked.indices):
            allowance.current().go_on()
            if ids is not None or len(row.columns) or self._engine.has_lost_cells(row.number):
                served.append(row.number)
                lists.append(ranker.rank(row, _NO_ROW))
        is_padded = any(listed.personal < len(listed.lines) for listed in lists)
        found = Rankings(
            self._addressing(0).names_at(np.array(served, np.int64)),
            [self._addressing(1).names_at(listed.lines) for listed in lists],
            [listed.scores.tolist() for listed in lists],
            [listed.personal for listed in lists],
            cursor,
            *self._inexactness(),
            asked.warning or ranker.warning or (ranker.padding if is_padded else None),
        )
        return self._with_warning(found)

    @query("similar")
    def similar(
        self,
        id: Any,
        n: int = DEFAULT_LENGTH,
        k: int = DEFAULT_RANKING_RANK,
        axis: Literal["rows", "columns"] = "columns",
        f: Any = None,
    ) -> Ranking:
        """The `n` other columns nearest to the column `id`; or with `axis` "rows", the nearest rows.

        Nearness is the cosine of their `k` factors of `f`(A), times the singular values. It is 0, with a warning, where
        the factors say nothing of a pair. An unknown id raises `SketchError`.
        """
        number = axis_number(axis)
        line = self._one_line(id, number)
        n = as_count(n, "n")
        neighbours = self._neighbours(k, f)
        is_allowed = self._are_offered(neighbours, number)
        is_allowed[line.indices] = False
        listed = by_scores(neighbours.cosines(number, line.indices[0]), n, is_allowed)
        padding = _UNRELATED if listed.personal < len(listed.lines) else None
        return self._with_warning(self._ranking(listed, number, line.warning or padding))

    @abstractmethod
    def _transform(self, f: Any) -> Transform: ...

    @abstractmethod
    def _factored(self, k: int, f: Any) -> Factorization: ...

    def _inexactness(self) -> tuple[float | None, int | None]:
        accuracy = self._engine.accuracy()
        return accuracy.get("relative_error"), accuracy.get("exact_memory")

    def _ranker(self, n: int, k: Any, f: Any, among: Any, exclude: Any) -> _Ranker:
        require_affordable(sum(self.shape), "query")
        is_allowed = np.full(self.shape[1], among is None)
        chosen = Located(None) if among is None else self._addressing(1).among_known(among, "among")
        if among is not None:
            is_allowed[chosen.indices[chosen.indices >= 0]] = True
        if exclude is not None:
            excluded = self._addressing(1).among_known(exclude, "exclude").indices
            is_allowed[excluded[excluded >= 0]] = False
        if k is None:
            return _Ranker(self._by_cooccurrence(n, self._transform(f), is_allowed), _FILLED, chosen.warning)
        return _Ranker(self._by_factors(n, k, f, is_allowed), _UNRELATED, chosen.warning)

    def _by_cooccurrence(self, n: int, f: Transform, is_allowed: np.ndarray) -> Rank:
        model, is_left = self._models.current(self._engine, self.shape, self._count, f)
        is_left &= is_allowed[: model.width]

        def rank(own: Row, visitor: Row) -> Listed:
            is_sure = self._engine.sure_columns(own.number, model.width) if own.number >= 0 else None
            return by_cooccurrence(model, _joined(own, visitor), n, is_left, is_sure)

        return rank

    def _by_factors(self, n: int, k: Any, f: Any, is_allowed: np.ndarray) -> Rank:
        transform = self._transform(f)
        neighbours = self._neighbours(k, f)
        is_allowed &= self._are_offered(neighbours, 1)

        def rank(own: Row, visitor: Row) -> Listed:
            is_new = is_allowed.copy()
            is_new[own.columns] = is_new[visitor.columns] = False
            scores = neighbours.row_scores(own.number, visitor.columns, self._transformed(visitor, transform))
            return by_scores(scores, n, is_new)

        return rank

    def _transformed(self, row: Row, f: Transform) -> np.ndarray:
        if not len(row.columns):
            return row.amounts
        totals = self._engine.estimator(f).cells.sample.totals
        return require_representable(f.of_row(row.columns, row.amounts, totals.columns))

    def _neighbours(self, k: Any, f: Any) -> Neighbours:
        factorization = self._factored(as_count(k, "k"), f)
        factorization.neighbours = factorization.neighbours or Neighbours(
            factorization, self._engine.estimator(self._transform(f))
        )
        return factorization.neighbours

    def _are_offered(self, neighbours: Neighbours, axis: int) -> np.ndarray:
        """A shape may have lines to spare, which are nobody's."""
        is_offered = neighbours.has_cells[axis].copy()
        named = len(self._names[axis])
        is_offered[named:] &= neighbours.lengths[axis][named:] > 0
        return is_offered

    def _rows(self, indices: np.ndarray) -> Iterator[Row]:
        """As they are now, in this order."""
        for start in range(0, len(indices), _ROWS_AT_ONCE):
            some = indices[start : start + _ROWS_AT_ONCE]
            i, j, values = self._engine.cells_of_rows(np.unique(some))
            for index, first, stop in zip(
                some.tolist(), i.searchsorted(some), i.searchsorted(some, "right"), strict=True
            ):
                yield Row(j[first:stop], values[first:stop], index)

    def _visitor(self, history: Any) -> tuple[Row, str | None]:
        is_mapping = isinstance(history, Mapping)
        found = self._addressing(1).among_known(list(history) if is_mapping else history, "history")
        amounts = as_floats(list(history.values()), "history") if is_mapping else np.ones(len(found.indices))
        if amounts.shape != found.indices.shape or not np.abs(amounts).max(initial=0) < 1e250:
            raise SketchError("must give one number below 1e250 for each id", "history")
        is_known = found.indices >= 0
        return _summed(found.indices[is_known], amounts[is_known], -1), found.warning

    def _page(self, limit: Any, cursor: Any) -> tuple[Located, str | None]:
        """An open sketch's indices can change, so its pages go by its names' hashes."""
        if limit is None and cursor is None:
            require_affordable(self.shape[0], "query")
            return Located(np.arange(self.shape[0])), None
        if cursor is not None and not (isinstance(cursor, str) and re.fullmatch("[0-9a-f]{16}", cursor)):
            raise SketchError(f"must be the cursor of an earlier answer, not {quoted(cursor)}", "cursor")
        require_affordable(self.shape[0], "query")
        is_open = self.spec.is_open
        keys = stable_hashes(self._names.rows, np.uint64(0)) if is_open else np.arange(self.shape[0], dtype=np.uint64)
        is_ahead = keys >= np.uint64(int(cursor or "0", 16))
        ahead = keys[is_ahead]
        if limit is None or (limit := as_count(limit, "limit")) >= len(ahead):
            return Located(np.flatnonzero(is_ahead)), None
        last = np.partition(ahead, limit - 1)[limit - 1]
        return Located(np.flatnonzero(is_ahead & (keys <= last))), f"{int(last) + 1:016x}"

    def _one_line(self, id: Any, axis: int) -> Located:
        if isinstance(id, list | tuple) or np.ndim(id):
            raise SketchError(f"must be one id, not {quoted(id)}", "id")
        try:
            return self._addressing(axis).for_query([id], "id")
        except SketchError as error:
            cause = error.cause
        if isinstance(id, str | int) and self._names[1 - axis].find(Texts.of([str(id)]))[0] >= 0:
            cause += f", but a {AXES[1 - axis][:-1]} is"
        raise SketchError(cause, "id")

    def _ranking(self, listed: Listed, axis: int, warning: str | None, personal: int | None = None) -> Ranking:
        names = self._addressing(axis).names_at(listed.lines)
        return Ranking(names, listed.scores, *self._inexactness(), warning, personal)


def _joined(own: Row, visitor: Row) -> Row:
    if not len(visitor.columns):
        return own
    return _summed(np.append(own.columns, visitor.columns), np.append(own.amounts, visitor.amounts), own.number)


def _summed(columns: np.ndarray, amounts: np.ndarray, number: int) -> Row:
    distinct, places = np.unique(columns, return_inverse=True)
    return Row(distinct, np.bincount(places, amounts, len(distinct)).astype(np.float64), number)
