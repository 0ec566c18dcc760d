"""Whether this server can take writes now, and what it tells about itself."""

import asyncio
import contextlib
from typing import Any

from sketchd import __version__
from sketchd.errors import Unavailable
from sketchd.model.addresses import Address, join_address
from sketchd.runtime import machine
from sketchd.settings import Settings
from sketchd.store.connection import check_writable, durability, reaching_redis
from sketchd.store.disk import Disk
from sketchd.workers.pools.pool import Pool

# A sound Redis answers in milliseconds, and a load balancer will not wait long.
_PROBE_SECONDS = 2
# The server counts as ready while its disk has room for a write of this size.
_USUAL_WRITE_BYTES = 8 * 2**20


class Status:
    def __init__(self, settings: Settings, redis: Any, disk: Disk, pool: Pool) -> None:
        self.grpc_port = settings.grpc_port
        self.draining = False
        self._settings = settings
        self._redis = redis
        self._pool = pool
        self._disk = disk
        self._probe: asyncio.Task[str | None] | None = None
        self._kinds: dict[str, dict[str, Any]] = {}
        self._durability: dict[str, Any] = {"level": "unknown", "warnings": []}

    async def obstacle(self) -> str | None:
        """Why writes would be refused, or `None`."""
        if self.draining:
            return "the server is shutting down"
        if not self._pool.workers():
            return "no worker is running"
        # Callers share one probe, so that a Redis that hangs ties up one thread.
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(asyncio.to_thread(self._probe_redis))
        probe = self._probe
        await asyncio.wait([probe], timeout=_PROBE_SECONDS)
        return probe.result() if probe.done() else "Redis is not answering"

    async def durability(self) -> dict[str, Any]:
        """As Redis reports it now, or as it last did."""
        with contextlib.suppress(Unavailable, TimeoutError), reaching_redis():
            self._durability = await asyncio.wait_for(asyncio.to_thread(durability, self._redis), _PROBE_SECONDS)
        return self._durability

    async def kinds(self) -> dict[str, dict[str, Any]]:
        if not self._kinds:
            any_worker = await self._pool.owner(Address("", ""))
            self._kinds = await self._pool.call(any_worker, "kinds")
        return self._kinds

    async def info(self, host: str) -> dict[str, Any]:
        """`host` is the name by which the caller reached this server."""
        return {
            "version": __version__,
            "grpc": {
                "address": join_address(host, self.grpc_port),
                "port": self.grpc_port,
                "tls": bool(self._settings.tls_cert),
            },
            "workers": len(self._pool.workers()),
            "limits": self._settings.limits.model_dump(),
            "memory": self._settings.memory or machine.usable_memory(),
            "durability": {
                "bundled": self._settings.redis_url is None,
                "replicas": self._settings.replicas,
                **await self.durability(),
            },
        }

    def _probe_redis(self) -> str | None:
        try:
            check_writable(self._redis)
            with reaching_redis():
                self._disk.require(_USUAL_WRITE_BYTES)
        except Unavailable as error:
            return f"{error.cause}: {error.__cause__}" if error.__cause__ else error.cause
        return None
