"""The gRPC API through its generated stubs, as a program in another language meets it."""

import json
import subprocess
import sys
from pathlib import Path

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub

ROOT = Path(__file__).parents[3]


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    return SketchServiceStub(channel)


def array(answer, name):
    found = answer.values.arrays[name]
    return np.frombuffer(found.packed, pb.DType.Name(found.dtype).lower()).reshape(found.shape)


def update(tenant, sequence, i=0, producer="p"):
    return pb.UpdateBatch(tenant=tenant, name="cells", producer=producer, sequence=sequence, i=[i], j=[1], delta=[2])


def cells(stub, tenant):
    b = pb.Array(shape=[3, 1], values=[1, 1, 1])
    return array(stub.Product(pb.ProductRequest(tenant=tenant, name="cells", b=b, f="identity")), "value").ravel()


def test_rows_in_and_every_query_out(stub, tenant):
    where = {"tenant": tenant, "name": "s"}
    spec = json.dumps({"kind": "covariance", "dim": 2})
    assert [stub.CreateSketch(pb.CreateSketchRequest(**where, spec_json=spec)).created for _ in "ab"] == [True, False]
    sparse = pb.SparseRows(indptr=pb.Array(values=[0, 1]), indices=pb.Array(values=[1]), data=pb.Array(values=[7]))
    forms = [
        {"dense": pb.Array(values=[1, 2, 3, 4])},
        {"dense": pb.Array(shape=[1, 2], packed=np.float32([5, 6]).tobytes(), dtype=pb.FLOAT32)},
        {"sparse": sparse},
    ]
    batches = [pb.RowBatch(**where, producer="p", sequence=n, **form) for n, form in enumerate(forms, 1)]
    assert [(ack.sequence, ack.accepted) for ack in stub.StreamRows(iter(batches))] == [(1, 2), (2, 1), (3, 1)]

    a = np.array([[1, 2], [3, 4], [5, 6], [0, 7]])
    b = array(stub.GetSketch(pb.SketchRequest(**where)), "sketch")
    np.testing.assert_allclose(b.T @ b, a.T @ a)
    block = stub.GetCovariance(pb.CovarianceRequest(**where, columns=[1]))
    np.testing.assert_allclose(array(block, "covariance"), [[105]])
    named = pb.QueryRequest(**where, query="factors", parameters=pb.Values(fields_json='{"k": 1}'))
    for factors in (stub.GetFactors(pb.FactorsRequest(**where, k=1)), stub.Query(named)):
        np.testing.assert_allclose(array(factors, "singular_values"), [np.linalg.norm(a, 2)])
        assert factors.version == 3 and json.loads(factors.values.fields_json)["error_bound"] < 1e-9
    assert json.loads(stub.GetInfo(pb.SketchRequest(**where)).info_json)["rows"] == 4
    assert [info.name for info in stub.ListSketches(pb.ListSketchesRequest(tenant=tenant)).sketches] == ["s"]
    stub.DeleteSketch(pb.SketchRequest(**where))
    with pytest.raises(grpc.RpcError) as raised:
        stub.GetInfo(pb.SketchRequest(**where))
    assert raised.value.code() == grpc.StatusCode.NOT_FOUND


def test_batches_sent_again_count_once(stub, tenant, cells_path):
    list(stub.StreamUpdates(update(tenant, n) for n in (1, 2, 3)))
    again = stub.StreamUpdates(update(tenant, n) for n in (2, 3, 4, 4))
    assert [(ack.sequence, ack.accepted) for ack in again] == [(3, 0), (3, 0), (4, 1), (4, 0)]
    list(stub.StreamUpdates(iter([update(tenant, 1, producer="another")])))
    assert cells(stub, tenant).tolist() == [10, 0, 0, 0]


def test_nothing_after_a_refused_batch_is_applied(stub, tenant, cells_path):
    replies = stub.StreamUpdates(iter([update(tenant, 1), update(tenant, 2, i=4), update(tenant, 3, i=1)]))
    assert next(replies).sequence == 1
    with pytest.raises(grpc.RpcError) as raised:
        next(replies)
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert json.loads(dict(raised.value.trailing_metadata())["sketchd-problem-bin"])["place"] == "i[0]"
    assert cells(stub, tenant).tolist() == [2, 0, 0, 0]


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"sequence": 0}, "INVALID_ARGUMENT", "sequence:"),
        ({"sequence": 2}, "FAILED_PRECONDITION", "must be 1"),
        ({"producer": ""}, "INVALID_ARGUMENT", "producer:"),
        ({"name": "{x}"}, "INVALID_ARGUMENT", "name:"),
        ({"name": "missing"}, "NOT_FOUND", "missing"),
        ({"delta": [float("nan")]}, "INVALID_ARGUMENT", "delta[0]"),
        ({"packed": pb.PackedUpdates()}, "INVALID_ARGUMENT", "both"),
        ({"i": [], "j": [], "delta": [], "packed": {"i": {"packed": b"123"}}}, "INVALID_ARGUMENT", "i: 3 packed"),
    ],
)
def test_a_bad_batch_names_its_fault(stub, tenant, cells_path, change, code, words):
    fields = {"tenant": tenant, "name": "cells", "producer": "p", "sequence": 1, "i": [0], "j": [0], "delta": [1]}
    with pytest.raises(grpc.RpcError) as raised:
        list(stub.StreamUpdates(iter([pb.UpdateBatch(**fields | change)])))
    assert raised.value.code().name == code and words in raised.value.details()
    assert not cells(stub, tenant).any()


def test_bytes_that_are_no_message(channel):
    with pytest.raises(grpc.RpcError) as raised:
        channel.unary_unary("/sketchd.v1.SketchService/GetInfo")(b"\xff\xff\xff")
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_health_and_reflection(channel):
    health = health_pb2_grpc.HealthStub(channel).Check(
        health_pb2.HealthCheckRequest(service="sketchd.v1.SketchService")
    )
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    asked = reflection_pb2.ServerReflectionRequest(file_containing_symbol="sketchd.v1.SketchService")
    (reply,) = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter([asked]))
    assert b"StreamUpdates" in reply.file_descriptor_response.file_descriptor_proto[0]


def test_the_committed_stubs_match_the_proto(tmp_path):
    subprocess.run([sys.executable, ROOT / "tools/generate_stubs.py", tmp_path], check=True)
    fresh = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert len(fresh) == 3
    for path in fresh:
        assert path.read_text() == (ROOT / "service" / path.relative_to(tmp_path)).read_text(), "run `make proto`"


def test_an_answer_comes_plain_or_packed(stub, client, tenant):
    client.create("s", kind="covariance", dim=2).push_rows([[3, 0], [0, 4]])
    for plain in (False, True):
        found = stub.GetFactors(pb.FactorsRequest(tenant=tenant, name="s", plain=plain)).values.arrays[
            "singular_values"
        ]
        assert (list(found.values), bool(found.packed)) == (([4, 3], False) if plain else ([], True))
