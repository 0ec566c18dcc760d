"""Giving up a query once its caller has hung up. uvicorn would let it run to its end."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

# Most answers are ready sooner, and are spared the task that watches the connection.
_UNWATCHED_SECONDS = 0.1

Result = TypeVar("Result")


async def while_wanted(request: Request, work: Awaitable[Result]) -> Result:
    """The request's body must have been read, or be of no use."""
    loop = asyncio.get_running_loop()
    watchers: list[asyncio.Task[None]] = []

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        wanted.reschedule(loop.time())

    timer = loop.call_later(_UNWATCHED_SECONDS, lambda: watchers.append(loop.create_task(watch())))
    try:
        async with asyncio.timeout(None) as wanted:
            return await work
    except TimeoutError:
        if wanted.expired():
            raise ClientDisconnect from None
        raise
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()
