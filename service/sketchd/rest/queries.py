"""Answers out. A read key may use every route here, and any kind's query can be asked through the last."""

import re
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from sketch_core import Alarms, Estimate, Factors, Incidents, Ranking, Rankings, Regression, Scores
from sketchd.codecs.values import NPZ, read_transform
from sketchd.model.addresses import Address
from sketchd.rest import documents as doc
from sketchd.rest.bodies import catalog_of
from sketchd.rest.documents import COUNT, FLAG, INDICES, MATRIX, NUMBER, VECTOR, optional
from sketchd.rest.exchange import (
    SKETCH,
    Name,
    Tenant,
    answer_get,
    answer_post,
    answer_type,
    require_parameters,
    takes_max_age,
)
from sketchd.rest.schemas import fields_of
from sketchd.workers.calls import Question

router = APIRouter(tags=["Queries"], dependencies=[Depends(takes_max_age)])
TransformText = Annotated[str | None, Query(description="A transform's name or JSON object; the spec's by default.")]

Rank = Annotated[int | None, Query(ge=1, lt=2**31, description="How many factors to use; 20 by default.")]
Length = Annotated[int | None, Query(ge=1, lt=2**31, description="How many to give; 10 by default.")]
Id = Annotated[str, Query(description="A name; or in a sketch with a shape, an index.", examples=["0"])]
Lines = Annotated[
    list[str] | None, Query(description="Only these, by name or index. Repeat it for several; leave it empty for none.")
]


async def _get(request: Request, address: Address, query: str, **parameters: Any) -> Response:
    require_parameters(request, *parameters, "max_age")
    return await answer_get(request, address, Question(query, parameters, media_type=answer_type(request)))


@router.get(
    SKETCH + "/sketch",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"sketch": [[4.1, 5.4, 6.7]], "error_bound": 0.6},
        sketch=MATRIX,
        error_bound=optional(NUMBER),
        column_names=doc.NAMES,
    ),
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
        column_names=doc.NAMES,
    ),
)
async def get_covariance(
    request: Request,
    tenant: Tenant,
    name: Name,
    columns: Annotated[list[str] | None, Query(description="Indices or names, as in `0,2,5`; all by default.")] = None,
) -> Response:
    """A block of the best estimate of AᵀA. The bound holds for each entry too."""
    chosen = None if columns is None else [_index_or_name(text) for part in columns for text in part.split(",")]
    return await _get(request, Address.checked(tenant, name), "covariance", columns=chosen)


def _index_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]{1,40}", text.strip()) else text


@router.get(
    SKETCH + "/factors",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"singular_values": [9.51], "right": [[0.43, 0.57, 0.7]], "left": None, "error_bound": 0},
        **fields_of(Factors),
    ),
)
async def get_factors(
    request: Request,
    tenant: Tenant,
    name: Name,
    k: Annotated[int | None, Query(ge=1, lt=2**31, description="How many; up to 10 by default.")] = None,
    f: TransformText = None,
    rows: Lines = None,
    columns: Lines = None,
    top: Annotated[int | None, Query(ge=1, lt=2**31, description="Only so many largest lines of each factor.")] = None,
) -> Response:
    """The rank-k factors, with how wrong they can be."""
    part = {"rows": _filled(rows), "columns": _filled(columns), "top": top}
    return await _get(request, Address.checked(tenant, name), "factors", k=k, f=read_transform(f), **part)


def _filled(ids: list[str] | None) -> list[str] | None:
    return None if ids is None else [text for text in ids if text]


_RANKING = doc.NOT_MODIFIED | doc.answers(
    {"ids": ["cake", "beer"], "scores": [0.9, 0.2]},
    **fields_of(Ranking),
)


@router.get(SKETCH + "/recommend", responses=_RANKING)
async def get_recommend(
    request: Request,
    tenant: Tenant,
    name: Name,
    id: Annotated[str | None, Query(description="A row, unless there is a `history`.", examples=["0"])] = None,
    n: Length = None,
    k: Annotated[int | None, Query(ge=1, lt=2**31, description="Score by so many factors instead.")] = None,
    f: TransformText = None,
    history: Annotated[list[str] | None, Query(description="A visitor's columns. Empty for the most popular.")] = None,
    among: Lines = None,
    exclude: Annotated[list[str] | None, Query(description="Never these. Repeat it for several.")] = None,
) -> Response:
    """The columns that best go together with those of a row or a visitor, less those that they have."""
    lists = {"history": _filled(history), "among": _filled(among), "exclude": _filled(exclude)}
    address = Address.checked(tenant, name)
    return await _get(request, address, "recommend", id=id, n=n, k=k, f=read_transform(f), **lists)


@router.get(SKETCH + "/similar", responses=_RANKING)
async def get_similar(
    request: Request,
    tenant: Tenant,
    name: Name,
    id: Id,
    n: Length = None,
    k: Rank = None,
    axis: Literal["rows", "columns"] = "columns",
    f: TransformText = None,
) -> Response:
    """The nearest other columns, or rows, by the cosine of their factors times the singular values."""
    address = Address.checked(tenant, name)
    return await _get(request, address, "similar", id=id, n=n, k=k, axis=axis, f=read_transform(f))


@router.get(
    SKETCH + "/norms",
    responses=doc.NOT_MODIFIED
    | doc.answers({"value": [0.69, 0, 0.41], "stderr": [0, 0, 0], "exact": True}, **fields_of(Estimate)),
)
async def get_norms(
    request: Request, tenant: Tenant, name: Name, axis: Literal["rows", "columns"] = "rows", f: TransformText = None
) -> Response:
    """The 2-norm of each row or column of f(A), with its standard error."""
    return await _get(request, Address.checked(tenant, name), "norms", axis=axis, f=read_transform(f))


@router.get(
    SKETCH + "/labels",
    responses=doc.NOT_MODIFIED | doc.answers({"rows": [], "columns": ["heat"]}, rows=doc.NAMES, columns=doc.NAMES),
)
async def get_labels(request: Request, tenant: Tenant, name: Name) -> Response:
    """The names of the rows and columns, by index."""
    return await _get(request, Address.checked(tenant, name), "labels")


@router.get(
    SKETCH + "/alarms",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"row": [1207], "time": [1.8e9], "distance": [9.1], "threshold": [3.4], "columns": [[2, 0, 1]], "total": 1},
        **fields_of(Alarms),
    ),
)
async def get_alarms(
    request: Request,
    tenant: Tenant,
    name: Name,
    after: Annotated[int, Query(ge=-1, lt=2**62, description="Only rows with a higher number.")] = -1,
) -> Response:
    """The latest rows that the monitor has flagged, each with the three columns most to blame."""
    return await _get(request, Address.checked(tenant, name), "alarms", after=after)


@router.get(
    SKETCH + "/incidents",
    responses=doc.NOT_MODIFIED
    | doc.answers(
        {"first_row": [1200], "last_row": [1207], "peak": [9.1], "is_open": [True], "columns": [[2, 0, 1]], "total": 1},
        **fields_of(Incidents) | {"is_open": doc.list_of(FLAG)},
    ),
)
async def get_incidents(
    request: Request,
    tenant: Tenant,
    name: Name,
    after: Annotated[int, Query(ge=-1, lt=2**62, description="Only those that reach past this row.")] = -1,
) -> Response:
    """The latest faults that the monitor has found, each with the columns most to blame, and its latest scores."""
    return await _get(request, Address.checked(tenant, name), "incidents", after=after)


@router.get(
    SKETCH + "/history",
    responses=doc.answers(
        {"points": [{"time": 1.8e9, "rows": 2, "singular_values": [9.5, 0.8], "drift": 0}]},
        points=doc.list_of(
            doc.record(
                "time",
                "version",
                time=NUMBER,
                version=COUNT,
                rows=COUNT,
                updates=COUNT,
                alarms=COUNT,
                incidents=COUNT,
                open_incidents=COUNT,
                alarm_rate=NUMBER,
                singular_values=VECTOR,
                drift=NUMBER,
            )
        ),
    ),
)
async def get_history(request: Request, tenant: Tenant, name: Name) -> Response:
    """The sketch's recent past, for plots."""
    require_parameters(request, "max_age")
    question = Question("history", media_type=answer_type(request))
    answer = await catalog_of(request).query(Address.checked(tenant, name), question)
    return Response(answer.content, media_type=question.media_type)


def _add_posted_query(
    query: str, description: str, fields: dict[str, Any], examples: dict[str, Any], answer: Any, given: dict[str, Any]
) -> None:
    async def route(request: Request, tenant: Tenant, name: Name) -> Response:
        return await answer_post(request, Address.checked(tenant, name), query)

    body = doc.takes(doc.record(**fields), examples, NPZ)
    router.post(
        f"{SKETCH}/{query}",
        name=query,
        description=description,
        openapi_extra=body,
        responses=doc.answers(answer, **given),
    )(route)


_ESTIMATE = {"value": [[0.69], [0], [0.41]], "stderr": [[0], [0], [0]], "exact": True, "relative_error": 0}
_add_posted_query(
    "product",
    "f(A)B, with the standard error of each entry. From a sample it has the least error, unless `unbiased`.",
    {"b": MATRIX, "f": doc.TRANSFORM, "unbiased": FLAG, "rows": doc.IDS, "columns": doc.IDS},
    {"row sums": {"b": [[1], [1], [1]], "f": "log1p"}},
    _ESTIMATE,
    fields_of(Estimate),
)
_add_posted_query(
    "left_product",
    "C·f(A), with the standard error of each entry.",
    {"c": MATRIX, "f": doc.TRANSFORM, "unbiased": FLAG, "rows": doc.IDS, "columns": doc.IDS},
    {"column sums": {"c": [[1, 1, 1]]}},
    {"value": [[0, 1.1, 0]], "stderr": [[0, 0, 0]], "exact": True},
    fields_of(Estimate),
)
_add_posted_query(
    "project",
    "The coordinates of rows on the top k factors.",
    {"rows": doc.ROWS, "k": COUNT, "whiten": FLAG},
    {"a row": {"rows": [[1, 2, 3]], "k": 2}},
    {"value": [[3.67, 0.71]]},
    {"value": MATRIX},
)
_add_posted_query(
    "reconstruct",
    "Rows from their coordinates.",
    {"coordinates": MATRIX, "whiten": FLAG},
    {"a row": {"coordinates": [[3.67, 0.71]]}},
    {"value": [[1, 2, 3]]},
    {"value": MATRIX, "column_names": doc.NAMES},
)
_add_posted_query(
    "scores",
    "How unusual rows are: a distance and each column's part in it; the residual and leverage against k factors.",
    {"rows": doc.ROWS, "k": COUNT},
    {"a row": {"rows": [[1, 2, 3]], "k": 1}},
    {"residual": [0.71], "leverage": [0.15], "distance": [1.2], "contributions": [[0.5, 0.44, 0.5]]},
    fields_of(Scores),
)
_add_posted_query(
    "solve",
    "Ridge regression: of the column `target` on the others (covariance), or of `b` on f(A) (transformed).",
    {"target": {"anyOf": [COUNT, doc.TEXT]}, "b": VECTOR, "f": doc.TRANSFORM, "ridge": NUMBER, "sketch_size": COUNT},
    {"covariance": {"target": 2, "ridge": 0.1}, "transformed": {"b": [1, 0, 2], "ridge": 0.1}},
    {"coefficients": [-0.6, 1.7, 0], "intercept": 0, "error_bound": 1e-11},
    fields_of(Regression),
)
_LISTING = {"n": COUNT, "k": COUNT, "f": doc.TRANSFORM, "among": doc.IDS, "exclude": doc.IDS}
_add_posted_query(
    "recommend",
    "As the GET, for long lists. `history` may map ids to amounts, or be a list with `amounts` beside it.",
    {"id": doc.ID, "history": {"anyOf": [doc.IDS, doc.mapping_of(NUMBER)]}, "amounts": VECTOR} | _LISTING,
    {"a visitor": {"history": {"0": 2, "1": -1}, "n": 3}},
    {"ids": ["cake", "beer"], "scores": [0.9, 0.2], "personal": 2},
    fields_of(Ranking),
)
_add_posted_query(
    "recommend_many",
    "A list for each of the rows `ids`, or for all. To page through all, give a `limit` and each answer's `cursor`.",
    {"ids": doc.IDS, "limit": COUNT, "cursor": doc.TEXT} | _LISTING,
    {"a page": {"n": 3, "limit": 1000}},
    {"rows": ["ann"], "ids": [["cake", "beer"]], "scores": [[0.9, 0.2]], "personal": [2], "cursor": None},
    fields_of(Rankings),
)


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
