"""Sending a file's batches in order, each with the mark by which a later run knows of it."""

import itertools
import warnings
from collections.abc import Iterable, Iterator

from sketch_core import Labels, SketchWarning
from sketchd.cli.push.ledger import End, Plan, Prefix, key_of_whole
from sketchd.client import RemoteSketch
from sketchd.errors import Conflict
from sketchd.model.batches import Batch, UpdateBatch


class Sender:
    """Of one file after another."""

    def __init__(self, sketch: RemoteSketch, known: Labels) -> None:
        self.added = 0
        self._sketch = sketch
        self._labels = known

    def send(self, batches: Iterable[Batch], plan: Plan, *, beyond: bool) -> None:
        """The rows that have been checked, less the skipped ones; and any more, if to go `beyond`."""
        self._position = plan.position
        self._prefix = Prefix()
        for batch in batches:
            self._name(batch.new_labels)
            for piece in () if plan.is_done and not beyond else self._pieces(batch, plan.total):
                is_last = self._prefix.count + len(piece) == plan.total
                self._send(piece, is_last, plan.open_line if is_last else None)
                if is_last and not plan.is_done:
                    plan.record(self._sketch)
                if is_last and not beyond:
                    return

    def pass_over(self, batches: Iterable[Batch]) -> None:
        """Rows that a file has gained since its check. The next file's indices count on their names."""
        for batch in batches:
            self._name(batch.new_labels)

    def _name(self, new: Labels) -> None:
        if new.rows or new.columns:
            labels = self._labels.extended(new.rows, new.columns)
            self._sketch.set_labels(labels, self._labels)
            self._labels = labels

    def _pieces(self, batch: Batch, total: int) -> Iterator[Batch]:
        """Each fits one request, and lies on one side of the skipped rows' end and of the checked rows'."""
        first = self._prefix.count
        edges = sorted(
            {min(max(edge - first, 0), len(batch)) for edge in (0, self._position.skipped, total)} | {len(batch)}
        )
        for start, stop in itertools.pairwise(edges):
            yield from self._sketch.pieces_of(batch.part(start, stop))

    def _send(self, piece: Batch, is_last: bool, open_line: tuple[int, str] | None) -> None:
        position = self._position
        self._prefix.add(piece.part(0, len(piece) - 1))
        before_last = self._prefix.digest()
        self._prefix.add(piece.part(len(piece) - 1, len(piece)))
        if self._prefix.count <= position.skipped:
            if position.is_recorded or not is_last:
                return
            piece = piece.part(0, 0)  # only for its mark, so that the file is known if it grows
        end = End(self._prefix.count, self._prefix.digest(), open_line and (*open_line, before_last))
        position.sequence += 1
        with warnings.catch_warnings(record=True, action="always", category=SketchWarning) as heard:
            key = key_of_whole(end.digest) if is_last else None
            receipt = self._sketch.push_piece(piece, position.producer, position.sequence, position.mark(end), key)
        if receipt.repeat and heard:
            raise Conflict("another push of a file that starts alike is under way")
        # The reader has turned names into indices, so there no number is in doubt.
        for warning in () if isinstance(piece, UpdateBatch) and piece.is_located else heard:
            warnings.warn(warning.message, stacklevel=1)
        self.added += len(piece)
