"""Each fault gets a problem that names its place, and leaves the sketch as it was."""

import gzip
import socket

import numpy as np
import pytest

from tests.support.bodies import keyed, npy, npz, raw

CSR = {"format": b"csr", "shape": [1, 3], "indptr": [0, 1], "indices": [0], "data": [1.0]}
GOOD = npy(np.ones((2, 3)))
BAD_ROWS = {
    "nan": (npy(np.array([[1, 2, 3], [4, np.nan, 6]])), 422, "rows[1][1]"),
    "infinity": (npy(np.array([[1, 2, -np.inf]])), 422, "rows[0][2]"),
    "nan in json": (raw(b'{"rows":\n[[1, NaN, 3]]}'), 400, "line 2, column 6"),
    "overflow in json": (raw(b'{"rows": [[1, 1e999, 3]]}'), 400, "line 1"),
    "null": ({"json": {"rows": [[1, None, 3]]}}, 422, "rows[0][1]"),
    "text": ({"json": {"rows": [[1, 2, 3], [1, "2", 3]]}}, 422, "rows[1][1]"),
    "ragged": ({"json": {"rows": [[1, 2, 3], [1, 2]]}}, 422, "rows[1]"),
    "narrow": ({"json": {"rows": [[1, 2]]}}, 422, "3 values, not 2"),
    "a cube": (npy(np.ones((2, 2, 3))), 422, "(2, 2, 3)"),
    "no rows field": ({"json": {"row": [[1, 2, 3]]}}, 422, "has no rows"),
    "a stray field": ({"json": {"rows": [[1, 2, 3]], "mass": [2]}}, 422, "mass"),
    "too many weights": ({"json": {"rows": [[1, 2, 3]], "weights": [2, 1]}}, 422, "weights"),
    "a negative weight": ({"json": {"rows": [[1, 2, 3]], "weights": [-2]}}, 422, "weights[0]"),
    "an index": ({"json": {"rows": [[1, 2, 3]], "index": [2]}}, 422, "index"),
    "broken json": (raw(b'{"rows": [[1, 2'), 400, "line 1, column"),
    "not utf-8": (raw(b'{"rows": "\xff"}'), 400, "not valid JSON"),
    "empty": (raw(b""), 400, "not valid JSON"),
    "deep": (raw(b"[" * 500 + b"]" * 500), 413, "nested"),
    "deeper": (raw(b"[" * 100_000), 400, "not valid JSON"),
    "complex": (npy(np.ones((1, 3), complex)), 422, "complex"),
    "strings": (npy(np.array([["a", "b", "c"]])), 422, "rows[0][0]"),
    "pickle": (npy(np.array([[1, 2, {}]], object)), 422, "plain array of numbers"),
    "cut npy": (GOOD | {"content": GOOD["content"][:-1]}, 400, "promises 48 bytes"),
    "not npy": (raw(b"hello", "application/x-npy"), 400, "not an npy"),
    "not npz": (raw(b"hello", "application/x-npz"), 400, "not an npz"),
    "two arrays": (npz(a=np.ones((1, 3)), b=np.ones((1, 3))), 422, "one array"),
    "sparse index too large": (npz(**CSR | {"indices": [3]}), 422, "rows.indices[0]"),
    "sparse index negative": (npz(**CSR | {"indices": [-1]}), 422, "rows.indices[0]"),
    "sparse pointers": (npz(**CSR | {"indptr": [1, 0]}), 422, "rows.indptr"),
    "sparse nan": (npz(**CSR | {"data": [np.nan]}), 422, "rows[0][0]"),
    "sparse and endless": (npz(format=b"coo", shape=[2**31 - 1, 3], row=[0], col=[0], data=[1]), 413, "rows"),
    "sparse json index": ({"json": {"rows": [{"indices": [0.5], "values": [1]}]}}, 422, "rows[0].indices"),
    "media type": (raw(b"1,2,3", "image/png"), 415, "Content-Type"),
    "encoding": (raw(b"[]", content_encoding="br"), 415, "Content-Encoding"),
    "cut gzip": (raw(gzip.compress(b"[[1,2,3]]")[:-9], content_encoding="gzip"), 400, "cut short"),
    "long key": (keyed(GOOD, "k" * 256), 422, "Idempotency-Key"),
}
BAD_UPDATES = {
    "negative": ({"i": [0, -1], "j": [0, 0], "delta": [1, 1]}, "i[1]"),
    "fractional": ({"i": [0, 1], "j": [0.5, 0], "delta": [1, 1]}, "j[0]"),
    "too large": ({"i": [0, 4], "j": [0, 0], "delta": [1, 1]}, "i[1]"),
    "huge": ({"i": [0], "j": [2**64 - 1], "delta": [1]}, "j[0]"),
    "unequal": ({"i": [0, 1], "j": [0], "delta": [1, 1]}, "2, 1 and 2"),
    "missing": ({"i": [0], "j": [0]}, "no delta"),
    "text": ({"i": [0], "j": [0], "delta": ["1"]}, "delta[0]"),
    "a list": ([1, 2, 3], "JSON object"),
}
BAD_SPECS = {
    "no kind": ({"dim": 3}, 422, "spec.kind"),
    "no dim": ({"kind": "covariance"}, 422, "spec.dim"),
    "zero": ({"kind": "covariance", "dim": 0}, 422, "spec.dim"),
    "misspelt": ({"kind": "covariance", "dim": 3, "sise": 5}, 422, "spec.sise"),
    "a list": ([], 422, "spec"),
    "code": ({"kind": "transformed", "shape": [3, 3], "f": "__import__('os')"}, 422, "f"),
    "too wide": ({"kind": "covariance", "dim": 10**9, "size": 1000}, 413, "limit"),
    "too much memory": ({"kind": "transformed", "shape": [10**6, 10**6], "memory": "1TiB"}, 413, "limit"),
}


def assert_problem(reply, status, words):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json"), reply.text
    assert reply.json()["status"] == status and words in reply.json()["detail"]


@pytest.mark.parametrize("fault", BAD_ROWS)
def test_rows(server, rows_path, fault):
    request, status, words = BAD_ROWS[fault]
    assert_problem(server.http.post(f"{rows_path}/rows", **request), status, words)
    assert server.http.post(f"{rows_path}/rows", **GOOD).json()["version"] == 1
    np.testing.assert_allclose(server.http.get(f"{rows_path}/covariance").json()["covariance"], np.full((3, 3), 2))


@pytest.mark.parametrize("fault", BAD_UPDATES)
def test_updates(server, cells_path, fault):
    body, words = BAD_UPDATES[fault]
    assert_problem(server.http.post(f"{cells_path}/updates", json=body), 422, words)
    answer = server.http.post(f"{cells_path}/product", json={"b": np.eye(3).tolist()}).json()
    assert answer["version"] == 0 and not np.any(answer["value"])


@pytest.mark.parametrize("fault", BAD_SPECS)
def test_specs(server, client, tenant, fault):
    spec, status, words = BAD_SPECS[fault]
    assert_problem(server.http.put(f"/v1/tenants/{tenant}/sketches/s", json=spec), status, words)
    assert client.list() == []


@pytest.mark.parametrize(
    ("route", "status", "words"),
    [
        ("/factors?k=0", 422, "k:"),
        ("/factors?k=two", 422, "k:"),
        ("/factors?k=4", 422, "k:"),
        ("/factors?rank=2", 422, "rank:"),
        ("/factors?f=sqrt", 422, "f:"),
        ("/covariance?columns=3", 422, "columns[0]"),
        ("/covariance?columns=" + "9" * 30, 422, "columns[0]"),
        ("/nothing", 404, "/docs"),
        ("/rows", 405, "method not allowed"),
        ("%7Bx%7D", 422, "name:"),
        ("%0A", 422, "name:"),
    ],
)
def test_queries(server, rows_path, route, status, words):
    assert_problem(server.http.get(rows_path + route), status, words)


def test_input_for_another_kind(server, rows_path, cells_path):
    assert_problem(server.http.post(f"{cells_path}/rows", **GOOD), 422, "takes updates")
    assert_problem(server.http.post(f"{rows_path}/updates", json={}), 422, "takes rows")
    assert_problem(server.http.post(f"{rows_path}/product", json={"b": [[1]]}), 422, "does not answer")
    assert_problem(server.http.post(f"{cells_path}/product", json={"b": [[1]]}), 422, "b:")


def test_a_body_over_the_limit_is_refused_unread(server, rows_path):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        headers = f"Host: 127.0.0.1\r\nContent-Type: application/x-npy\r\nContent-Length: {10**12}"
        connection.sendall(f"POST {rows_path}/rows HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize(
    ("body", "status", "place"),
    [
        ({"roles": ["user", "item"]}, 422, "roles"),
        ({"colums": ["a"]}, 422, "colums"),
        ({"columns": [1]}, 422, "columns"),
        ({"columns": list("abcd")}, 422, "columns"),
        ({"columns": ["a", "a"]}, 409, "columns"),
    ],
)
def test_faulty_names_are_refused_and_none_is_kept(server, rows_path, body, status, place):
    reply = server.http.post(f"{rows_path}/labels", json=body)
    assert (reply.status_code, reply.json()["place"]) == (status, place)
    assert server.http.get(f"{rows_path}/labels").json()["columns"] == []
