"""Reading a request's body: within its limits, whole, and with queue room only for the bytes that have come."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Request
from starlette.requests import ClientDisconnect

from sketchd.catalog import Catalog
from sketchd.catalog.admission import Ticket
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import JSON
from sketchd.errors import Malformed, Stalled, Unavailable
from sketchd.model.addresses import Address
from sketchd.store.staging import CHUNK_BYTES, Staged

# A body must go on at so many bytes in so many seconds, which a modem would manage.
STALL_SECONDS = 10
_PROGRESS_BYTES = 16 * 2**10
# Whatever its pace, it may hold its queue room for so long.
BODY_SECONDS = 300
# What curl -d sends when no type is given.
_UNDECLARED = ("", "application/x-www-form-urlencoded")


def catalog_of(request: Request) -> Catalog:
    return request.app.state.catalog


async def receive(request: Request, tenant: str, *, shared: bool = False) -> tuple[Body, Ticket]:
    """The request's body, and its ticket, which the caller must release or hand to the catalog.

    A `shared` body is put where workers read it without a copy; only a write may have one.
    """
    catalog = catalog_of(request)
    body = _described(request)
    size = _declared_size(request)
    limit = _limit_of(body)
    catalog.limits.require(limit, size or 0, "body")
    ticket = catalog.admission.ticket(tenant, reading=not request.scope.get("sketchd.writing"), expected=size or 0)
    try:
        buffer = ticket.buffer(size) if shared and size else None
        chunks = []
        filled = 0
        async for chunk in _chunks(request, size, BODY_SECONDS):
            catalog.limits.require(limit, filled + len(chunk), "body")
            ticket.grow(filled + len(chunk))
            if buffer is None:
                chunks.append(chunk)
            else:
                buffer[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
    except BaseException:
        ticket.release()
        raise
    body.data = b"".join(chunks) if buffer is None else buffer
    return body, ticket


@asynccontextmanager
async def body_of(request: Request, tenant: str) -> AsyncIterator[Body]:
    body, ticket = await receive(request, tenant)
    with ticket:
        yield body


@asynccontextmanager
async def snapshot_of(request: Request, address: Address) -> AsyncIterator[tuple[Body, Staged | None]]:
    """A body that may be a snapshot. One that the queue cannot hold goes on into Redis as it arrives."""
    catalog = catalog_of(request)
    body = _described(request)
    size = _declared_size(request)
    most = min(getattr(catalog.limits, _limit_of(body)), catalog.limits.queue_bytes // 4)
    if (body.media_type == JSON) if size is None else size <= most:
        body, ticket = await receive(request, address.tenant)
        ticket.release()  # the caller takes its own, for as long as it waits
        yield body, None
        return
    # No quota counts a staged upload, so it may be no larger than all that the tenant may store.
    limit = min("snapshot_bytes", "tenant_bytes", key=lambda name: getattr(catalog.limits, name))
    catalog.limits.require(limit, size or 0, "body")
    staged = Staged.new(address)
    async with catalog.large_upload(address.tenant) as staging:
        try:
            held = bytearray()
            filled = 0
            async for chunk in _chunks(request, size, None):
                filled += len(chunk)
                catalog.limits.require(limit, filled, "body")
                held += chunk
                if len(held) >= CHUNK_BYTES:
                    staged = await asyncio.to_thread(staging.extended, staged, [held[:CHUNK_BYTES]])
                    del held[:CHUNK_BYTES]
            staged = await asyncio.to_thread(staging.extended, staged, [held])
            yield body, staged
        finally:
            with contextlib.suppress(Unavailable):
                await asyncio.to_thread(staging.drop, staged)


async def _chunks(request: Request, size: int | None, seconds: float | None) -> AsyncIterator[bytes]:
    """The time that the caller takes between chunks is not held against the sender."""
    clock = asyncio.get_running_loop().time
    end = clock() + (seconds or float("inf"))
    seconds_left = float(STALL_SECONDS)
    filled = 0
    milestone = _PROGRESS_BYTES
    has_more = True
    while has_more:
        started = clock()
        try:
            async with asyncio.timeout(min(seconds_left, end - started)):
                message = await request.receive()
        except TimeoutError:
            raise Stalled(f"arrived too slowly, and was dropped after {filled:,} bytes", "body") from None
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        chunk = message.get("body", b"")
        has_more = message.get("more_body", False)
        seconds_left -= clock() - started
        filled += len(chunk)
        if filled >= milestone:
            seconds_left = STALL_SECONDS
            milestone = filled + _PROGRESS_BYTES
        yield chunk
    if size not in (None, filled):  # the rest of a shared buffer holds an earlier request
        raise Malformed(f"has {filled:,} bytes, but Content-Length says {size:,}", "body")


def _declared_size(request: Request) -> int | None:
    """`None` for a body that comes in chunks."""
    return None if "transfer-encoding" in request.headers else int(request.headers.get("content-length", 0))


def _described(request: Request) -> Body:
    """With no data yet."""
    media_type, _, parameters = request.headers.get("content-type", "").lower().partition(";")
    media_type = JSON if media_type.strip() in _UNDECLARED else media_type.strip()
    options = dict(request.query_params) if request.scope["query_string"] else {}
    if charset := parameters.partition("charset=")[2].partition(";")[0].strip(' "'):
        options.setdefault("encoding", charset)
    return Body(b"", media_type, request.headers.get("content-encoding", "").lower() or None, options)


def _limit_of(body: Body) -> str:
    return "json_bytes" if body.media_type == JSON else "body_bytes"
