"""Learned sketches: training them in the background, and using them."""

from typing import Any

from fastapi import APIRouter, Request, Response

from sketchd.codecs.values import NPY, NPZ, SNAPSHOT
from sketchd.model.addresses import Address, checked_name
from sketchd.operators.service import Operators
from sketchd.rest import documents as doc
from sketchd.rest.bodies import body_of
from sketchd.rest.departures import while_wanted
from sketchd.rest.documents import COUNT, FLAG, MATRIX, NUMBER, TEXT, VECTOR
from sketchd.rest.exchange import TENANT, Name, Tenant, answer_type, json_response, require_parameters
from sketchd.workers.calls import Question

router = APIRouter(tags=["Operators"])
uses = APIRouter(tags=["Operators"])
"""The routes that change nothing, although they are posted."""
OPERATOR = TENANT + "/operators/{name}"
_INFO = doc.record("name", "status", "progress", name=TEXT, status=TEXT, progress=NUMBER, report={"type": "object"})
_EXAMPLE = {"name": "frames", "status": "running", "progress": 0.4}
_A = [[1, 0], [2, 0], [0, 1], [1, 3]]


def _operators(request: Request) -> Operators:
    return request.app.state.operators


@router.put(
    OPERATOR,
    status_code=202,
    openapi_extra=doc.takes(
        doc.record("train", "size", "k", train=doc.list_of(MATRIX), size=COUNT, k=COUNT, method=TEXT, seed=COUNT),
        {"training": {"train": [_A], "size": 2, "k": 1}},
        NPZ,
        NPY,
        SNAPSHOT,
    ),
    responses={202: doc.gives("Stored; poll it.", _INFO, _EXAMPLE), 200: doc.gives("Sent before.", _INFO, _EXAMPLE)},
)
async def train_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """Start training on these matrices, or store the bytes of a trained operator. An npy body takes `?size=&k=`."""
    require_parameters(request, "size", "k", "method", "seed")
    async with body_of(request, tenant) as body:
        info, created = await _operators(request).create(Address.checked(tenant, name), body)
    return json_response(info, 202 if created else 200)


@router.get(OPERATOR, responses={200: doc.gives("queued, running, ready or failed.", _INFO, _EXAMPLE)})
async def describe_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """The status and progress of training; then the learned and the random error, or why it failed."""
    return json_response(await _operators(request).info(Address.checked(tenant, name)))


@router.delete(OPERATOR, status_code=204)
async def delete_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """Also stops its training. Sketches made with it keep their own copy."""
    await _operators(request).delete(Address.checked(tenant, name))
    return Response(status_code=204)


@router.get(
    TENANT + "/operators",
    responses={200: doc.gives("By name.", doc.record(operators=doc.list_of(_INFO)), {"operators": [_EXAMPLE]})},
)
async def list_operators(request: Request, tenant: Tenant) -> Response:
    """All of a tenant's operators."""
    return json_response({"operators": await _operators(request).list(checked_name(tenant, "tenant"))})


@router.get(OPERATOR + "/snapshot", response_class=Response, responses={200: {"content": {SNAPSHOT: doc.BINARY}}})
async def export_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """For `LearnedSketch.from_bytes`."""
    return Response(await _operators(request).export(Address.checked(tenant, name)), media_type=SNAPSHOT)


async def _use(request: Request, address: Address, method: str) -> Response:
    require_parameters(request)
    async with body_of(request, address.tenant) as body:
        question = Question(method, body=body, media_type=answer_type(request))
        content = await while_wanted(request, _operators(request).use(address, question))
    return Response(content, media_type=question.media_type)


def _using(example: dict[str, Any], answer: dict[str, Any], **fields: Any) -> dict[str, Any]:
    takes = doc.takes(doc.record("a", a=MATRIX, **fields), {"a matrix": {"a": _A, **example}}, NPZ)
    return {"openapi_extra": takes, "responses": doc.answers(answer)}


@uses.post(OPERATOR + "/factors", **_using({"k": 1}, {"singular_values": [3.4]}, k=COUNT, guard=TEXT))
async def factor_with_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """Rank-k factors of the matrix `a`."""
    return await _use(request, Address.checked(tenant, name), "factor")


@uses.post(
    OPERATOR + "/solve",
    **_using(
        {"b": [1, 2, 1, 4]},
        {"x": [1, 1], "converged": True},
        b=VECTOR,
        constraint=TEXT,
        radius=NUMBER,
        solver=TEXT,
        guard=FLAG,
    ),
)
async def solve_with_operator(request: Request, tenant: Tenant, name: Name) -> Response:
    """argmin ‖a·x − b‖, optionally within an `l1` or `nuclear` ball of this `radius`."""
    return await _use(request, Address.checked(tenant, name), "solve")
