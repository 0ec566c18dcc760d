"""The two hottest requests skip FastAPI's router, which costs more than all the rest of a small write or a poll."""

import re
from typing import Any

from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from sketchd.errors import SketchdError
from sketchd.model.addresses import NAME_PATTERN, Address
from sketchd.rest.bodies import catalog_of
from sketchd.rest.exchange import answer_type, not_modified, validators
from sketchd.rest.problems import problem_response
from sketchd.rest.writes import write

_PATH = re.compile(rf"/v1/tenants/({NAME_PATTERN})/sketches/({NAME_PATTERN})/(rows|updates|factors|sketch|covariance)")
_WRITES = ("rows", "updates")


class Shortcuts:
    """Each gives what its route would. Whatever is not plainly one of them goes on to the router."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = None
        if found := _PATH.fullmatch(scope["path"]):
            try:
                response = await _answer(Request(scope, receive), Address(found[1], found[2]), found[3])
            except SketchdError as error:
                response = problem_response(error)
            except ClientDisconnect:
                response = Response(status_code=400)
        await (response or self._app)(scope, receive, send)


async def _answer(request: Request, address: Address, what: Any) -> Response | None:
    if request.method == "POST" and what in _WRITES:
        request.scope["sketchd.route"] = f"push_{what}"
        return await write(request, address, what)
    if request.method == "GET" and what not in _WRITES and "if-none-match" in request.headers:
        request.scope["sketchd.route"] = f"get_{what}"
        return not_modified(request, validators(await catalog_of(request).head(address), answer_type(request)))
    return None
