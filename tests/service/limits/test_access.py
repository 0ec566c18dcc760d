"""Keys, and tenants kept apart on every route and RPC."""

import json
import re
import subprocess
import sys

import grpc
import numpy as np
import pytest
import trustme

from sketchd.access.guard import Guard
from sketchd.access.keys import KeyFile
from sketchd.errors import SketchdError, Unauthorized
from sketchd.settings import Settings
from sketchd.v1 import sketchd_pb2 as pb
from tests.support.servers import RedisServer, Server, stock_redis, wait_until
from tests.support.tls import tls_front

ADMIN = "an-admin-key-for-the-tests"
RPCS = pb.DESCRIPTOR.services_by_name["SketchService"].methods
WRITING_ROUTES = {"forget", "accept", "rows", "updates", "labels", "merge", "inspect", "receipts"}


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("keyed"), workers=1, admin_key=ADMIN) as server:
        server.keys = KeyFile(server.data_dir / "keys.json")
        with server.client("victim", api_key=ADMIN) as client:
            client.create("secret-name", kind="covariance", dim=2).push_rows([[3, 4]])
        yield server


def bearer(key):
    return {"Authorization": f"Bearer {key}"} if key else {}


def tenant_routes(server):
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path, methods in paths.items() for method in methods if "{tenant}" in path]
    assert len(routes) > 25
    return routes


def rpc_status(server, method, key, tenant, name="secret-name"):
    request = getattr(pb, method.input_type.name)(tenant=tenant)
    if hasattr(request, "name"):
        request.name = name
    metadata, path = [("authorization", f"Bearer {key}")] if key else [], f"/sketchd.v1.SketchService/{method.name}"
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            list(channel.stream_stream(path)(iter([request.SerializeToString()]), metadata=metadata, timeout=30))
        except grpc.RpcError as error:
            return error.code().name
    return "OK"


def test_no_route_rpc_or_metric_lets_one_tenant_near_another(keyed):
    other = keyed.keys.create("write", "other")
    for method, path in tenant_routes(keyed):
        urls = [path.format(tenant="victim", name=name, query="factors") for name in ("secret-name", "absent")]
        for key, status in [(None, 401), ("skd_wrong", 401), (other, 403)]:
            present, absent = (keyed.http.request(method, url, headers=bearer(key), json={}) for url in urls)
            assert (present.status_code, present.content) == (status, absent.content), (method, path)
    for method in RPCS:
        assert [rpc_status(keyed, method, key, "victim") for key in (None, other)] == [
            "UNAUTHENTICATED",
            "PERMISSION_DENIED",
        ]

    own = "/v1/tenants/other/sketches/mine"
    keyed.http.put(own, headers=bearer(other), json={"kind": "covariance", "dim": 2})
    for source in ("secret-name", "victim/secret-name", "../../victim/sketches/secret-name"):
        assert keyed.http.post(f"{own}/merge", headers=bearer(other), json={"source": source}).status_code in (404, 422)
    for url in ("/v1/tenants/other%2F..%2Fvictim/sketches", "/v1/tenants//victim/sketches", "/metrics"):
        assert keyed.http.get(url, headers=bearer(other)).status_code in (403, 404)
    seen = [keyed.http.get(url, headers=bearer(other)).text for url in ("/v1/tenants", "/v1/info")]
    seen.append(keyed.http.get("/metrics", headers=keyed.admin).text)
    assert not re.search("victim|secret-name", "".join(seen))
    assert "victim" in keyed.http.get("/v1/tenants", headers=keyed.admin).json()["tenants"]
    assert keyed.http.get("/v1/tenants/victim/sketches/secret-name", headers=keyed.admin).json()["version"] == 1


def test_a_read_key_asks_but_never_changes(keyed):
    reader = keyed.keys.create("read", "victim")
    for method, path in tenant_routes(keyed):
        url = path.format(tenant="victim", name="secret-name", query="factors")
        writes = method in ("PUT", "PATCH", "DELETE") or (method == "POST" and url.rpartition("/")[2] in WRITING_ROUTES)
        assert (keyed.http.request(method, url, headers=bearer(reader), json={}).status_code == 403) == writes, url
    refused = {method.name for method in RPCS if rpc_status(keyed, method, reader, "victim") == "PERMISSION_DENIED"}
    assert refused == {"Accept", "CreateSketch", "DeleteSketch", "Forget", "RaiseMemory", "StreamRows", "StreamUpdates"}


def test_keys_from_the_command_line_to_revocation_of_an_open_stream(keyed):
    def keys(*arguments):
        command = [sys.executable, "-m", "sketchd", "keys", *arguments, "--data-dir", keyed.data_dir]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    secret = keys("create", "--tenant", "shop", "--label", "[bold]till").strip()
    (listed,) = [key for key in json.loads(keys("list", "--json")) if key["tenant"] == "shop"]
    assert "[bold]till" in keys("list") and secret[13:] not in keyed.keys.path.read_text()
    assert keyed.keys.path.stat().st_mode & 0o077 == 0
    with keyed.client("shop", api_key=secret) as client:
        sketch = client.create("s", kind="covariance", dim=1)

        def batches():
            yield [[1]]
            wait_until(lambda: sketch.info()["rows"])
            keys("revoke", listed["id"])
            yield [[1]]

        with pytest.raises(Unauthorized):
            sketch.stream_rows(batches())
    assert keyed.http.get("/v1/tenants/shop/sketches/s", headers=keyed.admin).json()["rows"] == 1


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example:80"}, 403),
        ({"Origin": "http://site.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
    ],
)
def test_without_keys_foreign_hosts_and_origins_are_refused(server, headers, status):
    assert server.http.get("/v1/info", headers=headers).status_code == status


def test_leaving_loopback_needs_keys_and_keys_never_turn_off(tmp_path):
    """Only the settings are judged: nothing is bound."""
    everywhere = {"host": "0.0.0.0", "data_dir": tmp_path}
    with pytest.raises(SketchdError, match="sketchd keys create"):
        Guard(Settings(**everywhere))
    assert not Guard(Settings(**everywhere, allow_keyless=True)).keys_on()
    secret = KeyFile(tmp_path / "keys.json").create("admin", None)
    guard = Guard(Settings(**everywhere))
    assert guard.identify(f"bearer {secret}").role == "admin"
    for harm in (lambda path: path.write_text("{"), lambda path: path.unlink()):
        harm(tmp_path / "keys.json")
        with pytest.raises(Unauthorized):
            guard.identify(f"Bearer {secret}")


def test_tls_on_both_ports_and_to_redis_with_a_first_start_key(tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    cert.write_bytes(issued.cert_chain_pems[0].bytes() + authority.cert_pem.bytes())
    key.write_bytes(issued.private_key_pem.bytes())
    flags = ["--create-admin-key", "--redis-url"]
    with (
        RedisServer(tmp_path / "redis", binary=stock_redis()) as store,
        tls_front(store.port, cert, key) as port,
        Server(
            tmp_path, *flags, f"rediss://127.0.0.1:{port}?ssl_ca_certs={cert}", workers=1, tls_cert=cert, tls_key=key
        ) as server,
        server.client(api_key=re.search(r"skd_\S+", server.log.read_text())[0], ca_file=str(cert)) as client,
    ):
        sketch = client.create("s", kind="covariance", dim=2)
        sketch.stream_rows([[[3, 4]]])
        np.testing.assert_allclose(sketch.factors(1).singular_values, [5])
        monkeypatch.setenv("SSL_CERT_FILE", str(cert))  # as where an organisation's own authority is installed
        with server.client(api_key=re.search(r"skd_\S+", server.log.read_text())[0], retry_for=0) as trusting:
            assert trusting.sketch("s").stream_rows([[[3, 4]]]).accepted == 1
        assert server.url.startswith("https") and server.http.get("/v1/info").status_code == 401
