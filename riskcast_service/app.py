"""The FastAPI application."""

from fastapi import FastAPI
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline

import riskcast
from riskcast_service import health
from riskcast_service.database import open_sessions
from riskcast_service.datasets import routes as datasets
from riskcast_service.errors import handle_errors
from riskcast_service.jobs import routes as jobs
from riskcast_service.models import routes as models
from riskcast_service.scoring import routes as scoring
from riskcast_service.settings import Settings
from riskcast_service.snapshots import routes as snapshots
from riskcast_service.snapshots.cache import SnapshotCache


def create_app(settings: Settings) -> FastAPI:
    """The database must already be migrated."""
    app = FastAPIOffline(
        title="Riskcast",
        summary="Dynamic risk scores with confidence intervals",
        version=riskcast.__version__,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.settings = settings
    app.state.sessions = open_sessions(settings.database_url)
    app.state.snapshots = SnapshotCache(app.state.sessions)
    handle_errors(app)
    for resource in (scoring, datasets, models, jobs, snapshots, health):
        app.include_router(resource.router)
    app.add_api_route("/", lambda: RedirectResponse("docs"), include_in_schema=False)
    if settings.api_key:
        # The gate is not a dependency, so FastAPI cannot find the key by itself.
        schema = app.openapi()
        schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"key": []}]
    return app
