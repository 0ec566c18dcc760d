"""The two streams: batches are queued as fast as there is room, and acknowledged in order as they become durable."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Literal

from sketchd.catalog import Catalog
from sketchd.catalog.commit_queues import Outcome
from sketchd.codecs import messages
from sketchd.codecs.bodies import Body
from sketchd.codecs.values import PROTOBUF
from sketchd.errors import SketchdError
from sketchd.model.addresses import Address
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.workers.calls import Write
from sketchd.workers.ipc.arena import MIN_SHARED_BYTES

# Reading stops when this many batches are unacknowledged, as it does when the tenant's queue is full.
_MAX_IN_FLIGHT = 4096

Admit = Callable[[str], Awaitable[None]]
"""Raises unless the caller may write to this tenant, and waits while the tenant is past its rate."""
_InFlight = tuple[str, str, asyncio.Future[Outcome]] | Exception | None


async def acknowledge(
    catalog: Catalog, what: Literal["rows", "updates"], batches: AsyncIterator[bytes], admit: Admit
) -> AsyncIterator[pb.Acknowledgement]:
    in_flight: asyncio.Queue[_InFlight] = asyncio.Queue(_MAX_IN_FLIGHT)

    async def read() -> None:
        try:
            async for batch in batches:
                await in_flight.put(await _submit(catalog, what, batch, admit))
        except Exception as error:
            await in_flight.put(error)
        else:
            await in_flight.put(None)

    reader = asyncio.create_task(read())
    try:
        while (item := await in_flight.get()) is not None:
            if isinstance(item, Exception):
                raise item
            name, producer, pending = item
            if isinstance(outcome := await pending, SketchdError):
                # Later batches of this producer are refused too, for the gap that this one leaves.
                raise outcome
            yield pb.Acknowledgement(
                name=name,
                producer=producer,
                sequence=outcome.sequence,
                version=outcome.version,
                accepted=outcome.accepted,
                warning=outcome.warning,
            )
    finally:
        reader.cancel()


async def _submit(catalog: Catalog, what: Literal["rows", "updates"], batch: bytes, admit: Admit) -> _InFlight:
    header = messages.parse(pb.BatchHeader, batch)
    address = Address.checked(header.tenant, header.name)
    await admit(address.tenant)
    ticket = await catalog.admission.wait_for_ticket(address.tenant, len(batch))
    body = Body(batch, PROTOBUF)
    if len(batch) >= MIN_SHARED_BYTES:
        body.data = buffer = ticket.buffer(len(batch))
        buffer[:] = batch
    write = Write(what, body, producer=header.producer, sequence=header.sequence)
    if batch.startswith(naming := pb.BatchHeader(tenant=header.tenant, name=header.name).SerializeToString()):
        write.content_from = len(naming)
    return header.name, header.producer, await catalog.submit(address, write, ticket)
