"""Rows and updates to a sketch on a server."""

import dataclasses
import functools
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, Literal

import scipy.sparse as sp

from sketch_core import Labels
from sketch_core.errors import quoted
from sketch_core.naming import frames
from sketch_core.validation import as_triples, with_nan
from sketchd.client.handle import Handle
from sketchd.client.pieces import row_pieces, update_pieces
from sketchd.client.wire import encode_batch, key_prefix, pass_on, write_headers
from sketchd.codecs.values import write_json
from sketchd.errors import InvalidInput
from sketchd.model.batches import ROW_EXTRAS, Batch, RowBatch
from sketchd.model.refusals import refusing_bad_input
from sketchd.receipts import Receipt


class Writes(Handle):
    def push_rows(
        self,
        rows: Any,
        index: Any = None,
        *,
        weights: Any = None,
        times: Any = None,
        missing: Literal["mean"] | None = None,
        key: str | None = None,
    ) -> Receipt:
        """Add rows over REST.

        - `rows`: (m, dim) or (dim,), dense or sparse. A frame, Series or dict is matched with the columns' names.
        - `index`: for a sketch with a shape, which m rows of A these are.
        - `weights`: m numbers, or one for all. A row of weight w counts as w copies of it.
        - `times`: m Unix seconds or datetimes, or one for all. By default, the server's time.
        - `missing`: "mean" fills each NaN with its column's running mean.
        - `key`: any text. A second call with the same key and input, even from another process, adds only what the
          first did not. With other input it raises `Conflict`.
        """
        return self._push(self._row_pieces(rows, index, weights, times, missing), key)

    def push_updates(self, i: Any, j: Any = None, delta: Any = None, *, key: str | None = None) -> Receipt:
        """Add each `delta` to the cell in row `i` and column `j`, over REST. One `delta` may stand for all.

        One frame of those columns will do too, or one SciPy sparse matrix, whose indices are the ids.
        In an open sketch an id is a name: text, or an integer. With a shape, a number is an index and a string a name.
        `key` is as in `push_rows`.
        """
        return self._push(self._update_pieces(i if j is None and delta is None else (i, j, delta)), key)

    def stream_rows(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add rows over gRPC, which is faster for many batches.

        - `batches`: any iterable of arrays; for a sketch with a shape, of pairs of rows and their index. A batch may
          also be a dict of the arguments of `push_rows`, such as ``{"rows": rows, "weights": weights}``.
        - `producer`: any text. A second call with the same producer and batches adds only what the first did not.

        If a batch is refused, all before it still count, and none after it.
        """
        return self._stream("StreamRows", (piece for batch in batches for piece in self._batch_pieces(batch)), producer)

    def stream_updates(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add `batches` over gRPC, each (i, j, delta), a frame or a matrix. `producer` is as in `stream_rows`."""
        pieces = (piece for batch in batches for piece in self._update_pieces(batch))
        return self._stream("StreamUpdates", pieces, producer)

    def pieces_of(self, batch: Batch) -> Iterator[Batch]:
        """A file reader's `batch`, checked and cut into pieces for `push_piece`."""
        if isinstance(batch, RowBatch):
            return self._row_pieces(
                batch.rows, missing=batch.missing, **{name: getattr(batch, name) for name in ROW_EXTRAS}
            )
        pieces: Iterator[Any] = self._update_pieces((batch.i, batch.j, batch.delta))
        return (dataclasses.replace(piece, is_located=batch.is_located) for piece in pieces)

    def push_piece(self, piece: Batch, producer: str, sequence: int, mark: str, key: str | None = None) -> Receipt:
        """Add a `producer`'s `piece` number `sequence` over REST. `receipts` can look up its ASCII `mark` and its
        `key`.
        """
        fields, is_repeat = self._post(piece, write_headers(key, producer, sequence, mark))
        pass_on(fields.get("warning"))
        return Receipt(fields["accepted"], fields["version"], sequence, is_repeat)

    def receipts(self, *, keys: Iterable[str] = (), producers: Iterable[str] = ()) -> dict[str, Any]:
        """What the sketch knows of these idempotency `keys` and of these `producers`, under those two names."""
        body = write_json({"keys": list(keys), "producers": list(producers)})
        return self._session.http.request("POST", f"{self._path}/receipts", content=body).json()

    def _batch_pieces(self, batch: Any) -> Iterator[Batch]:
        if type(batch) is not dict:  # not a subclass: SciPy's dok_array is one
            return self._row_pieces(*batch) if self._shape[0] else self._row_pieces(batch)
        if "rows" not in batch or batch.keys() - {"rows", "missing", *ROW_EXTRAS}:
            raise InvalidInput(
                f"must have rows, and may have index, weights, times and missing, not {quoted(list(batch))}", "batch"
            )
        return self._row_pieces(**batch)

    def _row_pieces(
        self, rows: Any, index: Any = None, weights: Any = None, times: Any = None, missing: Any = None
    ) -> Iterator[Batch]:
        if self._is_open:
            raise InvalidInput(f"a {self.spec['kind']} sketch takes updates, not rows", "rows")
        rows, names, _ = self._aligned(with_nan(rows) if missing else rows)
        pieces = row_pieces(
            RowBatch(rows, index, weights=weights, times=times, missing=missing), self._shape, self._session.piece_bytes
        )
        if names:
            self.set_labels(Labels(columns=names))
            self._column_names = names
        return pieces

    def _update_pieces(self, batch: Any) -> Iterator[Batch]:
        if self._shape[0] is None:
            raise InvalidInput("this sketch takes rows, not updates", "updates")
        roles: tuple[str, ...] = ()
        if frames.is_frame(batch):
            self._roles = self._roles or tuple(self.info().get("roles", ()))
            with refusing_bad_input():
                batch, roles, warning = frames.aligned_triples(batch, self._roles)
            pass_on(warning)
        elif sp.issparse(batch):
            with refusing_bad_input():
                batch = as_triples(batch)
        try:
            i, j, delta = batch
        except (TypeError, ValueError):
            raise InvalidInput("must be three arrays, or a table of three columns: i, j and delta", "updates") from None
        pieces = update_pieces(i, j, delta, None if self._is_open else self._shape, self._session.piece_bytes)
        if roles:
            self.set_roles(roles)
        return pieces

    def _push(self, pieces: Iterable[Batch], key: str | None) -> Receipt:
        prefix = key_prefix(key)
        accepted = 0
        version = None
        warning = None
        repeat = key is not None  # until a piece turns out to be new
        for number, piece in enumerate(pieces):
            receipt, is_repeat = self._post(piece, {"Idempotency-Key": f"{prefix}:{number}"})
            repeat = repeat and is_repeat
            accepted += receipt["accepted"]
            version = receipt["version"]
            warning = warning or receipt.get("warning")
        pass_on(warning)
        return Receipt(accepted, self.info()["version"] if version is None else version, repeat=repeat)

    def _post(self, piece: Batch, headers: dict[str, str]) -> tuple[dict[str, Any], bool]:
        """The acknowledgement's fields, and whether it is a repeat."""
        media_type, body = encode_batch(piece)
        route = "rows" if isinstance(piece, RowBatch) else "updates"
        options = {"missing": piece.missing} if isinstance(piece, RowBatch) and piece.missing else {}
        headers = headers | {"Content-Type": media_type}
        reply = self._session.http.request(
            "POST", f"{self._path}/{route}", content=body, headers=headers, params=options
        )
        return reply.json(), "Idempotency-Replayed" in reply.headers

    def _stream(self, method: str, pieces: Iterable[Batch], producer: str | None) -> Receipt:
        from sketchd.client.stream import BatchStream  # loads gRPC

        session = self._session
        opener = functools.partial(session.open_stream, method)
        producer = producer or uuid.uuid4().hex
        with closing(BatchStream(opener, self._address, producer, session.timeout, session.retry_for)) as stream:
            try:
                for piece in pieces:
                    stream.send(piece)
            except Exception:
                # The caller's source failed, or gave a bad batch: all before it still counts, and nothing after.
                if not stream.broken:
                    stream.finish()
                raise
            receipt = stream.finish()
        pass_on(stream.warning)
        return receipt
