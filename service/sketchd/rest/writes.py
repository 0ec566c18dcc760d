"""Rows and updates in."""

import dataclasses
from typing import Any, Literal

from fastapi import APIRouter, Request, Response

from sketchd.codecs.values import JSON, NPY, NPZ, read_json, read_json_object
from sketchd.errors import InvalidInput
from sketchd.formats.registry import FILE_MEDIA_TYPES
from sketchd.model.addresses import Address
from sketchd.rest import documents as doc
from sketchd.rest.bodies import body_of, catalog_of, receive
from sketchd.rest.exchange import (
    SKETCH,
    Name,
    Tenant,
    conditions_of,
    json_response,
    matching_head,
    place_in_sequence,
    receipt_response,
    require_parameters,
)
from sketchd.rest.schemas import reading_parameters
from sketchd.workers.calls import Write

router = APIRouter(tags=["Writes"], responses=doc.ACCEPTED)

# They are read by one Redis script.
_MOST_LOOKED_UP = 1000
_LOOKUP_BYTES = 2**20
_SHOWN = "accepted", "version", "sequence", "mark"
_PARAMETERS = {"parameters": [doc.IDEMPOTENCY_KEY, *doc.PRODUCER, *reading_parameters()]}
_ROWS = doc.takes(
    doc.record("rows", rows=doc.ROWS, index=doc.INDICES, weights=doc.VECTOR, times=doc.VECTOR),
    {
        "dense": {"rows": [[1, 2, 3], [4, 5, 6]]},
        "weighted": {"rows": [[1, 2, 3], [4, 5, 6]], "weights": [2, 0.5]},
        "sparse": {"rows": [{"indices": [0, 2], "values": [1.5, 3]}]},
        "csr": {"rows": {"indptr": [0, 2], "indices": [0, 2], "data": [1.5, 3]}},
    },
    NPY,
    NPZ,
    *FILE_MEDIA_TYPES,
)
_UPDATES = doc.takes(
    doc.record("i", "j", "delta", i=doc.IDS, j=doc.IDS, delta={"anyOf": [doc.VECTOR, doc.NUMBER]}),
    {
        "updates": {"i": [0, 2], "j": [1, 1], "delta": [1, -0.5]},
        "one delta for all": {"i": [0, 2], "j": [1, 1], "delta": 1},
    },
    NPZ,
    *FILE_MEDIA_TYPES,
)


async def write(request: Request, address: Address, what: Literal["rows", "updates"]) -> Response:
    write_of = await conditions_of(request, address)
    body, ticket = await receive(request, address.tenant, shared=True)
    return receipt_response(await catalog_of(request).write(address, write_of(what, body), ticket))


@router.post(SKETCH + "/rows", openapi_extra=_ROWS | _PARAMETERS)
async def push_rows(request: Request, tenant: Tenant, name: Name) -> Response:
    """Add rows, all or none. Answers once they are durable."""
    return await write(request, Address.checked(tenant, name), "rows")


@router.post(SKETCH + "/updates", openapi_extra=_UPDATES | _PARAMETERS)
async def push_updates(request: Request, tenant: Tenant, name: Name) -> Response:
    """Add each delta to the cell (i, j), all or none; a string is a name. Answers once they are durable."""
    return await write(request, Address.checked(tenant, name), "updates")


@router.post(
    SKETCH + "/labels",
    openapi_extra=doc.takes(
        doc.record(rows=doc.NAMES, columns=doc.NAMES, rows_from=doc.COUNT, columns_from=doc.COUNT, roles=doc.NAMES),
        {"columns": {"columns": ["heat", "flow", "load"]}},
    )
    | {"parameters": doc.PRODUCER},
)
async def name_rows_and_columns(request: Request, tenant: Tenant, name: Name) -> Response:
    """Name indices, from 0 or from `rows_from` and `columns_from`. 409 if one has another name already."""
    address = Address.checked(tenant, name)
    await matching_head(request, address)
    async with body_of(request, tenant) as body:
        naming = Write("labels", body, **place_in_sequence(request))
        return receipt_response(await catalog_of(request).write_to_every_shard(address, naming))


@router.post(
    SKETCH + "/forget",
    openapi_extra=doc.takes(doc.record(rows=doc.IDS, columns=doc.IDS), {"a row": {"rows": [0]}})
    | {"parameters": [doc.IDEMPOTENCY_KEY]},
)
async def forget(request: Request, tenant: Tenant, name: Name) -> Response:
    """Remove rows and columns of a transformed sketch, with their names. `accepted` is how many of them it knew."""
    address = Address.checked(tenant, name)
    require_parameters(request)
    if place_in_sequence(request)["producer"] is not None:
        raise InvalidInput("cannot go with forget, which takes an Idempotency-Key", "Sketchd-Producer")
    await matching_head(request, address)
    async with body_of(request, tenant) as body:
        forgetting = Write("forget", dataclasses.replace(body, media_type=JSON), request.headers.get("idempotency-key"))
        return receipt_response(await catalog_of(request).forget(address, forgetting))


_ACCEPTANCE = doc.takes(
    doc.record(first_row=doc.COUNT), {"this incident": {"first_row": 1200}, "whichever is open": {}}
)


@router.post(
    SKETCH + "/accept",
    openapi_extra={
        "requestBody": _ACCEPTANCE["requestBody"] | {"required": False},
        "parameters": [doc.IDEMPOTENCY_KEY, *doc.PRODUCER],
    },
)
async def accept_incident(request: Request, tenant: Tenant, name: Name) -> Response:
    """Close the open incident, and take what it shows as the new normal. `accepted` is 1, or 0 if none was open.

    With `first_row`, only the incident that began at that row is accepted.
    """
    address = Address.checked(tenant, name)
    require_parameters(request)
    write_of = await conditions_of(request, address)
    catalog = catalog_of(request)
    async with body_of(request, tenant) as body:
        accepting = write_of("accept", dataclasses.replace(body, media_type=JSON))
        return receipt_response(await catalog.write(address, accepting, catalog.admission.ticket(tenant)))


@router.post(
    SKETCH + "/receipts",
    openapi_extra=doc.takes(
        doc.record(keys=doc.NAMES, producers=doc.NAMES), {"both": {"keys": ["a"], "producers": ["b"]}}
    ),
    responses={
        200: doc.gives(
            "Those that are known.",
            doc.record("keys", "producers", keys={"type": "object"}, producers={"type": "object"}),
            {"keys": {"a": {"accepted": 2, "version": 1}}, "producers": {"b": {"sequence": 7, "mark": "line 900"}}},
        )
    },
)
async def find_receipts(request: Request, tenant: Tenant, name: Name) -> Response:
    """Which of these idempotency keys have been used, and how far these producers have come. It changes nothing."""
    address = Address.checked(tenant, name)
    catalog = catalog_of(request)
    async with body_of(request, tenant) as body:
        asked = read_json_object(body.plain(catalog.limits.model_copy(update={"json_bytes": _LOOKUP_BYTES})))
    for field, names in asked.items():
        is_list = isinstance(names, list) and len(names) <= _MOST_LOOKED_UP
        if field not in ("keys", "producers") or not is_list or not all(isinstance(text, str) for text in names):
            raise InvalidInput(f"must be keys or producers, with up to {_MOST_LOOKED_UP} strings", field[:60])
    found = await catalog.receipts(
        address, [f"{field[:-1]}:{text}" for field, names in asked.items() for text in names]
    )
    answer: dict[str, Any] = {"keys": {}, "producers": {}}
    for receipt_name, receipt in found.items():
        kind, _, text = receipt_name.partition(":")
        if not (fields := read_json(receipt)).get("in_doubt"):
            answer[f"{kind}s"][text] = {field: fields[field] for field in _SHOWN if field in fields}
    return json_response(answer)
