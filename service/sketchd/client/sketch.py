"""A sketch on a server, with the library's verbs and result types."""

import dataclasses
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from sketch_core import Estimate, Factors
from sketch_core.validation import as_numbers
from sketchd.addresses import Address
from sketchd.batches import Batch, RowBatch
from sketchd.client.pieces import row_pieces, update_pieces
from sketchd.client.session import Session
from sketchd.errors import InvalidInput
from sketchd.formats.arrays import write_npy, write_npz
from sketchd.formats.values import NPY, NPZ, read_npz_values, write_npz_values
from sketchd.receipts import Receipt
from sketchd.refusals import refusing_bad_input

Result = TypeVar("Result")


def path_of(address: Address) -> str:
    return f"/v1/tenants/{address.tenant}/sketches/{address.name}"


class RemoteSketch:
    """Made by `Client.create` and `Client.sketch`.

    A write returns once all of it is durable. Input too large for one request is checked whole, then sent in pieces.
    Give `key` or `producer` to make a whole call repeatable: a second run with the same input, even from another
    process, adds only what the first did not.
    """

    def __init__(self, session: Session, address: Address, spec: dict[str, Any]) -> None:
        self.name, self.spec = address.name, spec
        self._session, self._address, self._path = session, address, path_of(address)
        self._shape = (spec["shape"][0], spec["shape"][1]) if "shape" in spec else (None, spec["dim"])

    def push_rows(self, rows: Any, index: Any = None, *, key: str | None = None) -> Receipt:
        """Add dense or sparse rows over REST. A linear sketch needs their `index` too."""
        return self._push("rows", self._row_pieces(rows, index), key)

    def push_updates(self, i: Any, j: Any, delta: Any, *, key: str | None = None) -> Receipt:
        """Add each delta to the cell (i, j), over REST."""
        return self._push("updates", self._update_pieces((i, j, delta)), key)

    def stream_rows(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add batches of rows over gRPC; for a linear sketch, pairs of rows and their index."""
        pairs = batches if self._shape[0] else ((batch, None) for batch in batches)
        return self._stream("StreamRows", (piece for pair in pairs for piece in self._row_pieces(*pair)), producer)

    def stream_updates(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add batches of (i, j, delta) over gRPC."""
        pieces = (piece for batch in batches for piece in self._update_pieces(batch))
        return self._stream("StreamUpdates", pieces, producer)

    def info(self) -> dict[str, Any]:
        """The spec, the version, the count of "rows" or "updates", and the "bytes" held."""
        return self._session.http.request("GET", self._path).json()

    def delete(self) -> None:
        self._session.http.request("DELETE", self._path, gone_is_done=True)

    def query(self, name: str, /, **parameters: Any) -> dict[str, Any]:
        """Any query by its name. The answer holds arrays, JSON values and the "version" that it covers."""
        if callable(parameters.get("f")):
            raise InvalidInput("must be a name or an object: the service runs no code of its callers", "f")
        headers, body = {"Content-Type": NPZ, "Accept": NPZ}, write_npz_values(parameters)
        reply = self._session.http.request("POST", f"{self._path}/queries/{name}", content=body, headers=headers)
        return read_npz_values(reply.content)

    def sketch(self) -> np.ndarray:
        return self.query("sketch")["sketch"]

    def error_bound(self) -> float | None:
        return self.query("sketch").get("error_bound")

    def covariance(self, columns: Any = None) -> np.ndarray:
        return self.query("covariance", columns=_numbers(columns, "columns"))["covariance"]

    def factors(self, k: int | None = None, f: Any = None) -> Factors:
        return _result(Factors, self.query("factors", k=k, f=f))

    def product(self, b: Any, f: Any = None) -> Estimate:
        return _result(Estimate, self.query("product", b=_numbers(b, "b"), f=f))

    def _row_pieces(self, rows: Any, index: Any) -> Iterator[Batch]:
        return row_pieces(rows, index, self._shape, self._session.piece_bytes)

    def _update_pieces(self, batch: Any) -> Iterator[Batch]:
        try:
            i, j, delta = batch
        except (TypeError, ValueError):
            raise InvalidInput("each must be three arrays: i, j and delta", "batches") from None
        return update_pieces(i, j, delta, self._shape, self._session.piece_bytes)

    def _push(self, route: str, pieces: Iterable[Batch], key: str | None) -> Receipt:
        prefix, accepted, version = _header_safe(key), 0, None
        for number, piece in enumerate(pieces):
            media_type, body = _encode(piece)
            headers = {"Content-Type": media_type, "Idempotency-Key": f"{prefix}:{number}"}
            reply = self._session.http.request("POST", f"{self._path}/{route}", content=body, headers=headers).json()
            accepted, version = accepted + reply["accepted"], reply["version"]
        return Receipt(accepted, self.info()["version"] if version is None else version)

    def _stream(self, method: str, pieces: Iterable[Batch], producer: str | None) -> Receipt:
        from sketchd.client.stream import BatchStream  # loads gRPC

        session = self._session
        opener, producer = session.stream_opener(method), producer or uuid.uuid4().hex
        with closing(BatchStream(opener, self._address, producer, session.timeout, session.retry_for)) as stream:
            try:
                for piece in pieces:
                    stream.send(piece)
            except Exception:
                # The caller's source failed, or gave a bad batch: all before it still counts, and nothing after.
                if not stream.broken:
                    stream.finish()
                raise
            return stream.finish()

    def __repr__(self) -> str:
        return f"RemoteSketch({str(self._address)!r}, {self.spec})"


def _header_safe(key: str | None) -> str:
    return uuid.uuid4().hex if key is None else uuid.uuid5(uuid.NAMESPACE_OID, key).hex


def _encode(piece: Batch) -> tuple[str, bytes]:
    arrays = piece.arrays()
    if list(arrays) == ["rows"]:
        return NPY, write_npy(arrays["rows"])
    if isinstance(piece, RowBatch) and "indptr" in arrays:
        arrays |= {"format": np.array(b"csr"), "shape": np.array(piece.rows.shape)}
    return NPZ, write_npz(arrays)


def _numbers(values: Any, place: str) -> Any:
    """An array or a sparse matrix, which then travels in binary."""
    if values is None or hasattr(values, "tocsr"):
        return values
    with refusing_bad_input():
        return np.atleast_1d(as_numbers(values, place))


def _result(kind: type[Result], answer: dict[str, Any]) -> Result:
    """Fields that a later server adds are passed over."""
    known = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in answer.items() if name in known})
