"""The ASGI application."""

from fastapi import FastAPI

from sketchd import __version__
from sketchd.access.guard import Guard
from sketchd.catalog import Catalog
from sketchd.catalog.status import Status
from sketchd.operators.service import Operators
from sketchd.rest import documents, pages, problems, queries, sketches, system, transfers, writes
from sketchd.rest import operators as operator_routes
from sketchd.rest.gate import Gate
from sketchd.rest.shortcuts import Shortcuts


def create_app(catalog: Catalog, operators: Operators, status: Status, guard: Guard, prefix: str = "") -> FastAPI:
    app = FastAPI(
        title="sketchd",
        version=__version__,
        summary="Small, mergeable sketches of matrices too big or too fast to store.",
        responses=documents.PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        servers=[{"url": "."}],  # beside the document, also under a proxy's sub-path
        docs_url=None,
        redoc_url=None,
    )
    app.state.catalog = catalog
    app.state.operators = operators
    app.state.status = status
    app.add_middleware(Shortcuts)
    reading_routes = [*queries.router.routes, *operator_routes.uses.routes]
    app.add_middleware(Gate, guard=guard, prefix=prefix, reading_routes=reading_routes)  # added last, so it runs first
    for routes in (writes, queries, sketches, transfers, operator_routes, system, pages):
        app.include_router(routes.router)
    app.include_router(operator_routes.uses)
    problems.install(app)
    documents.add_spec_schemas(app)
    return app
