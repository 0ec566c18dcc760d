"""A table's column of ids, as indices or as names."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch_core.errors import SketchError, quoted
from sketch_core.labels import AXES
from sketch_core.naming.ids import Ids, RoundedIdError, as_ids, texts_of_arrow
from sketch_core.naming.names import Names
from sketch_core.spec import MAX_EXTENT
from sketchd.errors import InvalidInput
from sketchd.formats.cells import POINT, Notation
from sketchd.formats.sources import ReadOptions, Target

Place = Callable[[int], str]
"""Of a row's cell in the file."""


class HugeIndex(InvalidInput):
    """A whole number that is too large to be an index of any sketch."""


def id_texts(column: pa.Array, place: Place) -> pa.Array:
    """The ids as they were typed, but for spaces around them."""
    try:
        if pa.types.is_floating(column.type):
            column = _whole_floats(column, place)
        return pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InvalidInput("must hold text or whole numbers", place(0)) from None


def _whole_floats(column: pa.Array, place: Place) -> pa.Array:
    """As integers, if they all are: Arrow would write a large one with an exponent."""
    values = column.to_numpy(zero_copy_only=False)
    is_missing = np.isnan(values)
    try:
        return pa.array(as_ids(np.where(is_missing, 0, values), "", is_open=True), mask=is_missing)
    except RoundedIdError as error:
        raise InvalidInput(error.cause, place(int(np.nanargmax(np.abs(values))))) from None
    except SketchError:
        return column


class IdColumn:
    """For a sketch with a shape, whole numbers are indices, and text gets the next free index on first sight."""

    def __init__(self, axis: int, notation: Notation, options: ReadOptions, target: Target) -> None:
        self._lines = AXES[axis]
        self._notation = notation
        self._is_open = target.is_open
        self._extent = (target.shape and target.shape[axis]) or MAX_EXTENT
        known = getattr(target.labels, self._lines)
        self._known = known if isinstance(known, Names) else Names(known)
        self._new = Names()
        self._mode = options.ids or ("text" if known else "index" if target.has_data else None)
        if self._is_open and options.ids == "index":
            raise InvalidInput("the sketch is open, so its ids are names", "--ids")
        if self._mode == "text" and target.has_data and not known and not self._is_open:
            raise InvalidInput(f"the sketch's {self._lines} already hold data by index, and have no names", "--ids")

    def read(self, texts: pa.Array, place: Place) -> tuple[Ids, tuple[str, ...]]:
        """The indices and the new names; for an open sketch, the ids alone."""
        if self._is_open:
            return texts_of_arrow(texts), ()
        self._mode = self._mode or ("index" if POINT.number(texts[0].as_py()) is not None else "text")
        return self._by_name(texts, place) if self._mode == "text" else (self._by_index(texts, place), ())

    def _by_name(self, texts: pa.Array, place: Place) -> tuple[np.ndarray, tuple[str, ...]]:
        ids = texts_of_arrow(texts)
        known = self._known.find(ids)
        later, new = self._new.place(ids, np.where(known < 0, self._new.find(ids), 0))
        indices = np.where(known < 0, len(self._known) + later.astype(np.int64), known)
        if (is_outside := indices >= self._extent).any():
            row = int(is_outside.argmax())
            cause = f"{quoted(ids[row])} is one id more than the sketch's {self._extent} {self._lines} hold"
            raise InvalidInput(f"{cause}; a sketch made with no shape grows", place(row))
        self._new.extend(new)
        return indices, tuple(new)

    def _by_index(self, texts: pa.Array, place: Place) -> np.ndarray:
        encoded = texts.dictionary_encode()
        distinct, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        found = np.array([self._notation.number(name) for name in distinct], float)
        with np.errstate(invalid="ignore"):
            is_whole = (found >= 0) & (found % 1 == 0)
        if (is_bad := ~(is_whole & (found < self._extent))).any():
            code = int(is_bad.argmax())
            cause = f"must be a whole number from 0 to {self._extent - 1}, not {quoted(distinct[code])}"
            kind = HugeIndex if is_whole[code] and found[code] >= MAX_EXTENT else InvalidInput
            raise kind(f"{cause}; for names, give --ids text", place(int((codes == code).argmax())))
        return found.astype(np.int64)[codes]
