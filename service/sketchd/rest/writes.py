"""Rows and updates in."""

from typing import Literal

from fastapi import APIRouter, Request, Response

from sketchd.addresses import Address
from sketchd.formats.uploads import FILE_MEDIA_TYPES
from sketchd.formats.values import NPY, NPZ
from sketchd.rest import documents as doc
from sketchd.rest.exchange import SKETCH, Name, Tenant, body_of, catalog_of, receipt_response, receive
from sketchd.workers.calls import Write

router = APIRouter(tags=["Writes"], responses=doc.ACCEPTED)

_ROWS = doc.takes(
    doc.record("rows", rows=doc.ROWS, index=doc.INDICES, weights=doc.VECTOR),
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
    doc.record("i", "j", "delta", i=doc.IDS, j=doc.IDS, delta=doc.VECTOR),
    {"updates": {"i": [0, 2], "j": [1, 1], "delta": [1, -0.5]}, "names": {"i": ["ann"], "j": ["tea"], "delta": [4]}},
    NPZ,
    *FILE_MEDIA_TYPES,
)


async def write(request: Request, address: Address, what: Literal["rows", "updates"]) -> Response:
    body, ticket = await receive(request, address.tenant, shared=True)
    write = Write(what, body, request.headers.get("idempotency-key"))
    return receipt_response(await catalog_of(request).write(address, write, ticket))


@router.post(SKETCH + "/rows", openapi_extra=_ROWS | {"parameters": [doc.IDEMPOTENCY_KEY]})
async def push_rows(request: Request, tenant: Tenant, name: Name) -> Response:
    """Add rows, all or none. Answers once they are durable."""
    return await write(request, Address.checked(tenant, name), "rows")


@router.post(SKETCH + "/updates", openapi_extra=_UPDATES | {"parameters": [doc.IDEMPOTENCY_KEY]})
async def push_updates(request: Request, tenant: Tenant, name: Name) -> Response:
    """Add each delta to the cell (i, j), all or none. Answers once they are durable."""
    return await write(request, Address.checked(tenant, name), "updates")


@router.post(
    SKETCH + "/labels",
    openapi_extra=doc.takes(
        doc.record(rows=doc.NAMES, columns=doc.NAMES, rows_from=doc.COUNT, columns_from=doc.COUNT),
        {"columns": {"columns": ["heat", "flow", "load"]}},
    ),
)
async def name_rows_and_columns(request: Request, tenant: Tenant, name: Name) -> Response:
    """Name indices, from 0 or from `rows_from` and `columns_from`. 409 if one has another name already."""
    async with body_of(request, tenant) as body:
        return receipt_response(await catalog_of(request).name_axes(Address.checked(tenant, name), body))
