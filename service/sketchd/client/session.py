"""The connections of one client, and what it has learned of the server."""

import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sketchd.client.http import Http
from sketchd.client.pieces import PIECE_BYTES
from sketchd.client.trust import trusted_pem
from sketchd.codecs.values import NPZ, read_npz_values, write_npz_values
from sketchd.errors import InvalidInput, SketchdError
from sketchd.model.addresses import Address, is_loopback, join_address

if TYPE_CHECKING:
    from sketchd.client.endpoint import Endpoint

# Well inside the time after which load balancers forget an idle connection.
_PING_MILLISECONDS = 10_000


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
        self.timeout = timeout
        self.retry_for = retry_for
        self._grpc_address = grpc_address
        self._ca_file = ca_file
        self._endpoint: Endpoint | None = None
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

    def ask(self, path: str, parameters: dict[str, Any], max_age: float = 0) -> dict[str, Any]:
        """A query whose parameters and answer travel in binary."""
        if callable(parameters.get("f")):
            raise InvalidInput("must be a name or an object: the service runs no code of its callers", "f")
        headers = {"Content-Type": NPZ, "Accept": NPZ}
        body = write_npz_values(parameters)
        options = {"max_age": max_age} if max_age else {}
        return read_npz_values(self.http.request("POST", path, content=body, headers=headers, params=options).content)

    def open_stream(self, method: str, sketch: Address, batches: Iterator[bytes], *, anew: bool = False) -> Any:
        """Start the streaming RPC `method` on serialised batches; with `anew`, on a new connection."""
        from sketchd.v1.sketchd_pb2 import Acknowledgement

        with self._lock:
            # The old channel may carry other threads' streams, and closes when the last of them lets go of it.
            endpoint = self._endpoint = self._connect() if anew or self._endpoint is None else self._endpoint
        try:
            endpoint.require_same_service(sketch)
        except SketchdError:
            self._endpoint = None  # its connection may have gone silent
            raise
        route = f"/sketchd.v1.SketchService/{method}"
        call: Any = endpoint.channel.stream_stream(route, None, Acknowledgement.FromString)
        return call(batches, metadata=tuple(self.http.authorization.items()))

    def close(self) -> None:
        self.http.close()
        if self._endpoint is not None:
            self._endpoint.channel.close()

    def _connect(self) -> "Endpoint":
        import grpc  # only for those who stream

        from sketchd.client.endpoint import Endpoint

        host = self.http.url.host
        address = self._grpc_address or join_address(host, self.server["grpc"]["port"])
        options = [
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.keepalive_time_ms", _PING_MILLISECONDS),
            ("grpc.keepalive_timeout_ms", _PING_MILLISECONDS),
            ("grpc.http2.ping_timeout_ms", _PING_MILLISECONDS),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.use_local_subchannel_pool", 1),  # or a new channel would take over the old one's connection
            ("grpc.enable_retries", 0),  # ours, with sequence numbers; gRPC's would hold a copy of each message
            ("grpc.enable_http_proxy", int(not is_loopback(host))),
            ("grpc.service_config_disable_resolution", 1),
        ]
        if self.http.url.scheme == "http":
            channel = grpc.insecure_channel(address, options)
        else:
            channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(trusted_pem(self._ca_file)), options)
        return Endpoint(self.http, address, channel, self.timeout)
