"""The calls that take one message and give one. Each method has its RPC's name."""

from typing import Any

from sketch_core.validation import as_weight
from sketchd.catalog import Catalog, describe
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import PLAIN_PROTOBUF, PROTOBUF, max_age_in, read_transform, write_json
from sketchd.model.addresses import Address, checked_name
from sketchd.model.refusals import refusing_bad_input
from sketchd.store.heads import Head
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.workers.calls import Question, Write


def _address(request: Any) -> Address:
    return Address.checked(request.tenant, request.name)


def _lines(request: pb.FactorsRequest | pb.ProductRequest) -> dict[str, Any]:
    return {"rows": list(request.rows) or None, "columns": list(request.columns) or None}


def _info(name: str, head: Head, created: bool = False) -> pb.SketchInfo:
    described = write_json(describe(name, head)).decode()
    return pb.SketchInfo(name=name, version=head.version, created=created, info_json=described)


class UnaryCalls:
    """Queries give their `Answer` as the worker serialised it."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    async def CreateSketch(self, request: pb.CreateSketchRequest) -> pb.SketchInfo:
        return _info(request.name, *await self._catalog.create(_address(request), Body(request.spec_json.encode())))

    async def GetInfo(self, request: pb.SketchRequest) -> pb.SketchInfo:
        return _info(request.name, await self._catalog.head(_address(request)))

    async def ListSketches(self, request: pb.ListSketchesRequest) -> pb.ListSketchesReply:
        heads = await self._catalog.list(checked_name(request.tenant, "tenant"))
        return pb.ListSketchesReply(sketches=[_info(name, head) for name, head in heads.items()])

    async def DeleteSketch(self, request: pb.SketchRequest) -> pb.DeleteSketchReply:
        await self._catalog.delete(_address(request))
        return pb.DeleteSketchReply()

    async def RaiseMemory(self, request: pb.RaiseMemoryRequest) -> pb.SketchInfo:
        body = Body(write_json({"memory": request.memory}))
        await self._catalog.write_to_every_shard(_address(request), Write("memory", body))
        return await self.GetInfo(pb.SketchRequest(tenant=request.tenant, name=request.name))

    async def Forget(self, request: pb.ForgetRequest) -> pb.ForgetReply:
        body = Body(write_json({"rows": list(request.rows), "columns": list(request.columns)}))
        done = await self._catalog.forget(_address(request), Write("forget", body, request.key or None))
        return pb.ForgetReply(forgotten=done.accepted, version=done.version, warning=done.warning)

    async def Accept(self, request: pb.AcceptRequest) -> pb.AcceptReply:
        body = Body(write_json({"first_row": request.first_row if request.HasField("first_row") else None}))
        address = _address(request)
        ticket = self._catalog.admission.ticket(address.tenant)
        done = await self._catalog.write(address, Write("accept", body, request.key or None), ticket)
        return pb.AcceptReply(accepted=bool(done.accepted), version=done.version)

    async def GetSketch(self, request: pb.SketchRequest) -> bytes:
        return await self._ask(request, "sketch")

    async def GetCovariance(self, request: pb.CovarianceRequest) -> bytes:
        return await self._ask(request, "covariance", columns=list(request.columns) or None)

    async def GetFactors(self, request: pb.FactorsRequest) -> bytes:
        k = request.k if request.HasField("k") else None
        return await self._ask(request, "factors", k=k, f=read_transform(request.f), **_lines(request))

    async def Product(self, request: pb.ProductRequest) -> bytes:
        values = pb.Values(arrays={"b": request.b})
        f = read_transform(request.f)
        return await self._ask(request, "product", values, f=f, unbiased=request.unbiased or None, **_lines(request))

    async def Query(self, request: pb.QueryRequest) -> bytes:
        return await self._ask(request, request.query, request.parameters)

    async def _ask(self, request: Any, query: str, values: pb.Values | None = None, **parameters: Any) -> bytes:
        body = None if values is None else Body(values.SerializeToString(deterministic=True), PROTOBUF)
        given = {name: value for name, value in parameters.items() if value is not None}
        with refusing_bad_input():
            max_age = as_weight(request.max_age, "max_age") or max_age_in(
                values.fields_json.encode() if values else b""
            )
        question = Question(query, given, body, PLAIN_PROTOBUF if request.plain else PROTOBUF, max_age)
        return (await self._catalog.query(_address(request), question)).content
