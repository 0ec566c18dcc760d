"""The dashboard and the OpenAPI page, from the package's own files."""

import mimetypes
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.staticfiles import StaticFiles

router = APIRouter(include_in_schema=False)

_FILES = StaticFiles(directory=Path(__file__).parent.parent / "dashboard")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    # Revalidated on each use, so that an upgrade never mixes old modules with new ones.
    "Cache-Control": "no-cache",
    "Referrer-Policy": "no-referrer",
}
# Some systems' tables call .js plain text, which browsers refuse to run as a module.
mimetypes.add_type("text/javascript", ".js")


@router.get("/static/{path:path}")
async def static_file(request: Request, path: str) -> Response:
    response = await _FILES.get_response(path, request.scope)
    response.headers.update(_HEADERS)
    return response


@router.get("/")
async def dashboard(request: Request) -> Response:
    return await static_file(request, "index.html")


@router.get("/docs")
async def openapi_page(request: Request) -> Response:
    return await static_file(request, "docs.html")
