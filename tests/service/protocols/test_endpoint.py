"""A stream goes to the service of the client's URL, or nowhere."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from sketchd.errors import SketchdError
from tests.support.servers import Server

SPEC = {"kind": "covariance", "dim": 2}
BATCHES = [np.ones((3, 2))]


@pytest.fixture(scope="module")
def pair(tmp_path_factory, redis_server):
    """Two front ends of one service."""
    folder = tmp_path_factory.mktemp("pair")
    first, second = (Server(folder / name, "--redis-url", redis_server.url, workers=1) for name in "ab")
    with first, second:
        yield first, second


@contextlib.contextmanager
def without_identify(server):
    """Stands for an earlier release on the server's Redis. Gives its address, and the keys that it is shown."""
    keys = []

    class Relay(grpc.GenericRpcHandler):
        def service(self, call):
            keys.extend(value for name, value in call.invocation_metadata if name == "authorization")
            if call.method.endswith("GetInfo"):
                return grpc.unary_unary_rpc_method_handler(lambda data, _: channel.unary_unary(call.method)(data))
            if call.method.endswith("StreamRows"):
                return grpc.stream_stream_rpc_method_handler(lambda data, _: channel.stream_stream(call.method)(data))

    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        relay = grpc.server(ThreadPoolExecutor(2), [Relay()])
        port = relay.add_insecure_port("127.0.0.1:0")
        relay.start()
        try:
            yield f"127.0.0.1:{port}", keys
        finally:
            relay.stop(0).wait()


def test_front_ends_of_one_redis_are_one_service_even_of_two_releases(pair, redis_server, tenant):
    with without_identify(pair[1]) as (earlier, _):
        for address in pair[1].grpc_address, earlier:
            with pair[0].client(tenant, grpc_address=address) as client:
                sketch = client.create("s", SPEC)
                sketch.stream_rows(BATCHES)
                redis_server.client.delete("sketchd:identity")  # as when it expires
                rows = sketch.info()["rows"] + sketch.stream_rows(BATCHES).accepted
    assert rows == 12


def test_another_server_gets_neither_rows_nor_the_key(pair, local_server, tenant):
    for own, other in (pair[0], local_server), (local_server, pair[0]):
        with other.client(tenant) as stranger, without_identify(other) as (earlier, keys):
            twin = stranger.create("s", SPEC)
            for address in other.grpc_address, earlier:
                with own.client(tenant, api_key="secret", grpc_address=address) as client:
                    sketch = client.create("s", SPEC)
                    with pytest.raises(SketchdError, match=r"is not that of the server.*grpc_address"):
                        sketch.stream_rows(BATCHES)
            assert twin.info()["rows"] == 0 and keys == []
