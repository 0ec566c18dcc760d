"""Answers out."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response

from sketch_core.errors import quoted
from sketchd.addresses import Address
from sketchd.errors import InvalidInput
from sketchd.formats.values import NPZ, read_transform
from sketchd.rest import documents as doc
from sketchd.rest.documents import FLAG, INDICES, MATRIX, NUMBER, VECTOR, optional
from sketchd.rest.exchange import SKETCH, Name, Tenant, answer_get, answer_post, answer_type, require_parameters
from sketchd.workers.calls import Question

router = APIRouter(tags=["Queries"])


async def _get(request: Request, address: Address, query: str, **parameters: Any) -> Response:
    require_parameters(request, *parameters)
    return await answer_get(request, address, Question(query, parameters, media_type=answer_type(request)))


@router.get(
    SKETCH + "/sketch",
    responses=doc.NOT_MODIFIED
    | doc.answers({"sketch": [[4.1, 5.4, 6.7]], "error_bound": 0.6}, sketch=MATRIX, error_bound=optional(NUMBER)),
)
async def get_sketch(request: Request, tenant: Tenant, name: Name) -> Response:
    """B, and a bound on ‖AᵀA − BᵀB‖₂."""
    return await _get(request, Address.checked(tenant, name), "sketch")


@router.get(
    SKETCH + "/covariance",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"covariance": [[17, 27], [27, 45]], "columns": [0, 2], "error_bound": 0},
        covariance=MATRIX,
        columns=INDICES,
        error_bound=optional(NUMBER),
    ),
)
async def get_covariance(
    request: Request,
    tenant: Tenant,
    name: Name,
    columns: Annotated[list[str] | None, Query(description="Indices, as in `0,2,5`; all by default.")] = None,
) -> Response:
    """A block of BᵀB. The bound holds for each entry too."""
    chosen = None if columns is None else [_index(text) for part in columns for text in part.split(",")]
    return await _get(request, Address.checked(tenant, name), "covariance", columns=chosen)


def _index(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise InvalidInput(f"must be indices separated by commas, not {quoted(text)}", "columns") from None


@router.get(
    SKETCH + "/factors",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"singular_values": [9.51], "right": [[0.43, 0.57, 0.7]], "left": None, "error_bound": 0},
        singular_values=VECTOR,
        right=MATRIX,
        left=optional(MATRIX),
        error_bound=optional(NUMBER),
        residual=optional(NUMBER),
        exact=optional(FLAG),
    ),
)
async def get_factors(
    request: Request,
    tenant: Tenant,
    name: Name,
    k: Annotated[int | None, Query(ge=1, lt=2**31, description="How many; up to 10 by default.")] = None,
    f: Annotated[str | None, Query(description="A transform's name or JSON object; the spec's by default.")] = None,
) -> Response:
    """The rank-k factors, with how wrong they can be."""
    return await _get(request, Address.checked(tenant, name), "factors", k=k, f=read_transform(f))


@router.post(
    SKETCH + "/product",
    openapi_extra=doc.takes(
        doc.record(b=MATRIX, f=doc.TRANSFORM), {"row sums": {"b": [[1], [1], [1]], "f": "log1p"}}, NPZ
    ),
    responses=doc.answers({"value": [[0.69], [0], [0.41]], "stderr": [[0], [0], [0]], "exact": True}, exact=FLAG),
)
async def product(request: Request, tenant: Tenant, name: Name) -> Response:
    """f(A)B, with the standard error of each entry."""
    return await answer_post(request, Address.checked(tenant, name), "product")


@router.post(
    SKETCH + "/queries/{query}",
    openapi_extra=doc.takes({"type": "object"}, {"factors": {"k": 1}}, NPZ),
    responses=doc.answers({"singular_values": [9.51]}),
)
async def named_query(
    request: Request, tenant: Tenant, name: Name, query: Annotated[str, Path(examples=["factors"])]
) -> Response:
    """Any query by its name, with its parameters in the body."""
    return await answer_post(request, Address.checked(tenant, name), query)
