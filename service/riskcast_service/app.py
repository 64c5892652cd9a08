"""The FastAPI application."""

import asyncio
import os
import signal
import threading
from multiprocessing import parent_process
from multiprocessing.process import BaseProcess

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

import riskcast
from riskcast_service import health, metrics
from riskcast_service.access.keyring import Keyring
from riskcast_service.access.origins import LocalUnlessGuarded
from riskcast_service.access.rates import Rates
from riskcast_service.audit import routes as audit
from riskcast_service.broker import open_broker
from riskcast_service.checks import routes as checks
from riskcast_service.console import routes as console
from riskcast_service.database import open_sessions
from riskcast_service.datasets import routes as datasets
from riskcast_service.errors import handle_errors
from riskcast_service.jobs import routes as jobs
from riskcast_service.jobs import starting
from riskcast_service.logs import configure_logs
from riskcast_service.models import routes as models
from riskcast_service.observe import Observed
from riskcast_service.openapi import complete
from riskcast_service.promotion import routes as promotion
from riskcast_service.schedules import routes as schedules
from riskcast_service.scoring import routes as scoring
from riskcast_service.settings import Settings, read_settings
from riskcast_service.snapshots import routes as snapshots
from riskcast_service.snapshots.cache import SnapshotCache


def create_app(settings: Settings) -> FastAPI:
    """The database must already be migrated."""
    app = describe_app()
    state = app.state
    state.settings, state.sessions, state.broker = settings, open_sessions(settings), open_broker(settings)
    # Scoring has connections of its own, so that writes that are waiting for a lock cannot starve it.
    state.lookups = open_sessions(settings)
    state.snapshots = SnapshotCache(state.lookups)
    state.keyring, state.rates = Keyring(state.lookups, settings.api_key), Rates(settings.max_requests_per_second)
    state.metrics = metrics.RequestMetrics()
    state.reading_a_dataset = asyncio.Lock()
    handle_errors(app)
    app.add_middleware(LocalUnlessGuarded, keyring=state.keyring)
    app.add_middleware(Observed, metrics=state.metrics)
    return app


def app_from_environment() -> FastAPI:
    """For each of several API processes."""
    configure_logs((settings := read_settings()).log_level)
    if parent := parent_process():
        # Left behind by a parent that was killed, this process would keep the port.
        threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    return create_app(settings)


def _end_with(parent: BaseProcess) -> None:
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)


def describe_app() -> FastAPI:
    """The routes and their OpenAPI document, with nothing behind them."""
    app = FastAPIOffline(
        title="Riskcast",
        summary="Dynamic risk scores with confidence intervals",
        version=riskcast.__version__,
        redoc_url=None,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        # FastAPI's own would record paths and error messages, and even unused it costs a small score 3%.
        telemetry={"tracing": False, "metrics": False, "logs": False},
        # The page must call no other host.
        swagger_ui_parameters={"validatorUrl": None},
    )
    for resource in (
        scoring,
        datasets,
        checks,
        models,
        starting,
        jobs,
        schedules,
        snapshots,
        promotion,
        audit,
        health,
        metrics,
        console,
    ):
        app.include_router(resource.router)
    generated = app.openapi
    app.openapi = lambda: complete(generated())  # type: ignore[method-assign]
    return app
