"""What tells one service from another, so that a client can see whether two ports lead to the same."""

import asyncio
import secrets
from typing import Any

from sketchd.errors import Unavailable
from sketchd.store.connection import reaching_redis

_KEY = "sketchd:identity"
# It expires, or a server that was restored from another's backup would pass for that one for good.
_LIFE_SECONDS = 60
# A sound Redis answers in milliseconds.
_WAIT_SECONDS = 2


class ServiceIdentity:
    """A random text that all front ends of one Redis share. It is no secret."""

    def __init__(self, shared_redis: Any | None) -> None:
        """The bundled Redis has one front end, which needs to store nothing."""
        self._redis = shared_redis
        self._own = secrets.token_hex(16)
        self._asking: asyncio.Task[str | None] | None = None

    async def current(self) -> str | None:
        """`None` while Redis takes no writes."""
        if self._redis is None:
            return self._own
        # Callers share one request, so that a Redis that hangs ties up one thread.
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(asyncio.to_thread(self._stored, self._redis))
        asking = self._asking
        await asyncio.wait([asking], timeout=_WAIT_SECONDS)
        return asking.result() if asking.done() else None

    @staticmethod
    def _stored(redis: Any) -> str | None:
        new = secrets.token_hex(16)
        try:
            with reaching_redis():
                old = redis.set(_KEY, new, nx=True, get=True, ex=_LIFE_SECONDS)
        except Unavailable:
            return None
        return old.decode() if old else new
