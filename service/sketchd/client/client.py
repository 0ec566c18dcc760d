"""A tenant's view of a server."""

import builtins
from typing import Any, Self

import numpy as np

from sketch_core import Sketch
from sketchd.addresses import Address, checked_name
from sketchd.client.operators import RemoteOperator
from sketchd.client.session import Session
from sketchd.client.sketch import RemoteSketch, path_of
from sketchd.client.wire import key_prefix, numbers
from sketchd.codecs.values import JSON, NPZ, SNAPSHOT, write_json, write_npz_values
from sketchd.errors import InvalidInput


class Client:
    """Connects to a sketchd server. Safe to share between threads.

    A call that gets no answer, a 429 or a 503 is repeated for up to `retry_for` seconds, and never counts twice.
    Every failure is a `SketchdError`. `timeout` bounds each wait for the server. `grpc_address` overrides the one
    that the server reports, for use behind a proxy; `ca_file` holds the certificates to trust for an https URL.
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
        """Make a sketch from a spec or its fields, or open it if it has that spec already."""
        address, body = Address.checked(self.tenant, name), write_json((spec or {}) | fields)
        reply = self._session.http.request("PUT", path_of(address), content=body, headers={"Content-Type": JSON})
        return RemoteSketch(self._session, address, reply.json()["spec"])

    def sketch(self, name: str) -> RemoteSketch:
        """Open a sketch that exists."""
        address = Address.checked(self.tenant, name)
        return RemoteSketch(self._session, address, self._session.http.request("GET", path_of(address)).json()["spec"])

    def import_sketch(self, name: str, data: Sketch | bytes, replace: bool = False) -> RemoteSketch:
        """Store a sketch of the library, or its bytes. `replace` lets it take the place of one with the same spec."""
        address, body = Address.checked(self.tenant, name), data.to_bytes() if isinstance(data, Sketch) else data
        headers = {"Content-Type": SNAPSHOT, "Idempotency-Key": key_prefix(None)}
        headers |= {} if replace else {"If-None-Match": "*"}
        reply = self._session.http.request("PUT", f"{path_of(address)}/snapshot", content=body, headers=headers)
        return RemoteSketch(self._session, address, reply.json()["spec"])

    def train(self, name: str, train: Any, size: int, k: int, method: str = "auto", seed: int = 0) -> RemoteOperator:
        """Start learning an operator from a sequence of matrices. `wait()` on the result for it to be ready."""
        matrices = [numbers(m.toarray() if hasattr(m, "toarray") else m, f"train[{n}]") for n, m in enumerate(train)]
        for number, matrix in enumerate(matrices):
            if matrix.shape != matrices[0].shape:
                raise InvalidInput(
                    f"has the shape {matrix.shape}, but the first has {matrices[0].shape}", f"train[{number}]"
                )
        options = {"size": size, "k": k, "method": method, "seed": seed}
        return self._put_operator(name, NPZ, write_npz_values({"train": np.array(matrices), **options}))

    def import_operator(self, name: str, data: bytes) -> RemoteOperator:
        """Store the bytes of an operator that was learned in the library."""
        return self._put_operator(name, SNAPSHOT, data)

    def operator(self, name: str) -> RemoteOperator:
        """Open a learned operator by its name. Nothing is asked of the server yet."""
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
        """Delete a sketch for good. Raises `NotFound` if there is none."""
        self._session.http.request("DELETE", path_of(Address.checked(self.tenant, name)), gone_is_done=True)

    def server_info(self) -> dict[str, Any]:
        """The server's version, gRPC address and limits, and what an acknowledged write survives."""
        return self._session.http.request("GET", "/v1/info").json()

    def close(self) -> None:
        """Close the connections. Leaving a `with` block does so too."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
