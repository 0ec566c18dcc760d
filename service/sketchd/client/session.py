"""The connections of one client, and what it has learned of the server."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sketchd.addresses import is_loopback, join_address
from sketchd.client.http import Http
from sketchd.client.pieces import PIECE_BYTES
from sketchd.errors import InvalidInput
from sketchd.formats.values import NPZ, read_npz_values, write_npz_values

if TYPE_CHECKING:
    import grpc


class Session:
    def __init__(
        self,
        url: str,
        api_key: str | None,
        timeout: float,
        retry_for: float,
        grpc_address: str | None,
        ca_file: str | None,
    ) -> None:
        self.http = Http(url, api_key, timeout, retry_for, ca_file)
        self.timeout, self.retry_for = timeout, retry_for
        self._grpc_address, self._ca_file = grpc_address, ca_file
        self._channel: grpc.Channel | None = None
        self._lock = threading.Lock()

    @functools.cached_property
    def server(self) -> dict[str, Any]:
        return self.http.request("GET", "/v1/info").json()

    @property
    def piece_bytes(self) -> int:
        limits = self.server["limits"]
        tightest = min(
            limits["body_bytes"], limits["message_bytes"], limits["queue_bytes"] // 4, limits["batch_bytes"] // 8
        )
        return min(PIECE_BYTES, tightest // 2)

    def ask(self, path: str, parameters: dict[str, Any]) -> dict[str, Any]:
        """A query whose parameters and answer travel in binary."""
        if callable(parameters.get("f")):
            raise InvalidInput("must be a name or an object: the service runs no code of its callers", "f")
        headers, body = {"Content-Type": NPZ, "Accept": NPZ}, write_npz_values(parameters)
        return read_npz_values(self.http.request("POST", path, content=body, headers=headers).content)

    def stream_opener(self, method: str) -> Callable[..., Any]:
        """A function that starts the streaming RPC `method` on an iterator of serialised batches."""
        from sketchd.v1.sketchd_pb2 import Acknowledgement

        with self._lock:
            self._channel = self._channel or self._open_channel()
        path = f"/sketchd.v1.SketchService/{method}"
        call: Any = self._channel.stream_stream(path, None, Acknowledgement.FromString)
        return functools.partial(call, metadata=tuple(self.http.authorization.items()))

    def close(self) -> None:
        self.http.close()
        if self._channel is not None:
            self._channel.close()

    def _open_channel(self) -> "grpc.Channel":
        import grpc  # only for those who stream

        host = self.http.url.host
        address = self._grpc_address or join_address(host, self.server["grpc"]["port"])
        options = [
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.enable_retries", 0),  # ours, with sequence numbers; gRPC's would hold a copy of each message
            ("grpc.enable_http_proxy", int(not is_loopback(host))),
            ("grpc.service_config_disable_resolution", 1),
        ]
        if self.http.url.scheme == "http":
            return grpc.insecure_channel(address, options)
        roots = Path(self._ca_file).read_bytes() if self._ca_file else None
        return grpc.secure_channel(address, grpc.ssl_channel_credentials(roots), options)
