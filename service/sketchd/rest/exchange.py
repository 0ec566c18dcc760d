"""What the routes share: reading a body within its limits, and answering with an ETag."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any

from fastapi import Path, Request, Response

from sketchd.addresses import NAME_PATTERN, Address
from sketchd.catalog import Catalog
from sketchd.catalog.admission import Ticket
from sketchd.errors import InvalidInput, Malformed
from sketchd.formats.bodies import Body
from sketchd.formats.values import JSON, NPZ, SNAPSHOT, write_json
from sketchd.store.sketches import Head
from sketchd.workers.calls import Acknowledgement, Question

TENANT = "/v1/tenants/{tenant}"
SKETCH = TENANT + "/sketches/{name}"
# The pattern is for the OpenAPI document; `Address.checked` enforces it with a better message.
_NAMED: dict[str, Any] = {"json_schema_extra": {"pattern": f"^{NAME_PATTERN}$"}}
Tenant = Annotated[str, Path(examples=["demo"], **_NAMED)]
Name = Annotated[str, Path(examples=["telemetry"], **_NAMED)]

BODY_SECONDS = 300
# What curl -d sends when no type is given.
_UNDECLARED = ("", "application/x-www-form-urlencoded")


def catalog_of(request: Request) -> Catalog:
    return request.app.state.catalog


def json_response(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(write_json(value), status, headers, JSON)


def receipt_response(receipt: Acknowledgement) -> Response:
    headers = {"Idempotency-Replayed": "true"} if receipt.repeat else None
    warning = {"warning": receipt.warning} if receipt.warning else {}
    return json_response({"accepted": receipt.accepted, "version": receipt.version} | warning, headers=headers)


async def receive(request: Request, tenant: str, *, shared: bool = False) -> tuple[Body, Ticket]:
    """The request's body, and its ticket, which the caller must release or hand to the catalog.

    A `shared` body is put where workers read it without a copy; only a write may have one.
    """
    catalog, headers = catalog_of(request), request.headers
    media_type, _, parameters = headers.get("content-type", "").lower().partition(";")
    media_type = JSON if media_type.strip() in _UNDECLARED else media_type.strip()
    limit = "json_bytes" if media_type == JSON else "body_bytes"
    size = int(headers.get("content-length", 0))
    catalog.limits.require(limit, size, "body")
    ticket = catalog.admission.ticket(tenant, size)
    try:
        async with asyncio.timeout(BODY_SECONDS):
            if shared and size:
                data: Any = await _read_into(request, ticket.buffer(size))
            else:
                data = await _read_growing(request, ticket, limit)
    except BaseException as error:
        ticket.release()
        if isinstance(error, TimeoutError):
            raise Malformed(f"did not arrive within {BODY_SECONDS} seconds", "body") from None
        raise
    options = dict(request.query_params) if request.scope["query_string"] else {}
    if charset := parameters.partition("charset=")[2].partition(";")[0].strip(' "'):
        options.setdefault("encoding", charset)
    return Body(data, media_type, headers.get("content-encoding", "").lower() or None, options), ticket


async def _read_into(request: Request, buffer: memoryview) -> memoryview:
    filled = 0
    async for chunk in request.stream():
        buffer[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    if filled != len(buffer):  # the rest of a shared buffer holds an earlier request
        raise Malformed(f"has {filled:,} bytes, but Content-Length says {len(buffer):,}", "body")
    return buffer


async def _read_growing(request: Request, ticket: Ticket, limit: str) -> bytes:
    chunks, size = [], 0
    async for chunk in request.stream():
        size += len(chunk)
        catalog_of(request).limits.require(limit, size, "body")
        ticket.grow(size)
        chunks.append(chunk)
    return b"".join(chunks)


@asynccontextmanager
async def body_of(request: Request, tenant: str) -> AsyncIterator[Body]:
    body, ticket = await receive(request, tenant)
    with ticket:
        yield body


def require_parameters(request: Request, *known: str) -> None:
    """A misspelt parameter would otherwise give a silently different answer."""
    for name in request.query_params if request.scope["query_string"] else ():
        if name not in known:
            raise InvalidInput(f"is not a parameter of this route, which takes {', '.join(known) or 'none'}", name[:60])


def answer_type(request: Request) -> str:
    return NPZ if NPZ in request.headers.get("accept", "") else JSON


def validators(head: Head, media_type: str = JSON) -> dict[str, str]:
    variant = {JSON: "", NPZ: "-npz", SNAPSHOT: "-snapshot"}[media_type]
    return {"ETag": f'"{head.uid}-{head.version}{variant}"', "Cache-Control": "private, no-cache", "Vary": "Accept"}


def not_modified(request: Request, headers: dict[str, str]) -> Response | None:
    held = [tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")]
    return Response(status_code=304, headers=headers) if headers["ETag"] in held or "*" in held else None


async def answer_get(request: Request, address: Address, question: Question) -> Response:
    catalog = catalog_of(request)
    head = await catalog.head(address)
    if unchanged := not_modified(request, validators(head, question.media_type)):
        return unchanged
    answer = await catalog.query(address, question, head)
    return Response(answer.content, 200, validators(answer.head, question.media_type), question.media_type)


async def answer_post(request: Request, address: Address, query: str) -> Response:
    require_parameters(request)
    async with body_of(request, address.tenant) as body:
        question = Question(query, body=body, media_type=answer_type(request))
        answer = await catalog_of(request).query(address, question)
    return Response(answer.content, media_type=question.media_type)
