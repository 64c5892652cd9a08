"""Prometheus metrics. Request counts are summed over the API processes; everything else is read from SQL."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.authorization import AuthorizedRoute, requires_scope
from riskcast_service.broker import Broker
from riskcast_service.errors import ERROR_RESPONSES
from riskcast_service.failures import DATABASE_ERRORS
from riskcast_service.jobs import presence
from riskcast_service.jobs.schemas import State
from riskcast_service.monitoring.store import active_alerts
from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Promotion, Snapshot
from riskcast_service.orm.schedules import Schedule
from riskcast_service.promotion import held_back
from riskcast_service.webhooks import deliveries
from riskcast_service.webhooks.schemas import DeliveryState

MULTIPROCESS_DIR = "PROMETHEUS_MULTIPROC_DIR"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

router = APIRouter(tags=["health"], route_class=AuthorizedRoute, responses=ERROR_RESPONSES)


class RequestMetrics:
    def __init__(self) -> None:
        self._registry, labels = CollectorRegistry(), ("method", "route")
        self._count = Counter("riskcast_requests", "Requests answered", (*labels, "status"), registry=self._registry)
        self._time = Histogram(
            "riskcast_request_seconds", "Time to answer", labels, registry=self._registry, buckets=_BUCKETS
        )
        self._shed = Counter(
            "riskcast_shed_requests", "Requests refused or dropped under load", ["reason"], registry=self._registry
        )
        self._labelled = cache(lambda *labels: (self._count.labels(*labels), self._time.labels(*labels[:2])))

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        counter, histogram = self._labelled(method, route, status)
        counter.inc()
        histogram.observe(seconds)

    def count_shed(self, reason: str) -> None:
        self._shed.labels(reason).inc()

    def collector(self) -> Collector:
        if MULTIPROCESS_DIR not in os.environ:
            return self._registry
        # A cleaner of temporary files may have removed the folder.
        Path(os.environ[MULTIPROCESS_DIR]).mkdir(mode=0o700, parents=True, exist_ok=True)
        return MultiProcessCollector(None)  # type: ignore[no-untyped-call]


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
    openapi_extra=requires_scope("score", "train"),
)
def get_metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    state = request.app.state
    collectors = (
        state.metrics.collector(),
        _StateCollector(state.sessions, state.broker, bool(state.settings.webhook_urls)),
    )
    return Response(b"".join(map(generate_latest, collectors)), media_type=CONTENT_TYPE_LATEST)


@dataclass(frozen=True)
class _StateCollector(Collector):
    sessions: sessionmaker[Session]
    broker: Broker | None
    has_webhooks: bool

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            with self.sessions() as session:
                stored = [*_database_gauges(session), *_model_gauges(session)]
                if self.has_webhooks:
                    stored += _webhook_gauges(session)
        except DATABASE_ERRORS:
            stored = []
        yield from stored
        yield GaugeMetricFamily("riskcast_database_up", "Whether the database answers", bool(stored))
        if self.broker:
            yield GaugeMetricFamily("riskcast_broker_up", "Whether the broker answers", self.broker.is_available())


def _database_gauges(session: Session) -> Iterator[GaugeMetricFamily]:
    # Monitoring's jobs start by themselves, go last and are soon deleted, which would set off alerts on these.
    awaited = Job.kind != "monitor"
    jobs = dict(session.execute(select(Job.state, func.count()).where(awaited).group_by(Job.state)).all())
    yield _labelled_gauge("state", "riskcast_jobs", "Jobs", dict.fromkeys(get_args(State), 0) | jobs)
    oldest = session.scalar(select(func.min(Job.created_at)).where(awaited, Job.state == "queued"))
    yield GaugeMetricFamily("riskcast_oldest_queued_job_seconds", "The longest wait in the queue", _age(oldest))
    due = session.scalar(select(func.min(Schedule.next_run_at)))
    yield GaugeMetricFamily("riskcast_schedule_delay_seconds", "How late the most overdue slot is", _age(due))
    yield _labelled_gauge(
        "role", "riskcast_runners", "Workers and schedulers that are alive", presence.count_alive(session)
    )


def _model_gauges(session: Session) -> Iterator[GaugeMetricFamily]:
    newest = select(func.max(Promotion.id)).group_by(Promotion.model_id)
    promoted = (
        select(Model.name, Snapshot.version, Snapshot.created_at).select_from(Promotion).join(Snapshot).join(Model)
    )
    live = session.execute(promoted.where(Promotion.id.in_(newest))).all()
    yield _labelled_gauge(
        "model", "riskcast_live_snapshot", "The live version", {name: version for name, version, _ in live}
    )
    ages = {name: _age(fitted) for name, _, fitted in live}
    yield _labelled_gauge(
        "model", "riskcast_live_snapshot_age_seconds", "Time since the live snapshot was fitted", ages
    )

    # A model with none has a 0, since an alert on a rise would miss a series that begins at 1.
    none = dict.fromkeys(session.scalars(select(Model.name)), 0)
    for name, description, rows in (
        ("riskcast_held_back_refits", "Refits held back since the last that went live", held_back.waiting()),
        ("riskcast_failed_jobs", "Jobs that have failed", select(Job).filter_by(state="failed")),
    ):
        counts = rows.join(Model).with_only_columns(Model.name, func.count()).group_by(Model.name)
        yield _labelled_gauge("model", name, description, none | dict(session.execute(counts).all()))
    alerts = GaugeMetricFamily("riskcast_monitoring_alerts", "Alerts that are active", labels=["model", "kind"])
    for labels, count in active_alerts(session).items():
        alerts.add_metric(labels, count)
    yield alerts


def _webhook_gauges(session: Session) -> Iterator[GaugeMetricFamily]:
    counts = dict.fromkeys(get_args(DeliveryState), 0) | deliveries.count_by_state(session)
    yield _labelled_gauge("state", "riskcast_webhook_deliveries", "Deliveries of an event to a receiver", counts)
    waited = _age(deliveries.oldest_unsent(session))
    yield GaugeMetricFamily("riskcast_oldest_pending_webhook_seconds", "The longest wait in the outbox", waited)


def _labelled_gauge(label: str, name: str, description: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    gauge = GaugeMetricFamily(name, description, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge


def _age(moment: datetime | None) -> float:
    return max((now() - moment).total_seconds(), 0) if moment else 0
