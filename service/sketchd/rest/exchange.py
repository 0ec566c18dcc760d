"""What the routes share: ETags, preconditions, and asking a query."""

import math
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from sketch_core.errors import quoted
from sketchd.catalog import describe
from sketchd.codecs.values import JSON, NPZ, SNAPSHOT, max_age_in, write_json
from sketchd.errors import InvalidInput, NotFound, PreconditionFailed
from sketchd.model.addresses import NAME_PATTERN, Address
from sketchd.rest.bodies import body_of, catalog_of
from sketchd.rest.departures import while_wanted
from sketchd.store.heads import Head
from sketchd.workers.calls import Acknowledgement, Question, Write

TENANT = "/v1/tenants/{tenant}"
SKETCH = TENANT + "/sketches/{name}"
# The pattern is for the OpenAPI document; `Address.checked` enforces it with a better message.
_NAMED: dict[str, Any] = {"json_schema_extra": {"pattern": f"^{NAME_PATTERN}$"}}
Tenant = Annotated[str, Path(examples=["demo"], **_NAMED)]
Name = Annotated[str, Path(examples=["telemetry"], **_NAMED)]
_VARIANTS = {JSON: "", NPZ: "-npz", SNAPSHOT: "-snapshot"}


async def takes_max_age(
    max_age: Annotated[
        float, Query(ge=0, description="The answer may lack the writes of the last so many seconds.")
    ] = 0,
) -> None:
    """Puts the parameter in the OpenAPI document."""


def json_response(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(write_json(value), status, headers, JSON)


def receipt_response(receipt: Acknowledgement, info: dict[str, Any] | None = None) -> Response:
    """`info` is for a route that answers as ``GET S`` does."""
    headers = {"Idempotency-Replayed": "true"} if receipt.repeat else None
    warning = {"warning": receipt.warning} if receipt.warning else {}
    return json_response(
        (info or {"accepted": receipt.accepted, "version": receipt.version}) | warning, headers=headers
    )


def require_parameters(request: Request, *known: str) -> None:
    """A misspelt parameter would otherwise give a silently different answer."""
    for name in request.query_params if request.scope["query_string"] else ():
        if name not in known:
            raise InvalidInput(f"is not a parameter of this route, which takes {', '.join(known) or 'none'}", name[:60])


def answer_type(request: Request) -> str:
    return NPZ if NPZ in request.headers.get("accept", "") else JSON


def validators(head: Head, media_type: str = JSON) -> dict[str, str]:
    etag = f'"{head.identity}{_VARIANTS[media_type]}"'
    return {"ETag": etag, "Cache-Control": "private, no-cache", "Vary": "Accept"} | _clock_age(head)


def _clock_age(head: Head) -> dict[str, str]:
    """In a header, since it grows while the body stays the same and is cached."""
    clock = head.summary.get("clock")
    return {} if clock is None else {"Sketchd-Clock-Age": f"{time.time() - clock:.3f}"}


def not_modified(request: Request, headers: dict[str, str]) -> Response | None:
    held = [tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")]
    return Response(status_code=304, headers=headers) if headers["ETag"] in held or "*" in held else None


def expected_identities(request: Request) -> list[str] | None:
    """Those that `If-Match` names, in the ETag of any answer. A proxy that compresses may have made them weak."""
    tags = [tag.strip().removeprefix("W/").strip('"') for tag in request.headers.get("if-match", "*").split(",")]
    return None if "*" in tags else [tag.removesuffix("-npz").removesuffix("-snapshot") for tag in tags]


async def matching_head(request: Request, address: Address, *, any_version: bool = False) -> Head | None:
    """The head, if the request has an `If-Match`, which it must then meet."""
    if "if-match" not in request.headers:
        return None
    try:
        head = await catalog_of(request).head(address)
    except NotFound as error:
        raise PreconditionFailed(error.cause, "If-Match") from None
    expected = expected_identities(request)
    # A write to one shard is checked where it is applied, at the same moment and after its receipt.
    if expected is not None and head.identity not in expected and not (any_version and head.shards == 1):
        raise PreconditionFailed("the sketch has changed since that ETag; nothing was done", "If-Match")
    return head


def info_for(request: Request, name: str, head: Head) -> dict[str, Any]:
    """The first release's client, known by httpx's own User-Agent, fails on a spec with neither `shape` nor `dim`."""
    info = describe(name, head)
    is_first_client = request.headers.get("user-agent", "").startswith("python-httpx/")
    if is_first_client and head.spec and not {"shape", "dim"} & head.spec.keys():
        info["spec"] = head.spec | {"dim": None}
    return info


async def conditions_of(request: Request, address: Address) -> Callable[..., Write]:
    """Makes a `Write` with the request's key, producer and precondition."""
    head = await matching_head(request, address, any_version=True)
    if_match = expected_identities(request) if head and head.shards == 1 else None
    return partial(Write, key=request.headers.get("idempotency-key"), if_match=if_match, **place_in_sequence(request))


def place_in_sequence(request: Request) -> dict[str, Any]:
    producer, sequence, mark = (request.headers.get(f"sketchd-{name}") for name in ("producer", "sequence", "mark"))
    if (producer is None) != (sequence is None) or not re.fullmatch(
        r"[0-9]{1,19}", "0" if sequence is None else sequence
    ):
        raise InvalidInput("must be a whole number, and come with Sketchd-Producer", "Sketchd-Sequence")
    return {"producer": producer, "sequence": int(sequence or 0), "mark": mark}


async def answer_get(request: Request, address: Address, question: Question) -> Response:
    catalog = catalog_of(request)
    if "if-none-match" in request.headers and (
        unchanged := not_modified(request, validators(await catalog.head(address), question.media_type))
    ):
        return unchanged
    question.max_age = _max_age(request)
    answer = await while_wanted(request, catalog.query(address, question))
    headers = validators(answer.head, question.media_type)
    if answer.download:
        headers["Content-Length"] = str(answer.download.size)
        return StreamingResponse(catalog.pieces(address, answer), 200, headers, question.media_type)
    return not_modified(request, headers) or Response(answer.content, 200, headers, question.media_type)


async def answer_post(request: Request, address: Address, query: str) -> Response:
    require_parameters(request, "max_age")
    async with body_of(request, address.tenant) as body:
        body.options = {}
        max_age = _max_age(request) or max_age_in(bytes(body.data))
        question = Question(query, body=body, media_type=answer_type(request), max_age=max_age)
        answer = await while_wanted(request, catalog_of(request).query(address, question))
    return Response(answer.content, 200, _clock_age(answer.head), question.media_type)


def _max_age(request: Request) -> float:
    """The route has checked that it is a number, and not negative."""
    seconds = float(request.query_params.get("max_age", 0))
    if not math.isfinite(seconds):
        raise InvalidInput(f"must be finite, not {quoted(seconds)}", "max_age")
    return seconds
