"""A file that is the matrix itself, for a sketch whose rows have places."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sketch_core import Labels
from sketch_core.errors import quoted
from sketch_core.naming.alignment import find_names, listed
from sketchd.errors import InvalidInput
from sketchd.formats.notes import Notes
from sketchd.formats.sources import Source, Target
from sketchd.model.batches import RowBatch, UpdateBatch


def with_index(source: Source, target: Target, name: str, notes: Notes) -> Source:
    """Each row gets its index: by its label where the sketch's rows have names, and else by its place in the file."""
    assert source.shape is not None
    labels = source.row_names() if source.row_names else []
    index, new_rows = _index_by_name(labels, target, name, notes)

    def batches() -> Iterator[RowBatch]:
        done = 0
        new = new_rows
        for batch in source.batches():
            assert isinstance(batch, RowBatch)
            places = np.arange(done, done + len(batch)) if batch.places is None else batch.places
            done = int(places[-1]) + 1 if len(places) else done
            new_labels = Labels() if target.is_sharded else Labels(new, batch.new_labels.columns)
            yield RowBatch(batch.rows, places if index is None else index[places], new_labels)
            new = ()

    height = source.shape[0] if index is None else len(target.labels.rows) + len(new_rows)
    height = height or len(labels) or _height_of(batches())
    return dataclasses.replace(source, batches=batches, shape=(height, source.shape[1]))


def _height_of(batches: Iterator[RowBatch]) -> int:
    return 1 + max((int(batch.index.max(initial=0)) for batch in batches if batch.index is not None), default=0)


def as_cells(source: Source) -> Source:
    """Rows that have their index, as the updates that build them."""

    def batches() -> Iterator[UpdateBatch]:
        for batch in source.batches():
            assert isinstance(batch, RowBatch) and batch.index is not None
            cells = sp.coo_array(batch.rows.astype(np.float64))
            i = batch.index[cells.row].astype(np.int64)
            j = cells.col.astype(np.int64)
            yield UpdateBatch(i, j, cells.data, batch.new_labels, is_located=bool(batch.new_labels != Labels()))

    return Source("updates", batches, source.shape, is_whole_matrix=True)


def _index_by_name(
    labels: list[str], target: Target, name: str, notes: Notes
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """And the names that are new."""
    known = tuple(target.labels.rows)
    height = (target.shape and target.shape[0]) or len(labels)
    is_numbering = any(labels == list(map(str, range(first, first + len(labels)))) for first in (0, 1))
    if not all(labels) or len(set(labels)) < len(labels) or (is_numbering and labels[:1] != list(known[:1])):
        return None, ()
    if not known:  # names for only some rows would make later indices ambiguous
        return None, tuple(labels) if len(labels) == height else ()
    found = find_names(labels, known)
    new = tuple(label for label, at in zip(labels, found, strict=True) if at is None)
    if len(known) + len(new) <= height and not (new and target.is_sharded):
        later = iter(range(len(known), height))
        return np.array([next(later) if at is None else at for at in found], np.int64), new
    both = f"the sketch has {listed(known)}, and this has {listed(labels)}"
    if any(at not in (None, own) for own, at in enumerate(found)):
        raise InvalidInput(
            f"is not one of the sketch's, which has no room for more; {both}", f"{name}, row {quoted(new[0])}"
        )
    notes.say("rows", f"{name}: the rows are taken in the order given, since their names differ: {both}")
    return None, ()
