"""pandas and Arrow tables as arrays, with their columns matched by name. Neither library is imported here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sketch_core.errors import quoted
from sketch_core.validation import as_numbers
from sketchd.errors import InvalidInput
from sketchd.refusals import refusing_bad_input


def is_table(value: Any) -> bool:
    return hasattr(value, "column_names") or (hasattr(value, "columns") and hasattr(value, "iloc"))


def names_of(table: Any) -> tuple[str, ...]:
    """Empty where the columns are only numbered."""
    names = tuple(table.column_names if hasattr(table, "column_names") else table.columns)
    if not all(isinstance(name, str) for name in names):
        return ()
    if len(set(names)) < len(names):
        raise InvalidInput("two columns have the same name", "rows")
    return names


def columns_of(table: Any, order: Sequence[str] = ()) -> dict[str, Any]:
    """In `order`, if both it and the table have names. The keys are their places, for messages."""
    names, positions = names_of(table), list(range(table.shape[1]))
    if names and order:
        place_of = dict(zip(names, positions, strict=True))
        if odd := sorted(set(order) ^ set(names)):
            state = "is not one of the sketch's" if odd[0] in place_of else "is missing"
            raise InvalidInput(state, f"column {quoted(odd[0])}")
        positions = [place_of[name] for name in order]
    return {
        f"column {quoted(names[at] if names else at)}": table.iloc[:, at]
        if hasattr(table, "iloc")
        else table.column(at)
        for at in positions
    }


def rows_of(table: Any, order: Sequence[str]) -> np.ndarray:
    with refusing_bad_input():
        return np.column_stack([as_numbers(column, place) for place, column in columns_of(table, order).items()])
