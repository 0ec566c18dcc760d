"""The ASGI application."""

from fastapi import FastAPI

from sketchd import __version__
from sketchd.catalog import Catalog
from sketchd.rest import documents, problems, queries, sketches, system, writes
from sketchd.status import Status


def create_app(catalog: Catalog, status: Status) -> FastAPI:
    app = FastAPI(
        title="sketchd",
        version=__version__,
        summary="Small, mergeable sketches of matrices too big or too fast to store.",
        responses=documents.PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        docs_url=None,
        redoc_url=None,
    )
    app.state.catalog, app.state.status = catalog, status
    # Routes are tried in this order, so the busiest come first.
    for routes in (writes, queries, sketches, system):
        app.include_router(routes.router)
    problems.install(app)
    documents.add_spec_schemas(app)
    return app
