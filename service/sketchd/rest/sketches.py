"""Creating, listing, describing and deleting sketches."""

import dataclasses

from fastapi import APIRouter, Request, Response

from sketchd.codecs.values import JSON, SNAPSHOT
from sketchd.model.addresses import Address, checked_name
from sketchd.rest import documents as doc
from sketchd.rest.bodies import body_of, catalog_of
from sketchd.rest.exchange import (
    SKETCH,
    TENANT,
    Name,
    Tenant,
    expected_identities,
    info_for,
    json_response,
    matching_head,
    not_modified,
    place_in_sequence,
    receipt_response,
    validators,
)
from sketchd.rest.schemas import reading_parameters
from sketchd.workers.calls import Write

router = APIRouter(tags=["Sketches"])
_INSPECTED = doc.record(
    rows=doc.COUNT,
    dim=doc.COUNT,
    column_names=doc.optional(doc.NAMES),
    updates=doc.COUNT,
    shape=doc.INDICES,
    columns=doc.list_of(doc.record(name=doc.TEXT, first=doc.COUNT, last=doc.COUNT, holds=doc.TEXT, sample=doc.NAMES)),
    warning=doc.TEXT,
)


@router.put(
    SKETCH,
    responses={
        200: doc.gives("The same spec was there already.", doc.INFO, doc.INFO_EXAMPLE),
        201: doc.gives("Created.", doc.INFO, doc.INFO_EXAMPLE),
    },
)
async def create_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """Make a sketch from a spec. 409 if the name has another spec."""
    address = Address.checked(tenant, name)
    await matching_head(request, address)
    async with body_of(request, tenant) as body:
        head, created = await catalog_of(request).create(address, dataclasses.replace(body, media_type=JSON))
    return json_response(info_for(request, name, head), 201 if created else 200)


@router.get(SKETCH, responses={200: doc.gives("The sketch.", doc.INFO, doc.INFO_EXAMPLE), **doc.NOT_MODIFIED})
async def describe_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """The spec, the version, how much has gone in, and the bytes held."""
    head = await catalog_of(request).head(Address.checked(tenant, name))
    headers = validators(head)
    return not_modified(request, headers) or json_response(info_for(request, name, head), headers=headers)


@router.patch(
    SKETCH,
    openapi_extra=doc.takes(
        doc.record("memory", memory={"anyOf": [doc.COUNT, doc.TEXT]}), {"transformed": {"memory": "128MiB"}}
    )
    | {"parameters": doc.PRODUCER},
    responses={200: doc.gives("The sketch, with its new budget.", doc.INFO, doc.INFO_EXAMPLE)},
)
async def raise_memory(request: Request, tenant: Tenant, name: Name) -> Response:
    """Raise a transformed sketch's budget. It loses no more cells until that is full; lost ones do not come back."""
    address = Address.checked(tenant, name)
    await matching_head(request, address)
    async with body_of(request, tenant) as body:
        write = Write("memory", dataclasses.replace(body, media_type=JSON), **place_in_sequence(request))
        done = await catalog_of(request).write_to_every_shard(address, write)
    return receipt_response(done, info_for(request, name, await catalog_of(request).head(address)))


@router.delete(SKETCH, status_code=204)
async def delete_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """Delete the sketch and all that is stored for it; with `If-Match`, only that version."""
    address = Address.checked(tenant, name)
    head = await matching_head(request, address)
    await catalog_of(request).delete(address, head if expected_identities(request) else None)
    return Response(status_code=204)


@router.get(
    TENANT + "/sketches",
    responses={
        200: doc.gives("By name.", doc.record(sketches=doc.list_of(doc.INFO)), {"sketches": [doc.INFO_EXAMPLE]})
    },
)
async def list_sketches(request: Request, tenant: Tenant) -> Response:
    """All of a tenant's sketches."""
    heads = await catalog_of(request).list(checked_name(tenant, "tenant"))
    return json_response({"sketches": [info_for(request, name, head) for name, head in heads.items()]})


@router.post(
    TENANT + "/inspect",
    openapi_extra={
        "requestBody": {"required": True, "content": {SNAPSHOT: doc.BINARY}},
        "parameters": [*reading_parameters(), {"name": "preview", "in": "query", "schema": doc.FLAG}],
    },
    responses={200: doc.gives("Its shape.", _INSPECTED, {"rows": 2, "dim": 3})},
)
async def inspect_file(request: Request, tenant: Tenant) -> Response:
    """The shape and column names of a file, for sizing a sketch. It takes the options of `rows`, and stores nothing."""
    async with body_of(request, checked_name(tenant, "tenant")) as body:
        return json_response(await catalog_of(request).call_owner(Address(tenant, ""), "inspect", body))
