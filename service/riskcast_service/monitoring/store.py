"""Monitoring's results, thresholds and alerts in SQL. Every change needs its model locked."""

from dataclasses import asdict
from datetime import datetime
from typing import get_args

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast.validation.monitoring.alerts import AlertThresholds, find_alerts, time_key
from riskcast.validation.monitoring.results import Alert, AlertKind, Time
from riskcast_service.audit.store import record
from riskcast_service.monitoring.history import History
from riskcast_service.orm.models import Model
from riskcast_service.orm.monitoring import Monitor
from riskcast_service.webhooks.outbox import announce


def find(session: Session, model: Model) -> Monitor:
    """An empty one, which is not stored, if the model has none."""
    stored = session.get(Monitor, model.id, populate_existing=True)
    return stored or Monitor(model_id=model.id, alerts=[], announced=[])


def for_change(session: Session, model: Model) -> Monitor:
    session.add(monitor := find(session, model))
    return monitor


def thresholds_of(monitor: Monitor) -> AlertThresholds:
    return AlertThresholds.model_validate(monitor.thresholds or {})


def history_of(monitor: Monitor) -> History | None:
    return History.model_validate(monitor.history) if monitor.history else None


def put_thresholds(session: Session, model: Model, thresholds: AlertThresholds) -> None:
    """The alerts follow at once, since the stored results hold all that they need."""
    if thresholds_of(monitor := for_change(session, model)) != thresholds:
        monitor.thresholds = thresholds.model_dump()
        record(session, "alert_thresholds_changed", model.name, **monitor.thresholds)
        if history := history_of(monitor):
            _update_alerts(session, model, monitor, history)


def save(session: Session, model: Model, history: History, *, as_of: datetime, is_whole: bool) -> None:
    """Of two jobs that ran at once, the one that began later stands. If not `is_whole`, another job becomes due."""
    monitor = for_change(session, model)
    if monitor.as_of is None or monitor.as_of <= as_of:
        monitor.history, monitor.as_of = history.model_dump(mode="json"), as_of
        if is_whole:
            _update_alerts(session, model, monitor, history)
        else:
            monitor.inputs = None


def active_alerts(session: Session) -> dict[tuple[str, str], int]:
    """By model and kind, with zeros, for each model that has results."""
    monitored = select(Model.name, Monitor.alerts).join(Monitor).where(Monitor.as_of.is_not(None))
    return {
        (name, kind): sum(each["active"] and each["kind"] == kind for each in alerts)
        for name, alerts in session.execute(monitored)
        for kind in get_args(AlertKind)
    }


def _update_alerts(session: Session, model: Model, monitor: Monitor, history: History) -> None:
    alerts = find_alerts(history.results, thresholds_of(monitor))
    earlier = [Alert(**each) for each in monitor.announced]
    new = [alert for alert in alerts if not any(_overlap(alert, each) for each in earlier)]
    # An event does not name a covariate, so several that drift together make one.
    for kind, since, until, active, snapshot in dict.fromkeys(
        (each.kind, each.since, each.until, each.active, each.snapshot) for each in new
    ):
        facts = {"since": _day(since), "until": _day(until), "active": active, "snapshot": snapshot}
        announce(session, "monitoring.alert", model=model.name, codes=[kind], **facts)
    gone = [each for each in earlier if not any(_covers(alert, each) for alert in alerts)]
    monitor.alerts, monitor.announced = list(map(asdict, alerts)), list(map(asdict, gone + alerts))


def _day(time: Time) -> Time:
    """An event's dates have no time of day."""
    return time[:10] if isinstance(time, str) else time


def _overlap(first: Alert, second: Alert) -> bool:
    return (first.kind, first.covariate) == (second.kind, second.covariate) and (
        time_key(first.since) <= time_key(second.until) and time_key(second.since) <= time_key(first.until)
    )


def _covers(first: Alert, second: Alert) -> bool:
    return _overlap(first, second) and (
        time_key(first.since) <= time_key(second.since) and time_key(second.until) <= time_key(first.until)
    )
