import gzip
import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.bodies import keyed, npy, npz, raw, sparse_npz

A = np.array([[1.0, 0, 3], [4, 5, 0]])
AS_JSON = json.dumps({"rows": A.tolist()}).encode()
SPELLINGS = {
    "json": {"json": {"rows": A.tolist()}},
    "bare list": {"json": A.tolist()},
    "curl -d": raw(AS_JSON, "application/x-www-form-urlencoded"),
    "json with a mark": raw(b"\xef\xbb\xbf" + AS_JSON, "application/json; charset=utf-8"),
    "gzip": raw(gzip.compress(AS_JSON), content_encoding="gzip"),
    "sparse json": {"json": {"rows": [{"indices": [2, 0], "values": [3, 1]}, {"indices": [0, 1], "values": [4, 5]}]}},
    "csr json": {"json": {"rows": {"indptr": [0, 2, 4], "indices": [0, 2, 0, 1], "data": [1, 3, 4, 5]}}},
    "npy": npy(A),
    "npy fortran": npy(np.asfortranarray(A)),
    "npy big-endian": npy(A.astype(">f4")),
    "npy bytes": npy(A.astype(np.uint8)),
    "npz dense": npz(anything=A),
    "npz csr": sparse_npz(sp.csr_matrix(A)),
    "npz csc": sparse_npz(sp.csc_array(A)),
    "npz coo": sparse_npz(sp.coo_array(A)),
}


def covariance(server, path):
    return np.array(server.http.get(f"{path}/covariance").json()["covariance"])


def test_a_sketch_from_creation_to_deletion(server, tenant):
    http, path = server.http, f"/v1/tenants/{tenant}/sketches/a.b-c_1"
    spec = {"kind": "covariance", "dim": 3}
    same, other = spec | {"size": 64}, spec | {"size": 2}
    assert [http.put(path, json=s).status_code for s in (spec, same, other)] == [201, 200, 409]
    info = http.get(path).json()
    assert (info["rows"], info["version"], info["spec"]["size"]) == (0, 0, 64)
    assert http.get(f"/v1/tenants/{tenant}/sketches").json() == {"sketches": [info]}
    assert http.get(path.replace(tenant, "another")).status_code == 404
    assert [http.delete(path).status_code for _ in range(2)] == [204, 404]
    assert http.get(f"/v1/tenants/{tenant}/sketches").json() == {"sketches": []}
    assert not server.redis().keys(f"*{tenant}*")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_rows_gives_the_same_sketch(server, rows_path, spelling):
    assert server.http.post(f"{rows_path}/rows", **SPELLINGS[spelling]).json() == {"accepted": 2, "version": 1}
    np.testing.assert_allclose(covariance(server, rows_path), A.T @ A, atol=1e-9)


def test_a_chunked_body(server, rows_path):
    assert server.http.post(f"{rows_path}/rows", content=iter([AS_JSON[:9], AS_JSON[9:]])).json()["accepted"] == 2


def test_updates_and_their_product(server, cells_path):
    server.http.post(f"{cells_path}/updates", json={"i": [0, 3, 0], "j": [1, 2, 1], "delta": [1, -4, 2]})
    server.http.post(f"{cells_path}/updates", **npz(i=np.uint8([1]), j=[0], delta=np.float32([9])))
    total = np.array([[0, 3, 0], [9, 0, 0], [0, 0, 0], [0, 0, -4]])
    for f, expected in [(None, np.log1p(abs(total))), ({"name": "power", "p": 2}, total**2)]:
        answer = server.http.post(f"{cells_path}/product", json={"b": np.eye(3).tolist(), "f": f}).json()
        np.testing.assert_allclose(answer["value"], expected)
        assert answer["exact"] and answer["version"] == 2 and not np.any(answer["stderr"])
    factors = server.http.get(f"{cells_path}/factors", params={"f": '{"name": "power", "p": 1}'}).json()
    np.testing.assert_allclose(factors["singular_values"], [9, 4, 3])


def test_chosen_columns_and_binary_answers(server, rows_path):
    server.http.post(f"{rows_path}/rows", **npy(A))
    reply = server.http.get(f"{rows_path}/covariance?columns=2,0", headers={"Accept": "application/x-npz"})
    answer = np.load(io.BytesIO(reply.content))
    np.testing.assert_allclose(answer["covariance"], (A.T @ A)[np.ix_([2, 0], [2, 0])])
    assert answer["version"] == 1
    assert reply.headers["ETag"] != server.http.get(f"{rows_path}/covariance?columns=2,0").headers["ETag"]


@pytest.mark.parametrize("route", ["", "/sketch", "/covariance", "/factors?k=2"])
def test_an_etag_holds_until_the_sketch_changes(server, rows_path, route):
    def poll(tag):
        return server.http.get(rows_path + route, headers={"If-None-Match": tag})

    tag = poll('"other"').headers["ETag"]
    assert [poll(held).status_code for held in (tag, f'"x", W/{tag}')] == [304, 304]
    server.http.post(f"{rows_path}/rows", **npy(A))
    assert poll(tag).json()["version"] == 1


def test_a_new_sketch_of_an_old_name_inherits_nothing(server, client, rows_path):
    server.http.post(f"{rows_path}/rows", **keyed(npy(A), "k"))
    old = server.http.get(f"{rows_path}/covariance")
    client.delete("rows")
    client.create("rows", kind="covariance", dim=3)
    server.http.post(f"{rows_path}/rows", **keyed(npy(2 * A), "k"))
    new = server.http.get(f"{rows_path}/covariance", headers={"If-None-Match": old.headers["ETag"]})
    np.testing.assert_allclose(new.json()["covariance"], 4 * A.T @ A, atol=1e-9)


def test_a_repeated_key_gets_the_first_answer(server, rows_path):
    def post(request, key):
        return server.http.post(f"{rows_path}/rows", **keyed(request, key))

    first = post(npy(A), "{a}:b *")
    post(npy(A), "another")
    again = post(SPELLINGS["json"], "{a}:b *")
    assert again.json() == first.json() and again.headers["Idempotency-Replayed"] == "true"
    assert post(npy(A + 1), "{a}:b *").status_code == 409
    np.testing.assert_allclose(covariance(server, rows_path), 2 * A.T @ A, atol=1e-9)


def test_a_refused_batch_does_not_use_up_its_key(server, rows_path):
    codes = [server.http.post(f"{rows_path}/rows", **keyed(npy(a), "k")).status_code for a in (A * np.nan, A)]
    assert codes == [422, 200]


def test_concurrent_writers_repeats_and_bad_batches(server, rows_path):
    blocks = np.random.default_rng(0).integers(-9, 9, (40, 3000, 3)).astype(float)

    def post(number):
        block = blocks[number // 3] * (np.nan if number % 3 == 1 else 1)
        key = f"bad{number}" if number % 3 == 1 else str(number // 3)
        return server.http.post(f"{rows_path}/rows", **keyed(npy(block), key))

    with ThreadPoolExecutor(12) as pool:
        replies = list(pool.map(post, range(120)))
    assert [reply.status_code for reply in replies] == [200, 422, 200] * 40
    assert [reply.json() for reply in replies[::3]] == [reply.json() for reply in replies[2::3]]
    assert sorted(reply.json()["version"] for reply in replies[::3]) == list(range(1, 41))
    rows = blocks.reshape(-1, 3)
    np.testing.assert_allclose(covariance(server, rows_path), rows.T @ rows, atol=1e-4)


def test_the_server_describes_itself(server):
    info = server.http.get("/v1/info").json()
    assert info["grpc"]["address"] == server.grpc_address
    assert (info["durability"]["level"], info["durability"]["appendfsync"]) == ("durable", "always")
    assert server.http.get("/healthz").status_code == 200


def test_the_openapi_examples_work(server, tenant):
    paths = server.http.get("/openapi.json").json()["paths"]
    sketch = "/v1/tenants/{tenant}/sketches/{name}"

    def examples(route, method):
        found = paths[sketch + route][method]["requestBody"]["content"]["application/json"]["examples"]
        return {name: example["value"] for name, example in found.items()}

    for kind, spec in examples("", "put").items():
        assert server.http.put(sketch.format(tenant=tenant, name=kind), json=spec).status_code == 201
    for kind, route in [("covariance", "/rows"), ("transformed", "/updates"), ("transformed", "/product")]:
        for body in examples(route, "post").values():
            server.http.post(sketch.format(tenant=tenant, name=kind) + route, json=body).raise_for_status()
