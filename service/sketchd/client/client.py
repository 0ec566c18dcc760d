"""A tenant's view of a server."""

import builtins
from typing import Any, Self

import numpy as np

from sketch_core import Sketch
from sketchd.client.http import path_of
from sketchd.client.operators import RemoteOperator
from sketchd.client.session import Session
from sketchd.client.sketch import RemoteSketch
from sketchd.client.wire import key_prefix, numbers, pass_on, write_headers
from sketchd.codecs.values import JSON, NPZ, SNAPSHOT, write_json, write_npz_values
from sketchd.errors import InvalidInput
from sketchd.model.addresses import Address, checked_name


class Client:
    """Connects to a sketchd server. Threads may share it.

    - `url`: the server's, with any sub-path.
    - `tenant`: whose sketches these are. A tenant needs no creating.
    - `api_key`: where the server has keys.
    - `timeout`: the most seconds to wait for each answer.
    - `retry_for`: a call that gets no answer, a 429 or a 503 is repeated for so many seconds. It never counts twice.
    - `grpc_address`: "host:port" in place of the one that the server reports, for use behind a proxy.
    - `ca_file`: the certificates to trust for an https URL.

    Every failure is a `SketchdError`; `sketchd.errors` has its subclasses.

    >>> with Client(url, tenant="acme") as client:
    ...     client.create("sensors", kind="covariance", dim=3).push_rows([1, 2, 2]).accepted
    ...     [(info["name"], info["rows"]) for info in client.list()]
    1
    [('sensors', 1)]
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8080",
        tenant: str = "default",
        api_key: str | None = None,
        *,
        timeout: float = 120,
        retry_for: float = 60,
        grpc_address: str | None = None,
        ca_file: str | None = None,
    ) -> None:
        self.tenant = checked_name(tenant, "tenant")
        self._session = Session(url, api_key, timeout, retry_for, grpc_address, ca_file)

    def create(self, name: str, spec: dict[str, Any] | None = None, /, **fields: Any) -> RemoteSketch:
        """Make the sketch `name`, or open it if it has this spec already. Raises `Conflict` if it has another.

        Give the `spec` as a dict, or its `fields` by name: a `kind`, and the parameters of that kind's class in
        `sketch_core`. "covariance" is `FrequentDirections`, "transformed" `TransformedSketch`, and "linear"
        `LinearSketch`. `shards` spreads the writes over so many workers.
        """
        address = Address.checked(self.tenant, name)
        body = write_json((spec or {}) | fields)
        reply = self._session.http.request("PUT", path_of(address), content=body, headers={"Content-Type": JSON})
        return RemoteSketch(self._session, address, reply.json()["spec"])

    def sketch(self, name: str) -> RemoteSketch:
        """Open the sketch `name`. Raises `NotFound` if there is none."""
        address = Address.checked(self.tenant, name)
        return RemoteSketch(self._session, address, self._session.http.request("GET", path_of(address)).json()["spec"])

    def import_sketch(
        self,
        name: str,
        data: Sketch | bytes,
        replace: bool = False,
        *,
        key: str | None = None,
        producer: str | None = None,
        sequence: int = 0,
        mark: str | None = None,
    ) -> RemoteSketch:
        """Store `data`, a sketch of the library or its bytes, as `name`.

        `replace` lets it take the place of one with the same spec. Otherwise a name that is taken raises `Conflict`.
        The sketch gets the receipts that `data` was exported with, and a replacement warns if those are unknown.
        `key`, `producer`, `sequence` and `mark` are as in `RemoteSketch.merge`.
        """
        address = Address.checked(self.tenant, name)
        body = data.to_bytes() if isinstance(data, Sketch) else data
        headers = {"Content-Type": SNAPSHOT} | write_headers(
            None if key is None else key_prefix(key), producer, sequence, mark
        )
        headers |= {} if replace else {"If-None-Match": "*"}
        reply = self._session.http.request("PUT", f"{path_of(address)}/snapshot", content=body, headers=headers)
        pass_on(reply.json().get("warning"))
        return RemoteSketch(self._session, address, reply.json()["spec"])

    def copy(self, name: str, other: str, replace: bool = False) -> RemoteSketch:
        """Store the sketch `name`, as it is now, as `other` too. The copy has its names, answers and receipts.

        It has no shards, and later writes to either leave the other alone. Raises `Conflict` if `other` exists, unless
        it has the same spec and `replace` is true.
        """
        if checked_name(other, "other") == name:
            raise InvalidInput("must be another name than the sketch's own", "other")
        return self.import_sketch(other, self.sketch(name).export(receipts=True), replace)

    def train(self, name: str, train: Any, size: int, k: int, method: str = "auto", seed: int = 0) -> RemoteOperator:
        """Start learning the operator `name` on the server. Call `wait()` on the result for it to be ready.

        `train` is a sequence of (n, d) matrices. `size`, `k`, `method` and `seed` are as in `sketch_core.learn_sketch`.
        """
        matrices = [numbers(m.toarray() if hasattr(m, "toarray") else m, f"train[{n}]") for n, m in enumerate(train)]
        for number, matrix in enumerate(matrices):
            if matrix.shape != matrices[0].shape:
                raise InvalidInput(
                    f"has the shape {matrix.shape}, but the first has {matrices[0].shape}", f"train[{number}]"
                )
        options = {"size": size, "k": k, "method": method, "seed": seed}
        return self._put_operator(name, NPZ, write_npz_values({"train": np.array(matrices), **options}))

    def import_operator(self, name: str, data: bytes) -> RemoteOperator:
        """Store `data`, the bytes of an operator that was learned in the library, as `name`."""
        return self._put_operator(name, SNAPSHOT, data)

    def operator(self, name: str) -> RemoteOperator:
        """Open the learned operator `name`. Nothing is asked of the server yet."""
        return RemoteOperator(self._session, Address.checked(self.tenant, name))

    def operators(self) -> builtins.list[dict[str, Any]]:
        """What `RemoteOperator.info` gives, for each of the tenant's operators."""
        return self._session.http.request("GET", f"/v1/tenants/{self.tenant}/operators").json()["operators"]

    def _put_operator(self, name: str, media_type: str, body: bytes) -> RemoteOperator:
        operator = self.operator(name)
        self._session.http.request("PUT", operator.path, content=body, headers={"Content-Type": media_type})
        return operator

    def list(self) -> builtins.list[dict[str, Any]]:
        """What `RemoteSketch.info` gives, for each of the tenant's sketches."""
        return self._session.http.request("GET", f"/v1/tenants/{self.tenant}/sketches").json()["sketches"]

    def delete(self, name: str) -> None:
        """Delete the sketch `name` for good. Raises `NotFound` if there is none."""
        self._session.http.request("DELETE", path_of(Address.checked(self.tenant, name)), gone_is_done=True)

    def server_info(self) -> dict[str, Any]:
        """The server's version, gRPC address and limits, and what an acknowledged write survives."""
        return self._session.http.request("GET", "/v1/info").json()

    def kinds(self) -> dict[str, dict[str, Any]]:
        """For each kind of sketch that the server has: what it "takes", and its "queries" with their parameters."""
        return self._session.http.request("GET", "/v1/kinds").json()["kinds"]

    def close(self) -> None:
        """Close the connections. Leaving a `with` block does so too."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
