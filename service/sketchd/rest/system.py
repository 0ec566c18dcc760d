"""The server's own routes."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from sketchd.errors import Unavailable
from sketchd.model.addresses import checked_name
from sketchd.model.limits import Limits
from sketchd.rest import documents as doc
from sketchd.rest.bodies import catalog_of
from sketchd.rest.exchange import TENANT, Tenant, json_response
from sketchd.runtime import metrics
from sketchd.store.connection import DURABILITY_SETTINGS

router = APIRouter(tags=["Server"])
_PLAIN_TEXT: dict[int | str, Any] = {200: {"content": {"text/plain": {"schema": doc.TEXT}}}}
_REDIS_SETTINGS = dict.fromkeys(DURABILITY_SETTINGS, doc.TEXT)
_INFO = doc.record(
    "version",
    "grpc",
    "limits",
    "durability",
    version=doc.TEXT,
    grpc=doc.record(address=doc.TEXT, port=doc.COUNT, tls=doc.FLAG),
    identity={"type": ["string", "null"]},
    workers=doc.COUNT,
    memory=doc.COUNT,
    limits=doc.record(**Limits.model_json_schema(mode="serialization")["properties"]),
    durability=doc.record(level=doc.TEXT, bundled=doc.FLAG, replicas=doc.COUNT, warnings=doc.NAMES, **_REDIS_SETTINGS),
)
_CHOICE = doc.record(
    field=doc.TEXT, label=doc.TEXT, suggested={"anyOf": [doc.FLAG, doc.COUNT, doc.TEXT]}, hint=doc.TEXT
)
_KIND = doc.record(
    purpose=doc.TEXT,
    takes=doc.NAMES,
    extent=doc.TEXT,
    may_be_open=doc.FLAG,
    choices=doc.list_of(_CHOICE),
    queries=doc.mapping_of(doc.NAMES),
)
_STATUS = doc.record("status", status=doc.TEXT)


@router.get("/healthz", responses={200: doc.gives("Alive.", _STATUS, {"status": "alive"})})
async def liveness() -> Response:
    """Whether the process answers at all."""
    return json_response({"status": "alive"})


@router.get("/readyz", responses={200: doc.gives("Ready.", _STATUS, {"status": "ready"})})
async def readiness(request: Request) -> Response:
    """Whether writes are taken now; if not, 503 says why."""
    if obstacle := await request.app.state.status.obstacle():
        raise Unavailable(obstacle)
    return json_response({"status": "ready"})


@router.get(
    "/v1/info",
    responses={
        200: doc.gives(
            "About the server.",
            _INFO,
            {"version": "0.1.0", "grpc": {"port": 50051}, "limits": {}, "durability": {"level": "durable"}},
        )
    },
)
async def server_info(request: Request) -> Response:
    """The version, the gRPC address, the limits, and what an acknowledgement means with this Redis.

    The gRPC call `Identify` gives the same `identity` only on a port of this service.
    """
    state = request.app.state
    host = request.url.hostname or "localhost"
    info, identity = await asyncio.gather(state.status.info(host), state.identity.current())
    return json_response(info | {"identity": identity})


@router.get(
    "/v1/kinds",
    responses={
        200: doc.gives(
            "By name.",
            doc.record("kinds", kinds=doc.mapping_of(_KIND)),
            {"kinds": {"linear": {"takes": ["updates", "rows"], "queries": {"factors": ["k"]}}}},
        )
    },
)
async def list_kinds(request: Request) -> Response:
    """What each kind of sketch takes, its usual options, and its queries with their parameters."""
    return json_response({"kinds": await request.app.state.status.kinds()})


@router.get(
    "/v1/tenants",
    responses={200: doc.gives("By name.", doc.record(tenants=doc.list_of(doc.TEXT)), {"tenants": ["demo"]})},
)
async def list_tenants(request: Request) -> Response:
    """The key's own tenant; for an admin, all that have a sketch."""
    own = request.scope["sketchd.key"].tenant
    return json_response({"tenants": [own] if own else await catalog_of(request).tenants()})


@router.get("/metrics", response_class=Response, responses=_PLAIN_TEXT)
async def prometheus_metrics() -> Response:
    """For Prometheus. With keys on, it needs an admin key."""
    return Response(generate_latest(metrics.REGISTRY), media_type=CONTENT_TYPE_LATEST)


@router.get(TENANT + "/metrics", response_class=Response, responses=_PLAIN_TEXT)
async def tenant_metrics(request: Request, tenant: Tenant) -> Response:
    """For Prometheus: each sketch's counts of rows or updates, and of alarms and incidents. A read key will do."""
    heads = await catalog_of(request).list(checked_name(tenant, "tenant"))
    summaries = {name: head.summary for name, head in heads.items()}
    return Response(generate_latest(metrics.SketchCounts(tenant, summaries)), media_type=CONTENT_TYPE_LATEST)
