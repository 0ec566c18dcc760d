"""Limits that a server would meet halfway through a push, met by the check instead.

The check cannot see all that a sketch holds already, so it refuses only what is sure to be refused.
"""

import functools

import numpy as np

from sketch_core import Labels, Sketch
from sketch_core.naming.names import AxisNames, counted_bytes
from sketch_core.naming.texts import Texts
from sketch_core.registry import sketch_type
from sketch_core.spec import Spec
from sketchd.errors import TooLarge
from sketchd.model.batches import Batch, RowBatch, apply, settled

# No kind's limit on its weights, sums or sums of squares can be reached with smaller values.
_HARMLESS = 1e90


class Bounds:
    def __init__(self, spec: Spec, known: Labels | AxisNames, label_bytes: int) -> None:
        self._spec = spec
        self._most_label_bytes = label_bytes
        self._label_bytes = counted_bytes(known.rows, known.columns)
        self._ids = AxisNames.of()

    def require_room(self, batch: Batch) -> None:
        """For this batch, after all before it."""
        self._label_bytes += counted_bytes(*self._new_names(batch))
        if self._label_bytes > self._most_label_bytes:
            raise TooLarge(f"its names pass the server's limit of {self._most_label_bytes:,} bytes (label_bytes)")
        if any(map(_is_huge, batch.arrays().values())):
            unnamed = batch.part(0, len(batch))
            apply(settled(unnamed, self._trial) if isinstance(unnamed, RowBatch) else unnamed, self._trial)

    @functools.cached_property
    def _trial(self) -> Sketch:
        """Each kind knows its own limits, so the rare batches that may reach them go into a sketch here."""
        return sketch_type(self._spec.kind).from_spec(self._spec)

    def _new_names(self, batch: Batch) -> list[Texts]:
        if isinstance(batch, RowBatch) or not self._spec.is_open:
            return [Texts.of(batch.new_labels.rows), Texts.of(batch.new_labels.columns)]
        new = [names.place(ids)[1] for names, ids in zip(self._ids, (batch.i, batch.j), strict=True)]
        for names, more in zip(self._ids, new, strict=True):
            names.extend(more)
        return new


def _is_huge(values: np.ndarray) -> bool:
    """Missing ones are passed over."""
    if values.dtype.kind != "f" or values.itemsize < 8:
        return False
    return max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0)) > _HARMLESS
