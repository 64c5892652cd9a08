from typing import Annotated

from fastapi import Query, Response

from riskcast import InputError, Notice, Spec
from riskcast.validation.monitoring.alerts import AlertThresholds
from riskcast.validation.monitoring.dates import require_calendar
from riskcast.validation.monitoring.monitor import MonitorOptions
from riskcast.validation.monitoring.results import Alert
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, NameInPath, Transaction
from riskcast_service.idempotency import Idempotent
from riskcast_service.jobs.schemas import JobView
from riskcast_service.models import store as models
from riskcast_service.monitoring import queueing, store
from riskcast_service.monitoring.schemas import MonitoringView
from riskcast_service.snapshots import store as snapshots

router = api_router("monitoring")


@router.get("/models/{name}/monitoring", openapi_extra=requires_scope("train"))
def get_monitoring(
    session: Transaction,
    name: NameInPath,
    last: Annotated[int, Query(ge=1, description="How many of the latest landmarks to give.")] = 60,
) -> MonitoringView:
    """What the snapshot that was live at each landmark forecast, beside what then happened, and the alerts."""
    model = models.get(session, name=name)
    # In this order, a job that ends meanwhile cannot make older results pass for its own.
    is_due, job = bool(queueing.changed_inputs(session, model)), session.scalar(queueing.jobs(model).limit(1))
    history = store.history_of(monitor := store.find(session, model))
    results, warnings = (history.results, history.warnings) if history else ([], [])
    try:
        require_calendar(Spec.model_validate(model.spec))
    except InputError as error:
        is_due, warnings = False, [Notice(error.code, error.detail)]
    return MonitoringView(
        model=name,
        dataset_version=history.dataset_version if history else None,
        as_of=monitor.as_of,
        up_to_date=not is_due and (job is None or job.state == "succeeded"),
        job=JobView.of(job) if job else None,
        level=MonitorOptions().level,
        thresholds=store.thresholds_of(monitor),
        alerts=[Alert(**each) for each in monitor.alerts],
        landmarks=results[-last:],
        total=len(results),
        warnings=warnings,
    )


@router.post("/models/{name}/monitoring", status_code=202, openapi_extra=requires_scope("train"))
def run_monitoring(
    session: Transaction, settings: AppSettings, idempotent: Idempotent, response: Response, name: NameInPath
) -> JobView:
    """Bring the results up to date. This also happens by itself whenever the model's data change."""

    def add() -> JobView:
        model = models.get(session, name=name, lock=True)
        require_calendar(Spec.model_validate(model.spec))
        snapshots.live_promotion(session, model)
        return JobView.of(queueing.queue(session, model, time_limit=settings.max_job_seconds))

    job = idempotent(JobView, "", add)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


@router.put("/models/{name}/monitoring/thresholds", openapi_extra=requires_scope("admin"))
def put_alert_thresholds(session: Transaction, name: NameInPath, body: AlertThresholds) -> AlertThresholds:
    """Say what raises an alert. It applies at once, to past results too. A field that is left out takes its default."""
    store.put_thresholds(session, models.get(session, name=name, lock=True), body)
    return body
