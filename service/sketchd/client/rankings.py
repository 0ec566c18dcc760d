"""Recommendations and nearest neighbours from a sketch on a server."""

import time
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np

from sketch_core.errors import quoted
from sketch_core.results import Ranking, Rankings
from sketch_core.validation import as_count
from sketchd.client.queries import Queries
from sketchd.client.wire import as_result, id_list, numbers, pass_on
from sketchd.errors import InvalidInput, TooLarge
from sketchd.model.refusals import refusing_bad_input

# A list takes from microseconds to a tenth of a second, by the sketch's size. So pages start small, and grow until
# they take about this long: other queries of the sketch wait for each.
_FIRST_PAGE_ROWS = 64
_PAGE_SECONDS = 0.5
_MOST_PAGE_GROWTH = 8
# A few megabytes of answer.
_MOST_PAGE_ENTRIES = 2**18
_LISTS = "rows", "ids", "scores", "personal"


class RankingQueries(Queries):
    def recommend(
        self,
        id: Any = None,
        n: int | None = None,
        k: int | None = None,
        f: Any = None,
        *,
        history: Any = None,
        among: Any = None,
        exclude: Any = None,
        max_age: float = 0,
    ) -> Ranking:
        """The `n` best columns (10 by default) for the row `id`, less those that it has.

        - `k`: by default, columns are scored by how they occur together with the row's own, as of the latest write.
          With `k`, the scores are that row of `f`(A) at rank k, and `max_age` is as in `query`.
        - `history`: in place of a row, or on top of it: the ids of a visitor's columns, or a mapping of them to
          amounts. With `[]` alone, the most popular columns come first.
        - `among`, `exclude`: the ids of the only columns to give, and of those never to give.

        Unknown columns are passed over. An unknown `id` raises `InvalidInput`.
        """
        given = self._id_lists(history=history, among=among, exclude=exclude)
        if isinstance(history, Mapping) and history:  # JSON would turn a key that is an index into a name
            given["amounts"] = numbers(list(history.values()), "history")
        id = None if id is None else self._one_id(id)
        return self._ask(Ranking, "recommend", id=id, n=n, k=k, f=f, max_age=max_age, **given)

    def recommend_many(
        self,
        ids: Any = None,
        n: int | None = None,
        k: int | None = None,
        f: Any = None,
        *,
        among: Any = None,
        exclude: Any = None,
        limit: int | None = None,
        cursor: str | None = None,
        max_age: float = 0,
    ) -> Rankings:
        """A list for each of the rows `ids`, or for every row that has cells. It takes as many requests as it needs.

        `n`, `k`, `f`, `among`, `exclude` and `max_age` are as in `recommend`. To hold only so many lists at a time,
        give a `limit`, and then each answer's `cursor` until that is `None`.
        """
        with refusing_bad_input():
            most_rows = max(_MOST_PAGE_ENTRIES // as_count(10 if n is None else n, "n"), 1)
            limit = None if limit is None else as_count(limit, "limit")
        if ids is not None and (limit is not None or cursor is not None):
            raise InvalidInput("go with no ids: they page through all rows", "limit and cursor")
        given = self._id_lists(among=among, exclude=exclude) | {"n": n, "k": k, "f": f, "max_age": max_age}
        ids = id_list(ids, "ids", is_open=self._is_open)
        joined: dict[str, Any] = {name: [] for name in _LISTS}
        for page in self._pages(given, ids, limit, cursor, most_rows):
            for name in _LISTS:
                joined[name] += page.pop(name)
            joined = page | joined | {"cursor": page.get("cursor")}
        pass_on(joined.get("warning"))
        return as_result(Rankings, joined)

    def similar(
        self,
        id: Any,
        n: int | None = None,
        k: int | None = None,
        axis: str = "columns",
        f: Any = None,
        *,
        max_age: float = 0,
    ) -> Ranking:
        """The `n` other columns (10 by default) nearest to the column `id`; or with `axis` "rows", the nearest rows.

        Nearness is the cosine of their `k` factors (20). `f` and `max_age` are as in `factors`.
        """
        return self._ask(Ranking, "similar", id=self._one_id(id), n=n, k=k, axis=axis, f=f, max_age=max_age)

    def _pages(
        self, given: dict[str, Any], ids: list[Any] | None, limit: int | None, cursor: str | None, most_rows: int
    ) -> Iterator[dict[str, Any]]:
        total = limit if ids is None else len(ids)
        done = 0
        size = _FIRST_PAGE_ROWS
        while True:
            size = min(size, most_rows, most_rows if total is None else total - done)
            which = {"limit": size, "cursor": cursor} if ids is None else {"ids": ids[done : done + size]}
            started = time.monotonic()
            try:
                page = self.query("recommend_many", **given, **which)
            except TooLarge:
                if size <= 1:
                    raise
                most_rows = size // 2
                continue
            seconds = time.monotonic() - started
            done += size
            cursor = page.get("cursor")
            yield page
            if done == total or (ids is None and cursor is None):
                return
            size = max(int(size / max(seconds / _PAGE_SECONDS, 1 / _MOST_PAGE_GROWTH)), _FIRST_PAGE_ROWS)

    def _id_lists(self, **given: Any) -> dict[str, Any]:
        listed = {place: list(ids) if isinstance(ids, Set | Mapping) else ids for place, ids in given.items()}
        return {place: id_list(ids, place, is_open=self._is_open) for place, ids in listed.items()}

    def _one_id(self, id: Any) -> Any:
        ids = id_list(id, "id", is_open=self._is_open)
        if not ids or isinstance(id, list | tuple) or np.ndim(id):
            raise InvalidInput(f"must be one id, not {quoted(id)}", "id")
        return ids[0]
