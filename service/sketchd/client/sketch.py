"""A sketch on a server."""

from typing import Any

from sketch_core import Sketch
from sketchd.client.rankings import RankingQueries
from sketchd.client.wire import key_prefix, pass_on, write_headers
from sketchd.client.writes import Writes
from sketchd.codecs.values import JSON, SNAPSHOT, write_json
from sketchd.receipts import Receipt


class RemoteSketch(Writes, RankingQueries):
    """A sketch on a server, from `Client.create` or `Client.sketch`. It has the library's queries and result types.

    A write returns once all of it is durable. Input too large for one request is checked whole, then sent in pieces.
    Bad input raises `InvalidInput` and changes nothing; a sketch that has been deleted, `NotFound`. Its `name` and
    `spec` are as the server has them.

    >>> heat = client.create("heat", kind="covariance", dim=2)
    >>> heat.push_rows([[3, 0], [0, 4]], key="monday")
    Receipt(accepted=2, version=1, sequence=0, repeat=False)
    >>> heat.push_rows([[3, 0], [0, 4]], key="monday").repeat
    True
    >>> heat.factors(2).singular_values
    array([4., 3.])
    >>> likes = client.create("likes", kind="transformed")
    >>> likes.push_updates(["ann", "bo", "bo"], ["tea", "tea", "cake"], 1).accepted
    3
    >>> likes.recommend("ann").ids
    ['cake']
    """

    def delete(self) -> None:
        """Delete the sketch for good, with its incidents, alarms and history."""
        self._session.http.request("DELETE", self._path, gone_is_done=True)

    def raise_memory(self, memory: int | str) -> None:
        """Give a transformed sketch a larger `memory`, in bytes or as a size such as "1GiB". It changes the spec."""
        body = write_json({"memory": memory})
        headers = {"Content-Type": JSON}
        self.spec = self._session.http.request("PATCH", self._path, content=body, headers=headers).json()["spec"]

    def forget(self, rows: Any = (), columns: Any = (), *, key: str | None = None) -> int:
        """Remove the `rows` and `columns` with these ids from a transformed sketch: their cells and their names.

        Returns how many it knew, and warns of the others. Each call rewrites the sketch, so forget many ids at once.
        `key` is as in `push_rows`.
        """
        body = write_json(self._id_lists(rows=rows, columns=columns))
        headers = {"Content-Type": JSON, "Idempotency-Key": key_prefix(key)}
        fields = self._session.http.request("POST", f"{self._path}/forget", content=body, headers=headers).json()
        pass_on(fields.get("warning"))
        return fields["accepted"]

    def accept(self, first_row: int | None = None, *, key: str | None = None) -> bool:
        """Close the open incident, and take what it shows as the new normal. Returns whether there was one.

        With `first_row`, only the incident that began at that row is accepted. `key` is as in `push_rows`.
        """
        body = write_json({"first_row": first_row})
        headers = {"Content-Type": JSON, "Idempotency-Key": key_prefix(key)}
        reply = self._session.http.request("POST", f"{self._path}/accept", content=body, headers=headers)
        return bool(reply.json()["accepted"])

    def merge(
        self,
        source: "str | RemoteSketch | Sketch | bytes",
        *,
        key: str | None = None,
        producer: str | None = None,
        sequence: int = 0,
        mark: str | None = None,
    ) -> Receipt:
        """Add the `source`: another of the tenant's sketches or its name, or one made in the library, or its bytes.

        `key` is as in `push_rows`, and `producer`, `sequence` and `mark` as in `push_piece`. The source's receipts stay
        behind. Specs that cannot be merged raise `InvalidInput`.
        """
        if isinstance(source, RemoteSketch):
            same_tenant = source._session is self._session
            source = source.name if same_tenant else source.export()
        if isinstance(source, str):
            media_type = JSON
            body = write_json({"source": source})
        else:
            media_type = SNAPSHOT
            body = source.to_bytes() if isinstance(source, Sketch) else source
        headers = write_headers(None if key is None else key_prefix(key), producer, sequence, mark)
        headers["Content-Type"] = media_type
        reply = self._session.http.request("POST", f"{self._path}/merge", content=body, headers=headers)
        fields = reply.json()
        pass_on(fields.get("warning"))
        is_repeat = "Idempotency-Replayed" in reply.headers and (key is not None or producer is not None)
        return Receipt(fields["accepted"], fields["version"], sequence, is_repeat)

    def __repr__(self) -> str:
        return f"RemoteSketch({str(self._address)!r}, {self.spec})"
