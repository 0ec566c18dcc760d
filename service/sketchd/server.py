"""`sketchd serve`: start the parts in order, and stop them in the reverse one."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import ssl
import time
from collections.abc import Iterator
from typing import Any

import uvicorn
import uvloop

from sketchd.access.guard import Guard
from sketchd.access.keys import KeyFile
from sketchd.catalog import Catalog
from sketchd.catalog.status import Status
from sketchd.errors import SketchdError, Unavailable
from sketchd.model.addresses import is_loopback, join_address, local_host
from sketchd.operators.service import Operators
from sketchd.operators.trainer import train_for_ever
from sketchd.rest.protocol import DecliningProtocol
from sketchd.rpc.server import RpcServer
from sketchd.runtime import machine, metrics
from sketchd.runtime.logs import configure_logging
from sketchd.settings import Settings
from sketchd.store.bundled.server import EmbeddedRedis
from sketchd.store.connection import connect
from sketchd.store.identity import ServiceIdentity
from sketchd.store.operators import OperatorStore
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.pools.local import LocalPool
from sketchd.workers.pools.pool import Pool

log = logging.getLogger(__name__)

# Inside the 30 seconds that Kubernetes allows before it kills.
DRAIN_SECONDS = 20
# A stream has no natural end to wait for, and its client resends what was not acknowledged.
RPC_GRACE_SECONDS = 3
_UPKEEP_SECONDS = 1
# An obstacle's words can change at every probe, as when they give a disk's free space.
_RELOG_SECONDS = 5
# Of the budget. Past it the bundled Redis refuses writes, which is better than being killed for its memory.
_REDIS_SHARE = 2 / 3


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM. Raises `SketchdError` if the server cannot start."""
    configure_logging(settings.log_level)
    _check_tls(settings)
    if settings.replicas and settings.redis_url is None:
        raise SketchdError("needs --redis-url: the bundled Redis has no replicas", "--replicas")
    if settings.create_admin_key and not (settings.admin_key or settings.keys_path.exists()):
        secret = KeyFile(settings.keys_path).create("admin", None, "made at first start")
        print(f"The admin key, shown only this once: {secret}", flush=True)
    guard = Guard(settings)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(_bind(settings))
        _announce(settings, listener)
        redis_url = settings.redis_url
        if redis_url is None:
            most_bytes = int(_REDIS_SHARE * (settings.memory or machine.usable_memory()))
            redis_url = stack.enter_context(EmbeddedRedis(settings.data_dir, most_bytes)).url
        with contextlib.suppress(asyncio.CancelledError):
            uvloop.run(_run(settings, guard, redis_url, listener))


def _check_tls(settings: Settings) -> None:
    if bool(settings.tls_cert) != bool(settings.tls_key):
        raise SketchdError("go together: give both", "--tls-cert and --tls-key")
    if settings.tls_cert:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        except OSError as error:
            raise SketchdError(
                f"are not a PEM certificate and its unencrypted key: {error}", "--tls-cert and --tls-key"
            ) from None


def _pool(settings: Settings, redis_url: str) -> Pool:
    scheduler = settings.dask_scheduler
    config = WorkerConfig(
        redis_url,
        settings.limits,
        settings.worker_bytes,
        settings.idle_seconds,
        settings.memory,
        workers=1 if scheduler else settings.workers,
        data_dir=settings.bundled_folder,
        replicas=settings.replicas,
        keeps_history=True,
    )
    if scheduler is None:
        return LocalPool(settings.workers, config)
    if settings.redis_url is None and not is_loopback(scheduler.rpartition("/")[2].rpartition(":")[0]):
        raise SketchdError("needs --redis-url: other machines cannot reach the bundled Redis", "--dask-scheduler")
    try:
        from sketchd.workers.pools.dask import DaskPool
    except ImportError:
        raise SketchdError("needs the dask extra: pip install '.[dask]'", "--dask-scheduler") from None
    return DaskPool(scheduler, config)


def _bind(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        raise SketchdError(
            f"cannot listen on {join_address(settings.host, settings.port)}: {error}", "--port"
        ) from None


def _local_address(settings: Settings, listener: socket.socket) -> str:
    return join_address(local_host(settings.host), listener.getsockname()[1])


def _announce(settings: Settings, listener: socket.socket) -> None:
    if settings.address_file:
        try:
            settings.address_file.write_text(_local_address(settings, listener))
        except OSError as error:
            log.warning("SKETCHD_ADDRESS_FILE cannot be written, so the health check sees no flag: %s", error)


async def _run(settings: Settings, guard: Guard, redis_url: str, listener: socket.socket) -> None:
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
        pool = _pool(settings, redis_url)
        stack.push_async_callback(pool.stop)
        store = SketchStore(redis, folder=settings.bundled_folder)
        catalog = Catalog(pool, store, settings)
        status = Status(settings, redis, store.disk, pool)
        stack.push_async_callback(catalog.drain, DRAIN_SECONDS)
        identity = ServiceIdentity(redis if settings.redis_url else None)
        rpc = RpcServer(catalog, guard, identity)
        status.grpc_port = rpc.bind(settings)
        operators = OperatorStore(redis, store.disk)

        def rest_app() -> Any:
            from sketchd.rest.app import create_app  # FastAPI is slow to import, so that is done as the workers start

            return create_app(catalog, Operators(catalog, operators), status, guard, settings.root_path.rstrip("/"))

        _, app = await asyncio.gather(pool.start(), asyncio.to_thread(rest_app))
        for warning in (await status.durability())["warnings"]:
            log.warning(warning)

        stack.callback(
            asyncio.create_task(train_for_ever(operators, redis_url, settings.limits.training_seconds)).cancel
        )
        app.state.identity = identity
        # What start-up has made stays for good; a full collection that walked it would stall a request.
        gc.collect()
        gc.freeze()
        rest = _RestServer(_rest_config(app, settings))
        serving = asyncio.create_task(rest.serve([listener]))
        await rpc.start()

        @stack.push_async_callback
        async def stop_front_ends() -> None:
            status.draining = rest.should_exit = True
            await asyncio.gather(serving, rpc.stop(RPC_GRACE_SECONDS))

        url = f"{'https' if settings.tls_cert else 'http'}://{_local_address(settings, listener)}"
        print(f"sketchd is serving {url} (gRPC on port {status.grpc_port})", flush=True)
        if settings.demo:
            from sketchd import demo

            ca_file = str(settings.tls_cert) if settings.tls_cert else None
            await stack.enter_async_context(demo.running(url, guard.temporary_key(demo.TENANT), ca_file))
        await _keep_up(catalog, pool, status, rpc)


async def _keep_up(catalog: Catalog, pool: Pool, status: Status, rpc: RpcServer) -> None:
    metrics.QUEUE_BYTES.set_function(lambda: catalog.admission.used)
    metrics.CACHE_BYTES.set_function(lambda: catalog.cache.used)
    metrics.WORKERS.set_function(lambda: len(pool.workers()))
    metrics.HELD_SKETCHES.set_function(lambda: sum(held["sketches"] for held in pool.held.values()))
    metrics.HELD_BYTES.set_function(lambda: sum(held["bytes"] for held in pool.held.values()))
    last = None
    logged_at = 0.0
    while True:
        obstacle = await status.obstacle()
        ready = obstacle is None
        if ready != (last is None) or (obstacle != last and time.monotonic() - logged_at > _RELOG_SECONDS):
            log.log(logging.INFO if ready else logging.ERROR, "ready again" if ready else f"not ready: {obstacle}")
            last = obstacle
            logged_at = time.monotonic()
        metrics.READY.set(ready)
        await rpc.report_health(ready)
        await asyncio.sleep(_UPKEEP_SECONDS if ready else _UPKEEP_SECONDS / 10)


def _rest_config(app: Any, settings: Settings) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        http=DecliningProtocol,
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
