"""Whole sketches in and out: export, import and merge."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from sketchd.codecs.bodies import Body
from sketchd.codecs.values import JSON, SNAPSHOT, read_json_object
from sketchd.errors import Conflict, InvalidInput
from sketchd.model.addresses import Address, checked_name
from sketchd.rest import documents as doc
from sketchd.rest.bodies import catalog_of, snapshot_of
from sketchd.rest.exchange import (
    SKETCH,
    Name,
    Tenant,
    answer_get,
    conditions_of,
    info_for,
    json_response,
    receipt_response,
    require_parameters,
    takes_max_age,
)
from sketchd.workers.calls import Question

router = APIRouter(tags=["Transfers"])
_BYTES: dict[str, Any] = {"content": {SNAPSHOT: doc.BINARY}}


@router.get(
    SKETCH + "/snapshot",
    responses={200: {"description": "For `from_bytes`.", **_BYTES}, **doc.NOT_MODIFIED},
    response_class=Response,
    dependencies=[Depends(takes_max_age)],
)
async def export_sketch(
    request: Request,
    tenant: Tenant,
    name: Name,
    receipts: Annotated[bool, Query(description="Add the receipts, so that an import knows what it has.")] = False,
) -> Response:
    """The sketch as the bytes of `to_bytes()`. With its receipts, `from_bytes` still opens it."""
    question = Question("snapshot", {"receipts": receipts}, media_type=SNAPSHOT)
    response = await answer_get(request, Address.checked(tenant, name), question)
    response.headers["Content-Disposition"] = f'attachment; filename="{name}.sketch"'
    return response


@router.put(
    SKETCH + "/snapshot",
    openapi_extra={"requestBody": {"required": True, **_BYTES}, "parameters": [doc.IDEMPOTENCY_KEY, *doc.PRODUCER]},
    responses={
        200: doc.gives("Replaced.", doc.INFO, doc.INFO_EXAMPLE),
        201: doc.gives("Created.", doc.INFO, doc.INFO_EXAMPLE),
    },
)
async def import_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """Make a sketch from a snapshot, or replace one of the same spec. Its receipts become those of the snapshot.

    With `If-None-Match: *` it never replaces, and with `If-Match` it only replaces that version.
    """
    address = Address.checked(tenant, name)
    catalog = catalog_of(request)
    require_parameters(request)
    write_of = await conditions_of(request, address)
    async with snapshot_of(request, address) as (body, staged):
        body.media_type = SNAPSHOT
        write = write_of("replace", body, staged=staged)
        if "if-match" not in request.headers:
            with catalog.admission.ticket(tenant, len(body.data)):
                head, created = await catalog.create(address, body, write)
            if created:
                return json_response(info_for(request, name, head), 201)
        if request.headers.get("if-none-match") == "*":
            raise Conflict(f"{name} exists; replace it, merge into it, or use another name", "name")
        done = await catalog.write(address, write, catalog.admission.ticket(tenant, len(body.data)))
    return receipt_response(done, info_for(request, name, await catalog.head(address)))


@router.post(
    SKETCH + "/merge",
    openapi_extra=doc.takes(doc.record("source", source=doc.TEXT), {"another sketch": {"source": "edge-1"}}, SNAPSHOT)
    | {"parameters": [doc.IDEMPOTENCY_KEY, *doc.PRODUCER]},
    responses=doc.ACCEPTED,
)
async def merge_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """Add another of this tenant's sketches, or a snapshot, to this one. The source and its receipts stay behind."""
    address = Address.checked(tenant, name)
    catalog = catalog_of(request)
    require_parameters(request)
    write_of = await conditions_of(request, address)
    async with snapshot_of(request, address) as (body, staged):
        if body.media_type == JSON and body.data[:1] != b"\x89" and not staged:
            write = write_of("merge", body, source=Address(tenant, _source_name(body, request)))
        else:
            body.media_type = SNAPSHOT
            write = write_of("merge", body, staged=staged)
        return receipt_response(await catalog.write(address, write, catalog.admission.ticket(tenant, len(body.data))))


def _source_name(body: Body, request: Request) -> str:
    small = catalog_of(request).limits.model_copy(update={"json_bytes": 4096})
    fields = read_json_object(body.plain(small))
    if fields.keys() != {"source"}:
        raise InvalidInput('must be {"source": "the name of another sketch"}', "body")
    return checked_name(fields["source"], "source")
