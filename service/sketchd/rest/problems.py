"""Every error as application/problem+json."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from sketch_core.errors import quoted
from sketchd.codecs.values import write_json
from sketchd.errors import InvalidInput, Malformed, SketchdError

PROBLEM = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}}


def problem_response(error: SketchdError) -> Response:
    headers = {"Retry-After": "1"} if error.retryable else {}
    return _response(error.problem(), headers | _HEADERS.get(error.status, {}))


def _response(problem: dict[str, Any], headers: Mapping[str, str] | None) -> Response:
    return Response(write_json(problem), problem["status"], headers, PROBLEM)


def install(app: FastAPI) -> None:
    @app.exception_handler(SketchdError)
    async def refused(_: Request, error: SketchdError) -> Response:
        return problem_response(error)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        fault = error.errors()[0]
        cause = f"{fault['msg'].removeprefix('Input ')} (got {quoted(fault.get('input'))})"
        return problem_response(InvalidInput(cause, ".".join(map(str, fault["loc"][1:]))))

    @app.exception_handler(ClientDisconnect)
    async def cut_short(_: Request, __: ClientDisconnect) -> Response:
        return problem_response(Malformed("the connection closed before it was whole", "body"))

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        title = HTTPStatus(error.status_code).phrase
        detail = f"{request.method} {quoted(request.scope['path'], 200)}: {title.lower()}; /docs lists the routes"
        problem = {"type": "about:blank", "title": title, "status": error.status_code, "detail": detail}
        return _response(problem | {"code": title.lower().replace(" ", "-"), "place": None}, error.headers)

    @app.exception_handler(Exception)
    async def unexpected(_: Request, __: Exception) -> Response:
        return problem_response(SketchdError("the request failed; the server's log has the cause"))
