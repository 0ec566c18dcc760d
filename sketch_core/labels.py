"""Names for a matrix's rows and columns, which travel with its sketch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sketch_core.errors import SketchError, quoted
from sketch_core.snapshot import State, damaged

AXES = ("rows", "columns")


def axis_number(axis: Any) -> int:
    if not isinstance(axis, str) or axis not in AXES:
        raise SketchError(f'must be "rows" or "columns", not {quoted(axis)}', "axis")
    return AXES.index(axis)


@dataclass(frozen=True)
class Labels:
    """Names for a matrix's `rows` and `columns`, by index. An index keeps its name until a sketch forgets ids.

    They are the caller's text, and no part of a sketch's `nbytes` or memory budget.

    >>> Labels(columns=("heat", "load")).extended(columns=["fan"]).columns
    ('heat', 'load', 'fan')
    """

    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    def extended(self, rows: Sequence[str] = (), columns: Sequence[str] = ()) -> "Labels":
        """A copy with more `rows` and `columns` named."""
        return Labels(self.rows + tuple(rows), self.columns + tuple(columns))

    def column_index(self, name: str, place: str) -> int:
        """Of the column with this `name`. If there is none, `SketchError` gives `place` as the faulty part."""
        if name not in self.columns:
            raise SketchError(f"no column is named {quoted(name)}", place)
        return self.columns.index(name)

    def merged(self, other: "Labels") -> "Labels":
        """The longer of these and the `other` names, on each axis. Raises `SketchError` where an index has two."""
        for axis in AXES:
            for index, (ours, theirs) in enumerate(zip(getattr(self, axis), getattr(other, axis), strict=False)):
                if ours != theirs and ours and theirs:  # a forgotten name is empty
                    names = f"{quoted(ours)} and {quoted(theirs)}"
                    raise SketchError(f"the sketches name {axis[:-1]} {index} differently: {names}", "merge")
        return Labels(max(self.rows, other.rows, key=len), max(self.columns, other.columns, key=len))

    def state(self) -> State:
        """Their part of a snapshot."""
        return State({axis: list(getattr(self, axis)) for axis in AXES})

    @classmethod
    def restore(cls, state: State, shape: tuple[int | None, int]) -> "Labels":
        """From an untrusted `state`, for a matrix of this `shape`."""
        for axis, extent in zip(AXES, shape, strict=True):
            names = state.fields.get(axis)
            if not isinstance(names, list) or len(names) > (extent or 0) or not all(map(_is_text, names)):
                raise damaged(f"the names of the {axis} must be a list of at most {extent or 0} strings")
        return cls(*(tuple(state.fields[axis]) for axis in AXES))


def _is_text(name: object) -> bool:
    """JSON can spell a lone surrogate, which no answer could then carry as UTF-8."""
    return isinstance(name, str) and (name.isascii() or name == name.encode(errors="replace").decode())
