"""What a remote sketch's writes and queries share: its address, its shape, its names, and asking it."""

from collections.abc import Sequence
from typing import Any

from sketch_core import Labels
from sketch_core.labels import AXES
from sketch_core.naming import frames
from sketch_core.spec import MAX_EXTENT
from sketchd.client.http import path_of
from sketchd.client.session import Session
from sketchd.client.wire import numbers, pass_on
from sketchd.codecs.values import write_json
from sketchd.model.addresses import Address, checked_name
from sketchd.model.refusals import refusing_bad_input

# Usual names then make a few megabytes of JSON, far below the server's limit.
_NAMES_PER_REQUEST = 100_000


class Handle:
    def __init__(self, session: Session, address: Address, spec: dict[str, Any]) -> None:
        self.name = address.name
        self.spec = spec
        self._session = session
        self._address = address
        self._path = path_of(address)
        self._shape = (None, spec["dim"]) if "dim" in spec else tuple(spec.get("shape", (MAX_EXTENT, MAX_EXTENT)))
        self._is_open = not spec.keys() & {"dim", "shape"}
        self._column_names: tuple[str, ...] = ()
        self._roles: tuple[str, ...] = ()

    def info(self) -> dict[str, Any]:
        """The spec, the version, the count of "rows" or "updates", and the "bytes" held."""
        return self._session.http.request("GET", self._path).json()

    def query(self, name: str, /, *, max_age: float = 0, **parameters: Any) -> dict[str, Any]:
        """Any query by its `name`, with its `parameters`. Returns a dict of arrays, JSON values and the "version".

        `max_age` lets the answer lack the writes of the last so many seconds. A poll then gets a recent answer at once.
        `Client.kinds` lists each kind's queries.
        """
        return self._session.ask(f"{self._path}/queries/{checked_name(name, 'query')}", parameters, max_age)

    def export(self, *, receipts: bool = False) -> bytes:
        """The sketch's bytes, for `sketch_core.from_bytes` or `Client.import_sketch`.

        They are those of `to_bytes`. For a backup or a move, add the `receipts`: the imported sketch then knows which
        files and batches it has, on any server and at any time.
        """
        options = {"receipts": "true"} if receipts else {}
        return self._session.http.request("GET", f"{self._path}/snapshot", params=options).content

    def labels(self) -> Labels:
        """The names of the rows and columns, by index."""
        answer = self._session.http.request("GET", f"{self._path}/labels").json()
        return Labels(tuple(answer["rows"]), tuple(answer["columns"]))

    def set_labels(self, labels: Labels, known: Labels | None = None) -> None:
        """Store the names in `labels`, beyond those `known` to be stored. `Conflict` if an index has another."""
        for axis in AXES:
            names = getattr(labels, axis)
            for start in range(len(getattr(known, axis, ())), len(names), _NAMES_PER_REQUEST):
                body = write_json({axis: names[start : start + _NAMES_PER_REQUEST], f"{axis}_from": start})
                self._session.http.request("POST", f"{self._path}/labels", content=body)

    def set_roles(self, roles: Sequence[str]) -> None:
        """Store the `roles`: what a table of updates calls i, j and perhaps delta. A sketch keeps its first."""
        self._session.http.request("POST", f"{self._path}/labels", content=write_json({"roles": list(roles)}))

    def _aligned(self, rows: Any) -> frames.Aligned:
        """Rows in the order of the columns' names, if both have any."""
        if not frames.is_named(rows):
            return frames.Aligned(numbers(rows, "rows"))
        self._column_names = self._column_names or self.labels().columns
        with refusing_bad_input():
            aligned = frames.aligned_rows(rows, self._column_names, strict=True)
        pass_on(aligned.warning)
        return aligned
