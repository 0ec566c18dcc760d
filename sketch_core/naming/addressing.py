"""What an id means on one axis of a sketch.

In an open sketch every id is a name. With a shape, a string is a name and a number is an index.
"""

import re
import unicodedata
from collections.abc import Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketch_core import allowance
from sketch_core.errors import LimitError, SketchError, quoted
from sketch_core.labels import AXES
from sketch_core.naming.ids import Ids, MixedIds, as_ids
from sketch_core.naming.names import Names
from sketch_core.naming.texts import NO_TEXTS, Texts
from sketch_core.validation import as_indices

_INDEX = re.compile(r"0|[1-9][0-9]{0,9}")


class Located(NamedTuple):
    """Where some ids lie."""

    indices: Any
    new_names: Texts = NO_TEXTS
    """They take the next free indices."""
    warning: str | None = None


@dataclass(frozen=True)
class Addressing:
    axis: int
    names: Names
    extent: int
    """The shape's; in an open sketch, the most that there may ever be."""
    is_open: bool

    def for_update(self, values: Any, place: str, *, has_data: bool) -> Located:
        """Nothing changes yet. Indices that came as such may still be unchecked."""
        ids = as_ids(values, place, is_open=self.is_open)
        if not self.is_open and not isinstance(ids, Texts):
            return Located(ids, warning=self._ambiguity(ids, place))
        if not self.is_open and has_data and len(ids) and not len(self.names):
            raise SketchError(f"is text, but the sketch's {self._lines} hold data by index, and have no names", place)
        found, warning = self._found(ids, place)
        indices, new = self.names.place(ids, found)
        if len(self.names) + len(new) > self.extent:
            at = int((indices == self.extent).argmax())
            if self.is_open:
                raise LimitError(f"an open sketch may have at most {self.extent:,} {self._lines}", f"{place}[{at}]")
            cause = f"{quoted(ids[at])} is one id more than the sketch's {self.extent} {self._lines} hold"
            raise SketchError(f"{cause}; a sketch made with no shape grows", f"{place}[{at}]")
        return Located(indices, new, warning)

    def for_query(self, values: Any, place: str) -> Located:
        """int64 indices. An answer calls a line that has no name by its index in digits, so those are understood."""
        ids = as_ids(values, place, is_open=self.is_open)
        found = self._looked_up(ids, place)
        if (is_unknown := found.indices < 0).any():
            at = int(is_unknown.argmax())
            raise SketchError(self._unknown(str(ids[at])), f"{place}[{at}]" if len(ids) > 1 else place)
        return found

    def among_known(self, values: Any, place: str) -> Located:
        """As `for_query`, but an unknown name has the index −1, and gives a warning.

        Unknown names are expected here, so digits never stand for a line that has a name: forgetting the name "5" a
        second time must not erase whoever has the index 5.
        """
        ids = as_ids(list(values) if isinstance(values, Set) else values, place, is_open=self.is_open)
        found = self._looked_up(ids, place, digits_reach_names=False)
        # The ids are left out, since they may be those of people who are to be forgotten.
        unknown = f"{place}: some ids are not among the sketch's {self._lines}, and were passed over"
        return found._replace(warning=found.warning or unknown) if (found.indices < 0).any() else found

    def names_at(self, indices: np.ndarray) -> list[str]:
        count = len(self.names)
        named = indices[indices < count]
        starts, stops = self.names.offsets[named], self.names.offsets[named + 1]
        allowance.current().take_names(int((stops - starts).sum()))
        text = self.names.data.data
        names = (str(text[start:stop], "utf-8") for start, stop in zip(starts.tolist(), stops.tolist(), strict=True))
        return [(index < count and next(names)) or str(index) for index in indices.tolist()]

    def _looked_up(self, ids: Ids, place: str, *, digits_reach_names: bool = True) -> Located:
        if not self.is_open and not isinstance(ids, Texts):
            return Located(as_indices(ids, self.extent, place), warning=self._ambiguity(ids, place))
        found, warning = self._found(ids, place)
        for at in np.flatnonzero(found < 0).tolist():
            name = str(ids[at])
            if not name.isascii():
                found[at] = self.names.find(Texts.of([unicodedata.normalize("NFC", name)]))[0]  # as files give them
            elif not self.is_open and not self.names.numbers and _INDEX.fullmatch(name) and int(name) < self.extent:
                found[at] = int(name) if digits_reach_names or not self._has_name(int(name)) else -1
        return Located(found.astype(np.int64), warning=warning)

    def _has_name(self, index: int) -> bool:
        return index < len(self.names) and bool(self.names.offsets[index + 1] > self.names.offsets[index])

    @property
    def _lines(self) -> str:
        return AXES[self.axis]

    def _found(self, ids: Any, place: str) -> tuple[np.ndarray, str | None]:
        found = self.names.find(ids)
        if not isinstance(ids, MixedIds):
            return found, None
        is_index = ids.lengths == 0
        found[is_index] = as_indices(np.where(is_index, ids.indices, 0), self.extent, place)[is_index]
        return found, self._ambiguity(found[is_index], place)

    def _ambiguity(self, numbers: Any, place: str) -> str | None:
        """If half the names are numbers, or one of these numbers is the name of another line."""
        if not self.names.numbers:
            return None
        try:
            indices = as_indices(numbers, self.extent, place)
        except SketchError as error:
            advice = f"a number is an index here, so give the {self._lines}' names as strings"
            raise SketchError(f"{error.cause}; {advice}", error.place) from None
        if 2 * self.names.numbers >= len(self.names):
            doubtful = indices[:1]
        else:
            named = self.names.find(indices)
            doubtful = indices[(named >= 0) & (named != indices)]
        if not len(doubtful):
            return None
        return (
            f"{place}: numbers were taken as indices, but this sketch's {self._lines} also have numbers as names; "
            f'to mean the name, give a string such as "{doubtful[0]}"'
        )

    def _unknown(self, name: str) -> str:
        if not len(self.names) and not self.is_open:
            return f"the {self._lines} have no names; give an index from 0 to {self.extent - 1}, not {quoted(name)}"
        return f"no {self._lines[:-1]} is named {quoted(name)}"
