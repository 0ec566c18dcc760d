"""`sketchd serve`: start the parts in order, and stop them in the reverse one."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Iterator

import uvicorn
import uvloop

from sketchd import demo
from sketchd.catalog import Catalog
from sketchd.errors import SketchdError, Unavailable
from sketchd.logs import configure_logging
from sketchd.rest.app import create_app
from sketchd.rpc.server import RpcServer
from sketchd.settings import Settings
from sketchd.status import Status, join_address
from sketchd.store.connection import connect
from sketchd.store.embedded import EmbeddedRedis
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.local import LocalPool
from sketchd.workers.pool import Pool

log = logging.getLogger(__name__)

DRAIN_SECONDS = 20
# A stream has no natural end to wait for, and its client resends what was not acknowledged.
RPC_GRACE_SECONDS = 3
_UPKEEP_SECONDS = 1


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM. Raises `SketchdError` if the server cannot start."""
    configure_logging()
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(_bind(settings))
        redis_url = settings.redis_url or stack.enter_context(EmbeddedRedis(settings.data_dir)).url
        with contextlib.suppress(asyncio.CancelledError):
            uvloop.run(_run(settings, redis_url, listener))


def _bind(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        raise SketchdError(
            f"cannot listen on {join_address(settings.host, settings.port)}: {error}", "--port"
        ) from None


async def _run(settings: Settings, redis_url: str, listener: socket.socket) -> None:
    main = asyncio.current_task()
    assert main is not None
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, lambda: main.cancelling() or main.cancel())

    async with contextlib.AsyncExitStack() as stack:
        try:
            redis = await asyncio.to_thread(connect, redis_url)
        except Unavailable as error:
            raise SketchdError(f"cannot use this Redis: {error.__cause__}", "--redis-url") from None
        stack.callback(redis.close)
        config = WorkerConfig(redis_url, settings.limits, settings.worker_bytes, settings.idle_seconds)
        pool = LocalPool(settings.workers, config)
        stack.push_async_callback(pool.stop)
        catalog, status = Catalog(pool, SketchStore(redis), settings), Status(settings, redis, pool)
        stack.push_async_callback(catalog.drain, DRAIN_SECONDS)
        rpc = RpcServer(catalog)
        status.grpc_port = rpc.bind(settings.host, settings.grpc_port)
        await pool.start()
        for warning in (await status.durability())["warnings"]:
            log.warning(warning)

        rest = _RestServer(_rest_config(catalog, status))
        serving = asyncio.create_task(rest.serve([listener]))
        await rpc.start()

        @stack.push_async_callback
        async def stop_front_ends() -> None:
            status.draining = rest.should_exit = True
            await asyncio.gather(serving, rpc.stop(RPC_GRACE_SECONDS))

        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
        url = f"http://{join_address(host, listener.getsockname()[1])}"
        print(f"sketchd is serving {url} (gRPC on port {status.grpc_port})", flush=True)
        if settings.demo:
            await stack.enter_async_context(demo.running(url))
        await _keep_up(pool, status, rpc)


async def _keep_up(pool: Pool, status: Status, rpc: RpcServer) -> None:
    while True:
        await rpc.report_health(await status.obstacle() is None)
        await asyncio.sleep(_UPKEEP_SECONDS)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_UPKEEP_SECONDS):
                await asyncio.gather(*(pool.call(name, "tidy") for name in pool.workers()), return_exceptions=True)


def _rest_config(catalog: Catalog, status: Status) -> uvicorn.Config:
    return uvicorn.Config(
        create_app(catalog, status),
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )


class _RestServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are ours: uvicorn would raise them again, and end the process before the workers have drained."""
        yield
