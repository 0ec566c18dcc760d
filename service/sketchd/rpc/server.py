"""The grpc.aio server, with health and reflection."""

import asyncio
import functools
import logging
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any, Literal

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from sketchd.access.guard import Guard
from sketchd.catalog import Catalog
from sketchd.codecs import messages
from sketchd.codecs.values import write_json
from sketchd.errors import Busy, SketchdError, Unavailable
from sketchd.model.addresses import join_address
from sketchd.rpc.streams import acknowledge
from sketchd.rpc.unary import UnaryCalls
from sketchd.runtime import metrics
from sketchd.runtime.logs import request_id
from sketchd.settings import Settings
from sketchd.store.identity import ServiceIdentity
from sketchd.v1 import sketchd_pb2 as pb

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["SketchService"]
_IDENTITY_SERVICE = pb.DESCRIPTOR.services_by_name["IdentityService"]
_STREAMS: dict[str, Literal["rows", "updates"]] = {"StreamRows": "rows", "StreamUpdates": "updates"}
_READING = {"GetInfo", "ListSketches", "GetSketch", "GetCovariance", "GetFactors", "Product", "Query"}


class RpcServer:
    def __init__(self, catalog: Catalog, guard: Guard, identity: ServiceIdentity) -> None:
        self._identity = identity
        self._catalog = catalog
        self._guard = guard
        self._unary = UnaryCalls(catalog)
        self._server = grpc.aio.server(
            options=[
                ("grpc.so_reuseport", 0),  # or a second server would share the port without a word
                ("grpc.max_receive_message_length", catalog.limits.message_bytes),
                ("grpc.http2.min_ping_interval_without_data_ms", 5000),
                ("grpc.keepalive_permit_without_calls", 1),
                ("grpc.http2.max_ping_strikes", 0),  # a client's pings are never a reason to hang up on it
            ]
        )
        handlers = {method.name: self._handler(method) for method in SERVICE.methods}
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)])
        keyless: Any = {"Identify": grpc.unary_unary_rpc_method_handler(self._identify)}
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(_IDENTITY_SERVICE.full_name, keyless)]
        )
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = [SERVICE.full_name, _IDENTITY_SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self._server)

    def bind(self, settings: Settings) -> int:
        host = settings.host
        port = settings.grpc_port
        try:
            if settings.tls_cert and settings.tls_key:
                pair = settings.tls_key.read_bytes(), settings.tls_cert.read_bytes()
                return self._server.add_secure_port(join_address(host, port), grpc.ssl_server_credentials([pair]))
            return self._server.add_insecure_port(join_address(host, port))
        except RuntimeError:
            raise SketchdError(f"cannot listen on {join_address(host, port)}; is it in use?", "--grpc-port") from None

    async def start(self) -> None:
        await self._server.start()

    async def report_health(self, serving: bool) -> None:
        response = health_pb2.HealthCheckResponse
        for name in ("", SERVICE.full_name):
            await self._health.set(name, response.SERVING if serving else response.NOT_SERVING)

    async def stop(self, grace: float) -> None:
        await self._health.enter_graceful_shutdown()
        await self._server.stop(grace)

    def _handler(self, method: MethodDescriptor) -> Any:
        """Handlers take raw bytes: a batch is parsed by its worker, and a bad message gets our own error."""

        async def unary(data: bytes, context: grpc.aio.ServicerContext) -> bytes:
            async with _handling(method.name, context) as authorization:
                key = self._guard.identify(authorization)
                request = messages.parse(getattr(pb, method.input_type.name), data)
                self._guard.permit(key, request.tenant, writing=method.name not in _READING)
                self._guard.count_request(request.tenant)
                with self._catalog.admission.ticket(request.tenant, len(data), reading=method.name in _READING):
                    reply = await getattr(self._unary, method.name)(request)
            return reply.SerializeToString() if isinstance(reply, Message) else reply

        async def stream(batches: AsyncIterator[bytes], context: grpc.aio.ServicerContext) -> None:
            async with _handling(method.name, context) as authorization:
                self._guard.identify(authorization)
                admit = functools.partial(self._admit_batch, authorization)
                replies: Any = acknowledge(self._catalog, _STREAMS[method.name], batches, admit)
                async with aclosing(replies):
                    async for reply in replies:
                        await context.write(reply.SerializeToString())

        if method.name in _STREAMS:
            return grpc.stream_stream_rpc_method_handler(stream)
        return grpc.unary_unary_rpc_method_handler(unary)

    async def _identify(self, _: bytes, context: grpc.aio.ServicerContext) -> bytes:
        async with _handling("Identify", context):
            if (identity := await self._identity.current()) is None:
                raise Unavailable("Redis takes no writes")
        return pb.IdentifyReply(identity=identity).SerializeToString()

    async def _admit_batch(self, authorization: str | None, tenant: str) -> None:
        """For each batch, so that revoking a key ends its open streams too."""
        self._guard.permit(self._guard.identify(authorization), tenant, writing=True)
        while True:
            try:
                return self._guard.count_request(tenant)
            except Busy:
                await asyncio.sleep(0.01)


@asynccontextmanager
async def _handling(route: str, context: grpc.aio.ServicerContext) -> AsyncIterator[str | None]:
    """Gives the call's authorization, turns a failure into its status, and records the call."""
    metadata: dict[str, Any] = dict(context.invocation_metadata() or ())  # type: ignore[arg-type]
    identity = metrics.request_id_from(metadata.get("x-request-id"))
    request_id.set(identity)
    started = time.perf_counter()
    status = 200
    try:
        yield metadata.get("authorization")
    except Exception as raised:
        if context.done():
            return
        error = raised if isinstance(raised, SketchdError) else SketchdError("the call failed; the log has the cause")
        if error is not raised:
            log.exception("a gRPC call failed")
        problem = error.problem()
        status = error.status
        trailer: Any = (messages.PROBLEM_KEY, write_json(problem)), ("x-request-id", identity)
        await context.abort(grpc.StatusCode[error.rpc_status], problem["detail"], trailer)
    finally:
        metrics.record_request("grpc", route, status, time.perf_counter() - started)
