"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

import riskcast
from riskcast.numerics.threads import cores
from riskcast_service import health, metrics
from riskcast_service.access.authentication import Authenticator
from riskcast_service.access.origins import LocalOnlyMiddleware
from riskcast_service.access.rate_limit import RateLimiter
from riskcast_service.audit import routes as audit
from riskcast_service.broker import open_broker
from riskcast_service.checks import routes as checks
from riskcast_service.console import routes as console
from riskcast_service.database import open_sessions
from riskcast_service.datasets import routes as datasets
from riskcast_service.erasure import routes as erasure
from riskcast_service.errors import register_error_handlers
from riskcast_service.jobs import routes as jobs
from riskcast_service.jobs import submission
from riskcast_service.models import routes as models
from riskcast_service.monitoring import routes as monitoring
from riskcast_service.observability import ObservabilityMiddleware
from riskcast_service.openapi import complete_document
from riskcast_service.overload.budgets import Budget
from riskcast_service.overload.lingering import LingeringCloseMiddleware
from riskcast_service.overload.queues import WorkQueue
from riskcast_service.overload.uploads import Uploads
from riskcast_service.path_prefix import PathPrefixMiddleware
from riskcast_service.process_pool.pool import ProcessPool
from riskcast_service.promotion import routes as promotion
from riskcast_service.provisions import routes as provisions
from riskcast_service.records import routes as records
from riskcast_service.schedules import routes as schedules
from riskcast_service.scoring import routes as scoring
from riskcast_service.scoring.fast_route import FastScoreMiddleware
from riskcast_service.scoring.service import ScoringService
from riskcast_service.settings import Settings
from riskcast_service.snapshots import routes as snapshots
from riskcast_service.snapshots.cache import SnapshotCache
from riskcast_service.webhooks import routes as webhooks

# More than a small machine has cores, so that one or two long predictions do not hold up the rest.
_LEAST_PREDICTION_THREADS = 4


def create_app(settings: Settings) -> FastAPI:
    """The app that the server and the tests run. The database must already be migrated."""
    app = create_pool_app(settings)
    app.state.process_pool = ProcessPool(settings)
    # Parsing an upload occupies a process for a long time, so uploads have a pool of their own.
    app.state.upload_pool = ProcessPool(settings)
    app.state.uploads = Uploads(settings)
    app.state.downloads = Budget(settings, "max_downloads", "downloads")
    app.state.body_budget = Budget(settings, "max_queued_bytes", "bytes of large requests and answers")
    app.state.metrics = metrics.RequestMetrics()
    # The last one added is the outermost.
    app.add_middleware(FastScoreMiddleware)
    if settings.path_prefix:
        app.add_middleware(PathPrefixMiddleware, prefix=settings.path_prefix)
    app.add_middleware(LocalOnlyMiddleware, authenticator=app.state.authenticator)
    app.add_middleware(ObservabilityMiddleware, metrics=app.state.metrics)
    app.add_middleware(LingeringCloseMiddleware)
    return app


def create_pool_app(settings: Settings) -> FastAPI:
    """The routes and their state, which is all that a pool process needs.

    It has no middleware, since a forwarded request has passed through that of the API process, and no pools.
    """
    app = describe_app()
    state = app.state
    state.settings = settings
    state.sessions = open_sessions(settings)
    # Scoring has connections of its own, so that writes that are waiting for a lock cannot starve it.
    state.scoring_sessions = open_sessions(settings)
    state.broker = open_broker(settings)
    state.snapshots = SnapshotCache(state.scoring_sessions)
    state.scoring = ScoringService(settings, state.sessions, state.scoring_sessions)
    state.authenticator = Authenticator(state.scoring_sessions, settings.api_key)
    state.rate_limiter = RateLimiter(settings.max_requests_per_second)
    state.dataset_queue = WorkQueue(settings, 1)
    state.prediction_queue = WorkQueue(settings, max(cores(), _LEAST_PREDICTION_THREADS))
    state.process_pool = state.upload_pool = None
    register_error_handlers(app)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    yield
    for pool in (app.state.process_pool, app.state.upload_pool):
        pool.close()
    for sessions in (app.state.sessions, app.state.scoring_sessions):
        sessions.kw["bind"].dispose()


def describe_app() -> FastAPI:
    """The routes and their OpenAPI document, with no database or other state."""
    app = FastAPIOffline(
        title="Riskcast",
        summary="Dynamic risk scores with confidence intervals",
        version=riskcast.__version__,
        redoc_url=None,
        lifespan=_lifespan,
        separate_input_output_schemas=False,
        # Generated clients name their methods after the operation ids.
        generate_unique_id_function=lambda route: route.name,
        # FastAPI's telemetry would record paths and error messages, and even unused it slows a small score by 3%.
        telemetry={"tracing": False, "metrics": False, "logs": False},
        # The docs page must call no other host.
        swagger_ui_parameters={"validatorUrl": None},
    )
    for resource in (
        scoring,
        provisions,
        datasets,
        checks,
        models,
        submission,
        jobs,
        schedules,
        snapshots,
        promotion,
        monitoring,
        records,
        erasure,
        webhooks,
        audit,
        health,
        metrics,
        console,
    ):
        app.include_router(resource.router)
    generated = app.openapi
    app.openapi = lambda: complete_document(generated())  # type: ignore[method-assign]
    return app
