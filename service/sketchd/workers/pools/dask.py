"""A pool of the same workers as actors on a Dask cluster: one on each Dask worker, as those come and go."""

import asyncio
import contextlib
import logging
import secrets
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distributed import Client

from sketchd.errors import SketchdError, Unavailable
from sketchd.workers.calls import CALLS_PER_WORKER, IMMEDIATE_CALLS, WorkerConfig
from sketchd.workers.ipc import frames
from sketchd.workers.pools.pool import Pool
from sketchd.workers.worker import Worker

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_CONNECT_SECONDS = 15
# A new actor may have to compile all the loops, on a busy machine.
_START_SECONDS = 300


class WorkerActor:
    def __init__(self, config: WorkerConfig) -> None:
        self._worker = Worker(config)
        self._threads = ThreadPoolExecutor(CALLS_PER_WORKER)
        self._identity = secrets.token_hex(8)

    async def identity(self) -> str:
        return self._identity

    async def call(self, identity: str, frame: bytes) -> bytes:
        method, arguments = frames.decode(frame)
        try:
            # Dask may build an actor anew and send it a call that its predecessor had already carried out.
            if identity != self._identity:
                raise Unavailable("the worker was lost")
            if method in IMMEDIATE_CALLS:
                result = self._worker.call(method, *arguments)
            else:
                loop = asyncio.get_running_loop()
                result = await loop.run_in_executor(self._threads, self._worker.call, method, *arguments)
        except SketchdError as error:
            result = error
        return _payload(result)


def _payload(message: Any) -> bytes:
    return frames.encode(message)[frames.LENGTH.size :].tobytes()


class _Remote:
    def __init__(self, actor: Any, identity: str) -> None:
        self._actor = actor
        self._identity = identity
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def call(self, method: str, *arguments: Any) -> Any:
        reply = asyncio.create_task(self._send(_payload((method, arguments))))
        try:
            either: list[asyncio.Future[Any]] = [reply, self.lost]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            result = reply.result() if reply.done() else None
        finally:
            reply.cancel()
        if result is None:
            self.drop()
            raise Unavailable("the worker was lost before it answered")
        if isinstance(result := frames.decode(result), SketchdError):
            raise result
        return result

    async def _send(self, payload: bytes) -> bytes | None:
        try:
            return await self._actor.call(self._identity, payload)
        except Exception as error:  # Dask reports a lost worker in many ways
            log.warning("a call on a Dask worker failed: %r", error)
            return None

    def drop(self) -> None:
        if not self.lost.done():
            self.lost.set_result(None)


class DaskPool(Pool):
    def __init__(self, scheduler: str, config: WorkerConfig) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._config = config
        self._keepers: dict[str, asyncio.Task[None]] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._client: Any = None

    async def start(self) -> None:
        """Returns once the scheduler answers: /readyz says when there is a worker too."""
        try:
            await self._connect()
        except (OSError, ValueError) as error:
            raise SketchdError(f"cannot reach it: {error}", "--dask-scheduler") from None
        self._tasks.append(asyncio.create_task(self._follow_scheduler()))

    async def stop(self) -> None:
        tasks = [*self._tasks, *self._keepers.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._disconnect()

    async def _connect(self) -> None:
        self._client = await Client(
            self._scheduler, asynchronous=True, direct_to_workers=True, timeout=_CONNECT_SECONDS
        )

    async def _disconnect(self) -> None:
        client = self._client
        self._client = None
        while self._keepers:
            self._keepers.popitem()[1].cancel()
        if client is not None:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.close(), _CONNECT_SECONDS)

    async def _follow_scheduler(self) -> None:
        while True:
            try:
                # A client that has lost its scheduler for long closes for good.
                if self._client is None or self._client.status != "running":
                    await self._disconnect()
                    await self._connect()
                present = set(await asyncio.wait_for(self._client.nthreads(), _CONNECT_SECONDS))
            except Exception as error:
                log.warning("the Dask scheduler does not answer: %r", error)
                await self._disconnect()
                await asyncio.sleep(1)
                continue
            for name, keeper in list(self._keepers.items()):
                if keeper.done() or name not in present:
                    self._keepers.pop(name).cancel()
            for name in present - self._keepers.keys():
                self._keepers[name] = asyncio.create_task(self._keep_actor(name))
            await asyncio.sleep(_POLL_SECONDS)

    async def _keep_actor(self, name: str) -> None:
        future = self._client.submit(WorkerActor, self._config, actor=True, workers=[name], pure=False)
        remote = None
        try:
            async with asyncio.timeout(_START_SECONDS):
                actor = await future
                remote = _Remote(actor, await actor.identity())
                await remote.call("warm_up")
            async with self._serving(name, remote):
                await asyncio.shield(remote.lost)
        except Exception as error:
            log.error("no sketchd worker could start on %s: %r", name, error)
            await asyncio.sleep(2)
        finally:
            if remote:
                remote.drop()
            future.release()
