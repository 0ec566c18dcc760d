"""The grpc.aio server, with health and reflection."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any, Literal

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from sketchd.catalog import Catalog
from sketchd.errors import SketchdError
from sketchd.formats import messages
from sketchd.formats.values import write_json
from sketchd.rpc.streams import acknowledge
from sketchd.rpc.unary import UnaryCalls
from sketchd.status import join_address
from sketchd.v1 import sketchd_pb2 as pb

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["SketchService"]
_STREAMS: dict[str, Literal["rows", "updates"]] = {"StreamRows": "rows", "StreamUpdates": "updates"}


class RpcServer:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._unary = catalog, UnaryCalls(catalog)
        self._server = grpc.aio.server(
            options=[
                ("grpc.so_reuseport", 0),  # or a second server would share the port without a word
                ("grpc.max_receive_message_length", catalog.limits.message_bytes),
                ("grpc.http2.min_ping_interval_without_data_ms", 5000),
            ]
        )
        handlers = {method.name: self._handler(method) for method in SERVICE.methods}
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)])
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self._server)

    def bind(self, host: str, port: int) -> int:
        try:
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
            async with _reporting_errors(context):
                request = messages.parse(getattr(pb, method.input_type.name), data)
                with self._catalog.admission.ticket(request.tenant, len(data)):
                    reply = await getattr(self._unary, method.name)(request)
            return reply.SerializeToString() if isinstance(reply, Message) else reply

        async def stream(batches: AsyncIterator[bytes], context: grpc.aio.ServicerContext) -> None:
            replies: Any = acknowledge(self._catalog, _STREAMS[method.name], batches)
            async with _reporting_errors(context), aclosing(replies):
                async for reply in replies:
                    await context.write(reply.SerializeToString())

        if method.name in _STREAMS:
            return grpc.stream_stream_rpc_method_handler(stream)
        return grpc.unary_unary_rpc_method_handler(unary)


@asynccontextmanager
async def _reporting_errors(context: grpc.aio.ServicerContext) -> AsyncIterator[None]:
    try:
        yield
    except Exception as raised:
        if context.done():
            return
        error = raised if isinstance(raised, SketchdError) else SketchdError("the call failed; the log has the cause")
        if error is not raised:
            log.exception("a gRPC call failed")
        problem = error.problem()
        trailer = ((messages.PROBLEM_KEY, write_json(problem)),)
        await context.abort(grpc.StatusCode[error.rpc_status], problem["detail"], trailer)
