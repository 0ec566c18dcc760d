"""A sketch on a server, with the library's verbs and result types."""

import dataclasses
import functools
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, Literal

import numpy as np

from sketch_core import Labels, Sketch
from sketch_core.errors import quoted
from sketch_core.labels import AXES
from sketch_core.naming import frames
from sketch_core.results import Alarms, Estimate, Factors, Ranking, Regression, Scores
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import with_nan
from sketchd.addresses import Address, checked_name
from sketchd.batches import ROW_EXTRAS, Batch, RowBatch
from sketchd.client.pieces import row_pieces, update_pieces
from sketchd.client.session import Session
from sketchd.client.wire import Result, as_result, encode_batch, id_list, key_prefix, numbers, options_of, pass_on
from sketchd.codecs.values import JSON, SNAPSHOT, write_json
from sketchd.errors import InvalidInput
from sketchd.receipts import Receipt
from sketchd.refusals import refusing_bad_input

_NAMES_PER_REQUEST = 100_000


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
        self._shape = (None, spec["dim"]) if "dim" in spec else tuple(spec.get("shape", (MAX_EXTENT, MAX_EXTENT)))
        self._is_open = not spec.keys() & {"dim", "shape"}
        self._column_names: tuple[str, ...] = ()
        self._roles: tuple[str, ...] = ()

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
        """Add dense or sparse rows over REST. A linear sketch needs their `index` too.

        In a covariance sketch, a row with the weight w counts as w copies of it. `times` are Unix seconds or
        datetimes; by default, the server's. With `missing="mean"`, a NaN gets its column's running mean.
        """
        return self._push("rows", self._row_pieces(rows, index, weights, times, missing), key)

    def push_updates(self, i: Any, j: Any = None, delta: Any = None, *, key: str | None = None) -> Receipt:
        """Add each delta to the cell (i, j), over REST. One table of those three columns will do too.

        In an open sketch an id is a name: text, or an integer. With a shape, a number is an index and a string a name.
        """
        return self._push("updates", self._update_pieces(i if j is None and delta is None else (i, j, delta)), key)

    def stream_rows(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add batches of rows over gRPC; for a linear sketch, pairs of rows and their index.

        A batch may also be a dict of the arguments of `push_rows`, such as ``{"rows": rows, "weights": weights}``.
        """
        return self._stream("StreamRows", (piece for batch in batches for piece in self._batch_pieces(batch)), producer)

    def stream_updates(self, batches: Iterable[Any], *, producer: str | None = None) -> Receipt:
        """Add batches of (i, j, delta) over gRPC."""
        pieces = (piece for batch in batches for piece in self._update_pieces(batch))
        return self._stream("StreamUpdates", pieces, producer)

    def pieces_of(self, batch: Batch) -> Iterator[Batch]:
        """A reader's batch, checked and cut into pieces for `push_piece`."""
        if isinstance(batch, RowBatch):
            return self._row_pieces(
                batch.rows, missing=batch.missing, **{name: getattr(batch, name) for name in ROW_EXTRAS}
            )
        pieces: Iterator[Any] = self._update_pieces((batch.i, batch.j, batch.delta))
        return (dataclasses.replace(piece, is_located=batch.is_located) for piece in pieces)

    def push_piece(self, piece: Batch, producer: str, sequence: int, mark: str, key: str | None = None) -> Receipt:
        """Add a producer's next batch over REST, with an ASCII `mark` and a `key` that `receipts` can then look up."""
        media_type, body = encode_batch(piece)
        headers = {"Sketchd-Producer": producer, "Sketchd-Sequence": str(sequence), "Sketchd-Mark": mark}
        headers |= {"Content-Type": media_type} | ({} if key is None else {"Idempotency-Key": key})
        route = f"{self._path}/{'rows' if isinstance(piece, RowBatch) else 'updates'}"
        reply = self._session.http.request("POST", route, content=body, headers=headers, params=options_of(piece))
        fields = reply.json()
        pass_on(fields.get("warning"))
        return Receipt(fields["accepted"], fields["version"], sequence, "Idempotency-Replayed" in reply.headers)

    def receipts(self, *, keys: Iterable[str] = (), producers: Iterable[str] = ()) -> dict[str, Any]:
        """What the sketch knows of these Idempotency-Key headers and these producers, under "keys" and "producers"."""
        body = write_json({"keys": list(keys), "producers": list(producers)})
        return self._session.http.request("POST", f"{self._path}/receipts", content=body).json()

    def info(self) -> dict[str, Any]:
        """The spec, the version, the count of "rows" or "updates", and the "bytes" held."""
        return self._session.http.request("GET", self._path).json()

    def delete(self) -> None:
        """Delete the sketch for good, with its alarms and history."""
        self._session.http.request("DELETE", self._path, gone_is_done=True)

    def raise_memory(self, memory: int | str) -> None:
        """Give a transformed sketch a larger budget, in bytes or as a size such as "1GiB". It changes the spec."""
        body, headers = write_json({"memory": memory}), {"Content-Type": JSON}
        self.spec = self._session.http.request("PATCH", self._path, content=body, headers=headers).json()["spec"]

    def query(self, name: str, /, *, max_age: float = 0, **parameters: Any) -> dict[str, Any]:
        """Any query by its name. The answer holds arrays, JSON values and the "version" that it covers.

        Here and in every query, `max_age` lets the answer lack the writes of the last so many seconds. A poll then
        gets a recent answer at once.
        """
        return self._session.ask(f"{self._path}/queries/{checked_name(name, 'query')}", parameters, max_age)

    def sketch(self, *, max_age: float = 0) -> np.ndarray:
        """Of a covariance sketch: B, up to (size, dim), with BᵀB close to AᵀA."""
        return self.query("sketch", max_age=max_age)["sketch"]

    def error_bound(self, *, max_age: float = 0) -> float | None:
        """At least ‖AᵀA − BᵀB‖₂. `None` for a method that has no guarantee."""
        return self.query("sketch", max_age=max_age).get("error_bound")

    def covariance(self, columns: Any = None, *, max_age: float = 0) -> np.ndarray:
        """The best estimate of AᵀA, or its block for these columns. It is not divided by the number of rows."""
        return self.query(
            "covariance", columns=list(columns) if isinstance(columns, range) else columns, max_age=max_age
        )["covariance"]

    def factors(
        self,
        k: int | None = None,
        f: Any = None,
        *,
        rows: Any = None,
        columns: Any = None,
        top: int | None = None,
        max_age: float = 0,
    ) -> Factors:
        """Rank-k factors; up to 10 by default. `rows` and `columns` are the ids of the only ones to fetch.

        For a side with no such ids, `top` keeps the lines that are among the so many largest of any factor.
        """
        return self._ask(Factors, "factors", rows, columns, k=k, f=f, top=top, max_age=max_age)

    def product(
        self,
        b: Any = None,
        f: Any = None,
        unbiased: bool = False,
        *,
        rows: Any = None,
        columns: Any = None,
        max_age: float = 0,
    ) -> Estimate:
        """f(A)·b. From a sample it is the estimate of least error, unless `unbiased`.

        `rows` are the ids of the only rows to give, and `columns` those of the columns that b's rows stand for.
        """
        b = self._aligned_factor(b, "b", "columns", columns)
        return self._ask(Estimate, "product", rows, columns, b=b, f=f, unbiased=unbiased or None, max_age=max_age)

    def left_product(
        self,
        c: Any,
        f: Any = None,
        unbiased: bool = False,
        *,
        rows: Any = None,
        columns: Any = None,
        max_age: float = 0,
    ) -> Estimate:
        """c·f(A), as `product`, with `rows` and `columns` trading parts."""
        c = self._aligned_factor(c, "c", "rows", rows)
        return self._ask(Estimate, "left_product", rows, columns, c=c, f=f, unbiased=unbiased or None, max_age=max_age)

    def recommend(
        self, id: Any, n: int | None = None, k: int | None = None, f: Any = None, *, max_age: float = 0
    ) -> Ranking:
        """The n columns (10 by default) that score highest in this row at rank k (20), less those that it has."""
        return self._ask(Ranking, "recommend", id=self._one_id(id), n=n, k=k, f=f, max_age=max_age)

    def similar(
        self,
        id: Any,
        n: int | None = None,
        k: int | None = None,
        axis: str = "columns",
        f: Any = None,
        *,
        max_age: float = 0,
    ) -> Ranking:
        """The n other columns (10 by default), or rows, nearest to this one by the cosine of their k factors (20)."""
        return self._ask(Ranking, "similar", id=self._one_id(id), n=n, k=k, axis=axis, f=f, max_age=max_age)

    def norms(self, axis: str = "rows", f: Any = None, *, max_age: float = 0) -> Estimate:
        """The 2-norm of each row of f(A), or with `axis="columns"` of each column, with its standard error."""
        return as_result(Estimate, self.query("norms", axis=axis, f=f, max_age=max_age))

    def project(self, rows: Any, k: int, whiten: bool = False, *, max_age: float = 0) -> np.ndarray:
        """The (m, k) coordinates of (m, dim) rows on the top factors; with `whiten`, in standard deviations."""
        return self.query("project", rows=self._aligned(rows).values, k=k, whiten=whiten, max_age=max_age)["value"]

    def reconstruct(self, coordinates: Any, whiten: bool = False, *, max_age: float = 0) -> np.ndarray:
        """(m, dim) rows from their (m, k) coordinates: `project` undone, as far as k factors can."""
        return self.query(
            "reconstruct", coordinates=numbers(coordinates, "coordinates"), whiten=whiten, max_age=max_age
        )["value"]

    def scores(self, rows: Any, k: int | None = None, *, max_age: float = 0) -> Scores:
        """How unusual each row is: one `distance`, and each column's part in it. The sketch does not learn them."""
        return as_result(Scores, self.query("scores", rows=self._aligned(rows).values, k=k, max_age=max_age))

    def alarms(self, after: int = -1, *, max_age: float = 0) -> Alarms:
        """The flagged rows with a number above `after`, among the last 1,000 alarms. The spec must have `monitor`."""
        return as_result(Alarms, self.query("alarms", after=after, max_age=max_age))

    def history(self) -> list[dict[str, Any]]:
        """The sketch's recent past, the oldest point first.

        Each has the "time" and the "rows" or "updates" so far; and where known "singular_values", "drift", "alarms" and
        "alarm_rate".
        """
        return self.query("history")["points"]

    def solve(self, problem: Any = None, /, **options: Any) -> Regression:
        """As in the library: of a `target` column for a covariance sketch, and of `b` for a transformed one."""
        if problem is not None:
            options["b" if self._shape[0] else "target"] = problem
        b = self._aligned_factor(options.get("b"), "b", "rows", None)
        return as_result(Regression, self.query("solve", **options | {"b": b}))

    def labels(self) -> Labels:
        """The names of the rows and columns, by index."""
        answer = self._session.http.request("GET", f"{self._path}/labels").json()
        return Labels(tuple(answer["rows"]), tuple(answer["columns"]))

    def set_labels(self, labels: Labels, known: Labels | None = None) -> None:
        """Store the names beyond those `known` to be stored. `Conflict` if an index has another name already."""
        for axis in AXES:
            names = getattr(labels, axis)
            for start in range(len(getattr(known, axis, ())), len(names), _NAMES_PER_REQUEST):
                body = write_json({axis: names[start : start + _NAMES_PER_REQUEST], f"{axis}_from": start})
                self._session.http.request("POST", f"{self._path}/labels", content=body)

    def set_roles(self, roles: Sequence[str]) -> None:
        """Store what a table of updates calls i, j and perhaps delta, unless the sketch has such names already."""
        self._session.http.request("POST", f"{self._path}/labels", content=write_json({"roles": list(roles)}))

    def export(self) -> bytes:
        """For `sketch_core.from_bytes`."""
        return self._session.http.request("GET", f"{self._path}/snapshot").content

    def merge(self, source: "str | RemoteSketch | Sketch | bytes", *, key: str | None = None) -> Receipt:
        """Add another of the tenant's sketches, or one made in the library, or its bytes."""
        if isinstance(source, RemoteSketch):
            same_tenant = source._session is self._session
            source = source.name if same_tenant else source.export()
        if isinstance(source, str):
            media_type, body = JSON, write_json({"source": source})
        else:
            media_type, body = SNAPSHOT, source.to_bytes() if isinstance(source, Sketch) else source
        headers = {"Content-Type": media_type, "Idempotency-Key": key_prefix(key)}
        reply = self._session.http.request("POST", f"{self._path}/merge", content=body, headers=headers).json()
        return Receipt(reply["accepted"], reply["version"])

    def _ask(self, kind: type[Result], query: str, rows: Any = None, columns: Any = None, **parameters: Any) -> Result:
        """A query that takes ids."""
        rows, columns = id_list(rows, "rows", is_open=self._is_open), id_list(columns, "columns", is_open=self._is_open)
        answer = self.query(query, rows=rows, columns=columns, **parameters)
        pass_on(answer.get("warning"))
        return as_result(kind, answer)

    def _one_id(self, id: Any) -> Any:
        ids = id_list(id, "id", is_open=self._is_open)
        if not ids or isinstance(id, list | tuple) or np.ndim(id):
            raise InvalidInput(f"must be one id, not {quoted(id)}", "id")
        return ids[0]

    def _aligned(self, rows: Any) -> frames.Aligned:
        """Rows in the order of the columns' names, if both have any."""
        if not frames.is_named(rows):
            return frames.Aligned(numbers(rows, "rows"))
        self._column_names = self._column_names or self.labels().columns
        with refusing_bad_input():
            aligned = frames.aligned_rows(rows, self._column_names, strict=True)
        pass_on(aligned.warning)
        return aligned

    def _aligned_factor(self, factor: Any, place: str, axis: str, ids: Any) -> Any:
        """One whose entries stand for the lines with these `ids`, or for all, in the order of their names."""
        if not frames.is_named(factor) or not (known := getattr(self.labels(), axis)):
            return numbers(factor, place)
        length = len(known) if self._is_open else self._shape[AXES.index(axis)] or 0
        if ids is not None:
            known = [
                known[id] if isinstance(id, int) and not self._is_open and 0 <= id < len(known) else str(id)
                for id in id_list(ids, axis, is_open=self._is_open) or ()
            ]
            length = len(known)
        with refusing_bad_input():
            aligned = frames.aligned_factor(factor, known, length, axis[:-1], inner_axis=int(place == "c"))
        pass_on(aligned.warning)
        return numbers(aligned.values, place)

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
        try:
            i, j, delta = batch
        except (TypeError, ValueError):
            raise InvalidInput("must be three arrays, or a table of three columns: i, j and delta", "updates") from None
        pieces = update_pieces(i, j, delta, None if self._is_open else self._shape, self._session.piece_bytes)
        if roles:
            self.set_roles(roles)
        return pieces

    def _push(self, route: str, pieces: Iterable[Batch], key: str | None) -> Receipt:
        prefix, accepted, version = key_prefix(key), 0, None
        warning = None
        repeat = key is not None  # until a piece turns out to be new
        for number, piece in enumerate(pieces):
            media_type, body = encode_batch(piece)
            headers = {"Content-Type": media_type, "Idempotency-Key": f"{prefix}:{number}"}
            reply = self._session.http.request(
                "POST", f"{self._path}/{route}", content=body, headers=headers, params=options_of(piece)
            )
            receipt, repeat = reply.json(), repeat and "Idempotency-Replayed" in reply.headers
            accepted, version = accepted + receipt["accepted"], receipt["version"]
            warning = warning or receipt.get("warning")
        pass_on(warning)
        return Receipt(accepted, self.info()["version"] if version is None else version, repeat=repeat)

    def _stream(self, method: str, pieces: Iterable[Batch], producer: str | None) -> Receipt:
        from sketchd.client.stream import BatchStream  # loads gRPC

        session = self._session
        opener, producer = functools.partial(session.open_stream, method), producer or uuid.uuid4().hex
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

    def __repr__(self) -> str:
        return f"RemoteSketch({str(self._address)!r}, {self.spec})"
