"""Other people's clients, proxies and gateways."""

import http.server
import socket
import threading

import numpy as np
import pytest

from sketch_core import SketchWarning
from sketchd import Client
from tests.support.proxy import LossyProxy

H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABkAAQCAAAAAAIAAAAA"}


@pytest.fixture
def server(local_server):
    return local_server


@pytest.mark.parametrize("framing", [bytes, lambda body: iter([body[:3], body[3:]])], ids=["length", "chunks"])
def test_an_offer_of_http2_keeps_the_body(server, rows_path, framing):
    assert server.http.post(f"{rows_path}/rows", content=framing(b"[[3,0,0],[0,4,0]]"), headers=H2C).is_success
    reply = server.http.post(f"{rows_path}/queries/factors", content=framing(b'{"k": 1}'), headers=H2C)
    assert reply.json()["singular_values"] == [4]


def test_a_body_cut_short_is_never_acted_on(server, client, rows_path):
    head = f"POST {rows_path}/rows HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: text/csv\r\nContent-Length: 12\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(f"{head}1,2,3\n".encode())
        connection.shutdown(socket.SHUT_WR)
        assert b" 200 " not in connection.recv(999)
    assert client.sketch("rows").push_rows([[1, 2, 3]]).version == 1


def test_if_match_guards_import_and_delete(server, client, rows_path):
    old = server.http.get(f"{rows_path}/snapshot")
    client.sketch("rows").push_rows([[1, 2, 3]])
    stale = {"If-Match": old.headers["ETag"]}
    assert server.http.put(f"{rows_path}/snapshot", content=old.content, headers=stale).status_code == 412
    assert server.http.delete(rows_path, headers=stale).status_code == 412
    assert server.http.put(f"{rows_path}2/snapshot", content=old.content, headers=stale).status_code == 412
    assert [info["rows"] for info in client.list()] == [1]
    current = {"If-Match": server.http.get(f"{rows_path}/snapshot").headers["ETag"]}
    assert server.http.put(f"{rows_path}/snapshot", content=old.content, headers=current).is_success
    assert server.http.delete(rows_path, headers={"If-Match": server.http.get(rows_path).headers["ETag"]}).is_success


def test_head_is_answered_wherever_get_is(server, rows_path):
    for path in ("/", "/readyz", "/openapi.json", "/v1/tenants", rows_path, f"{rows_path}/factors", f"{rows_path}x"):
        full, bare = server.http.get(path), server.http.head(path)
        assert (bare.status_code, bare.content) == (full.status_code, b"")
        assert bare.headers["Content-Type"] == full.headers["Content-Type"]


def test_a_sequence_number_sent_again_with_other_content_is_warned_of(client, rows_path):
    sketch = client.sketch("rows")
    for _ in range(2):
        sketch.stream_rows([[[1, 0, 0]]], producer="p")
    with pytest.warns(SketchWarning, match="other content"):
        sketch.stream_rows([[[0, 9, 0]]], producer="p")
    assert sketch.info()["rows"] == 1


def test_a_default_k_fits_every_sketch(server, client, tenant):
    client.create("s", kind="linear", shape=(50, 50), size=8)
    assert 0 < len(server.http.get(f"/v1/tenants/{tenant}/sketches/s/factors").json()["singular_values"]) <= 8


def test_a_stream_leaves_a_connection_that_has_gone_silent(server, tenant, rows_path):
    with (
        LossyProxy(server.grpc_port) as proxy,
        server.client(tenant, grpc_address=f"127.0.0.1:{proxy.port}", timeout=2) as client,
    ):
        sketch = client.sketch("rows")
        sketch.stream_rows([np.eye(3)])
        proxy.go_silent()
        sketch.stream_rows([np.eye(3)])
        assert sketch.info()["rows"] == 6


def test_a_gateway_at_a_sub_path_whose_own_503_is_retried(server, tenant, rows_path):
    failures = [503, 502]

    class Gateway(http.server.BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, kind, content = 0, "application/json", b'{"message": "no healthy upstream"}'
            if failures:
                status = failures.pop()
            else:
                path = self.path.removeprefix("/tools/sketchd")
                assert path != self.path
                reply = server.http.request(self.command, path, content=body, headers=dict(self.headers))
                status, kind, content = reply.status_code, reply.headers["Content-Type"], reply.content
            self.send_response_only(status)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = forward

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as gateway:
        threading.Thread(target=gateway.serve_forever, daemon=True).start()
        with Client(f"http://127.0.0.1:{gateway.server_port}/tools/sketchd", tenant=tenant) as client:
            assert client.sketch("rows").push_rows(np.eye(3)).accepted == 3 and not failures
        gateway.shutdown()
