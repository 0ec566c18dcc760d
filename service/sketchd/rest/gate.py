"""What every HTTP request passes before any route: origin, key, rate, and afterwards its metrics."""

import re
import time
from collections.abc import Iterable
from typing import Any

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sketchd.access.guard import KEYLESS, Guard
from sketchd.errors import Forbidden, SketchdError
from sketchd.model.addresses import is_loopback
from sketchd.rest.problems import problem_response
from sketchd.runtime import metrics
from sketchd.runtime.logs import request_id

# All else needs a key, and a POST that is not among the reading routes a write key: a new route starts closed.
_PUBLIC = re.compile(r"/(healthz|readyz|docs|openapi\.json|favicon\.ico|static/.*)?")
_ANY_KEY = ("/v1/info", "/v1/kinds", "/v1/tenants")


class Gate:
    def __init__(self, app: ASGIApp, guard: Guard, prefix: str, reading_routes: Iterable[Any]) -> None:
        self._app = app
        self._guard = guard
        self._prefix = prefix
        paths = (re.sub(r"\{\w+\}", "[^/]+", route.path) for route in reading_routes if "POST" in route.methods)
        self._reading_posts = re.compile("|".join(paths))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        status = 500
        if scope["method"] == "HEAD":  # the server sees its own scope, and sends no body
            scope = {**scope, "method": "GET"}
        if self._prefix and scope["path"].startswith(f"{self._prefix}/"):
            scope["path"] = scope["path"].removeprefix(self._prefix)
        elif self._prefix and scope["path"] == self._prefix:  # the pages' relative links need the slash
            await RedirectResponse(f"{self._prefix}/")(scope, receive, send)
            return
        headers = {name: value.decode("latin-1") for name, value in scope["headers"]}
        identity = metrics.request_id_from(headers.get(b"x-request-id"))
        request_id.set(identity)

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = (b"x-request-id", identity.encode()), (b"x-content-type-options", b"nosniff")
                message["headers"] = [*message["headers"], *marks]
            await send(message)

        try:
            try:
                self._admit(scope, headers)
            except SketchdError as refusal:
                await problem_response(refusal)(scope, receive, send_marked)
            else:
                await self._app(scope, receive, send_marked)
        finally:
            route = str(scope.get("sketchd.route") or getattr(scope.get("route"), "name", "none"))
            seconds = time.perf_counter() - started
            metrics.record_request("rest", route, status, seconds, method=scope["method"], path=scope["path"][:300])

    def _admit(self, scope: Scope, headers: dict[bytes, str]) -> None:
        guard = self._guard
        path = scope["path"]
        if is_keyless := not guard.keys_on():
            self._require_own_origin(headers)
        if _PUBLIC.fullmatch(path):
            return
        key = scope["sketchd.key"] = KEYLESS if is_keyless else guard.identify(headers.get(b"authorization"))
        if path in _ANY_KEY:
            return
        tenant = path.split("/")[3] if path.startswith("/v1/tenants/") else None
        method = scope["method"]
        reading = method == "GET" or (method == "POST" and self._reading_posts.fullmatch(path))
        scope["sketchd.writing"] = not reading
        guard.permit(key, tenant, writing=not reading)
        if tenant is not None:
            guard.count_request(tenant)

    def _require_own_origin(self, headers: dict[bytes, str]) -> None:
        """With no keys, any web page could otherwise reach this server through its visitor's browser."""
        host = headers.get(b"host", "")
        origin = headers.get(b"origin")
        if self._guard.loopback_only and not is_loopback(host if host.endswith("]") else host.rsplit(":", 1)[0]):
            raise Forbidden("must be localhost or a loopback address while the server has no keys", "Host")
        # A proxy may have rewritten Host. No page can set these two headers for a request to another site.
        if origin is None or headers.get(b"sec-fetch-site") == "same-origin":
            return
        if origin.partition("://")[2].lower() not in (host.lower(), headers.get(b"x-forwarded-host", host).lower()):
            raise Forbidden("pages of other sites are refused while the server has no keys", "Origin")
