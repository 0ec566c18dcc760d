"""A table's column of ids, as indices or as names."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch_core.errors import SketchError, quoted
from sketch_core.labels import AXES
from sketch_core.naming.ids import Ids, RoundedIdError, as_ids, texts_of_arrow
from sketch_core.naming.names import Names
from sketch_core.naming.texts import Texts
from sketch_core.spec import MAX_EXTENT
from sketchd.errors import InvalidInput
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.tables.cells import POINT
from sketchd.formats.tables.table import Table

Place = Callable[[int], str]
"""Of a row's cell in the file."""

# As programs write an index, also from a float. 007 and 1e3 are somebody's names.
_INDEX = re.compile(r"(0|[1-9][0-9]*)([.,]0*)?|[0-9]\.[0-9]+e[-+][0-9]{2}")


class NotAnIndex(InvalidInput):
    """An id that can only be a name, or is better taken for one. The CLI then reads the file again."""


def as_index(id: str) -> float | None:
    """`None` for an id that is not plainly a whole number."""
    number = POINT.number(id.replace(",", ".")) if _INDEX.fullmatch(id) else None
    return None if number is None or number % 1 else number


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

    def __init__(self, axis: int, table: Table, options: ReadOptions, target: Target) -> None:
        self._lines = AXES[axis]
        self._notation = table.notation
        self._notes = table.content.notes
        self._is_shape_open = target.shape is None and options.ids is None
        self._composes = options.ids != "exact"
        self._is_open = target.is_open
        self._extent = (target.shape and target.shape[axis]) or MAX_EXTENT
        known = getattr(target.labels, self._lines)
        self._known = known if isinstance(known, Names) else Names(known)
        self._new = Names()
        self._mode: str | None = options.ids and ("index" if options.ids == "index" else "text")
        # Where a table has named every line, the first id tells.
        if not self._mode and len(known) < self._extent:
            self._mode = "text" if known else "index" if target.has_data else None
        if self._is_open and options.ids == "index":
            raise InvalidInput("the sketch is open, so its ids are names", "--ids")
        if self._mode == "text" and target.has_data and not known and not self._is_open:
            raise InvalidInput(f"the sketch's {self._lines} already hold data by index, and have no names", "--ids")

    def read(self, texts: pa.Array, place: Place) -> tuple[Ids, tuple[str, ...]]:
        """The indices and the new names; for an open sketch, the ids alone."""
        if not self._is_open and not self._mode:
            first = texts[0].as_py()
            is_known = self._known.find(Texts.of([first]))[0] >= 0
            self._mode = "text" if is_known or self._known.numbers or POINT.number(first) is None else "index"
        if self._mode == "index" and not self._is_open:
            return self._by_index(texts, place), ()
        texts = self._composed(texts, place) if self._composes else texts
        return (texts_of_arrow(texts), ()) if self._is_open else self._by_name(texts, place)

    def _composed(self, texts: pa.Array, place: Place) -> pa.Array:
        """In Unicode's composed form, unless the sketch has the name in another: systems differ in how they store é."""
        if pc.all(pc.string_is_ascii(texts)).as_py():
            return texts
        encoded = texts.dictionary_encode()
        typed = encoded.dictionary.to_pylist()
        chosen = [unicodedata.normalize("NFC", name) for name in typed]
        for others in (
            ([unicodedata.normalize("NFD", name) for name in typed], chosen.copy(), typed) if self._known else ()
        ):
            for at in np.flatnonzero(self._known.find(Texts.of(others)) >= 0).tolist():
                chosen[at] = others[at]
        if chosen == typed:
            return texts
        code = next(at for at, name in enumerate(typed) if name != chosen[at])
        text = f"{quoted(typed[code])} is taken for the same id in another Unicode form; --ids exact keeps it apart"
        self._notes.say("forms", f"{place(pc.index(encoded.indices, code).as_py())}: {text}")
        return pa.array(chosen, pa.string()).take(encoded.indices)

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
        distinct = encoded.dictionary.to_pylist()
        codes = encoded.indices.to_numpy()
        found = np.array([self._notation.number(name) for name in distinct], float)
        with np.errstate(invalid="ignore"):
            is_whole = (found >= 0) & (found % 1 == 0)
        if (is_bad := ~(is_whole & (found < self._extent))).any():
            code = int(is_bad.argmax())
            cause = f"must be a whole number from 0 to {self._extent - 1}, not {quoted(distinct[code])}"
            kind = NotAnIndex if not found[code] < MAX_EXTENT else InvalidInput
            raise kind(f"{cause}; for names, give --ids text", place(int((codes == code).argmax())))
        if (code := next((at for at, name in enumerate(distinct) if not _INDEX.fullmatch(name)), -1)) >= 0:
            where = place(int((codes == code).argmax()))
            if self._is_shape_open:
                raise NotAnIndex(f"{quoted(distinct[code])} may be a name; give --ids text or --ids index", where)
            text = f"{quoted(distinct[code])} is taken for the index {found[code]:.0f}; --ids text keeps ids as typed"
            self._notes.say("indices", f"{where}: {text}")
        return found.astype(np.int64)[codes]
