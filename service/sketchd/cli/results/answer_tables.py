"""A query's answer as a table, with its ids, times and names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketchd.cli.results.output import line_name
from sketchd.cli.results.writers import Columns, Page, column

Answer = Mapping[str, Any]
# These run over something else than the answer's lines, even where they happen to be as long.
_ASIDE = "left", "mean", "scale", "trace_row", "trace_time", "trace_score"
# The columns of these matrices are not the sketch's.
_UNNAMED = "intervals", "explained_variance_ranges", "columns"
_TIMES = "time", "start", "end"
# The year 9999, past which few programs can read a date.
_LAST_SECOND = 253_402_300_799


def table_of(answer: Answer) -> Page:
    """Ids, names and dates come last, so that each number has the same column with them and without."""
    if "points" in answer:
        return _history(answer["points"])
    if "personal" in answer and "rows" in answer:
        return lists_of(answer)
    if answer.keys() - {"version"} == {"rows", "columns"}:
        return _labels(answer)
    arrays = _arrays(answer)
    page = numbers_of(answer)
    if (ids := ids_of(answer)) is not None:
        page.append(column("id", ids, "string"))
    if "columns" in arrays and (blamed := answer.get("names")) is not None:
        places = range(arrays["columns"].shape[1])
        page += [column(f"names_{at}", [(names[at:] or [None])[0] for names in blamed], "string") for at in places]
    return page + [_dates(name, arrays[name]) for name in _TIMES if name in arrays]


def numbers_of(answer: Answer) -> list[Columns]:
    """The answer's arrays side by side."""
    indices = answer["columns"].tolist() if "covariance" in answer else answer.get("column_indices")
    page = []
    for name, array in _arrays(answer).items():
        if array.ndim == 1:
            page.append(column(name, array))
        else:
            parts = range(array.shape[1])
            names = parts if name in _UNNAMED else _names(answer.get("column_names"), indices, len(parts))
            page.append(Columns([f"{name}_{part}" for part in names], array))
    return page


def ids_of(answer: Answer) -> list[str] | None:
    """Of each line, if they have any."""
    arrays = _arrays(answer)
    if not arrays or "singular_values" in answer:
        return None
    if "ids" in answer:
        return answer["ids"]
    names = answer.get("row_names")
    if "covariance" in answer or all(array.ndim == 1 for array in arrays.values()):
        names = names or answer.get("column_names")
    return _names(names, None, len(next(iter(arrays.values())))) if names else None


def column_factors(factors: Answer) -> Page:
    right = factors["right"]
    names = _names(factors.get("column_names"), factors.get("column_indices"), right.shape[1])
    numbers = np.arange(1, len(right) + 1)
    return [column("factor", numbers), column("singular_value", factors["singular_values"]), Columns(names, right)]


def row_factors(factors: Answer) -> Page:
    left = factors["left"]
    ids = _names(factors.get("row_names"), factors.get("row_indices"), len(left))
    return [column("id", ids, "string"), Columns([f"factor_{n + 1}" for n in range(left.shape[1])], left)]


def lists_of(rankings: Answer) -> Page:
    """Many rows' recommendations, with a line for each."""
    lists = rankings["ids"]
    return [
        column("id", [row for row, ids in zip(rankings["rows"], lists, strict=True) for _ in ids], "string"),
        column("rank", [rank for ids in lists for rank in range(1, len(ids) + 1)], "int32"),
        column("recommended", [id for ids in lists for id in ids], "string"),
        column("score", [score for scores in rankings["scores"] for score in scores], "float64"),
    ]


def _history(points: Sequence[Answer]) -> Page:
    fields = dict.fromkeys(["time", *(name for point in points for name in point)])
    dates = _dates("time", np.array([point["time"] for point in points], float))
    return [*(column(name, [point.get(name) for point in points]) for name in fields), dates]


def _labels(answer: Answer) -> Page:
    axes = "rows", "columns"
    return [
        column("axis", [axis for axis in axes for _ in answer[axis]], "string"),
        column("index", [at for axis in axes for at in range(len(answer[axis]))], "int64"),
        column("id", [name for axis in axes for name in answer[axis]], "string"),
    ]


def _arrays(answer: Answer) -> dict[str, np.ndarray]:
    """Those that are as long as the first."""
    arrays = {name: value for name, value in answer.items() if isinstance(value, np.ndarray) and name not in _ASIDE}
    height = len(next(iter(arrays.values()), ()))
    return {name: value for name, value in arrays.items() if len(value) == height}


def _dates(name: str, seconds: np.ndarray) -> Columns:
    is_date = np.abs(seconds) <= _LAST_SECOND
    microseconds = np.round(np.where(is_date, seconds, 0) * 1e6).astype(np.int64)
    return column(f"{name}_utc", pa.array(microseconds, pa.timestamp("us", "UTC"), mask=~is_date))


def _names(names: Sequence[str] | None, indices: Sequence[int] | None, count: int) -> list[str]:
    return [line_name(names, indices, at, "{}") for at in range(count)]
