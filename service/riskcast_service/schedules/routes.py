from sqlalchemy import select

import riskcast
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, NameInPath, Page, Paging, Transaction
from riskcast_service.models import store as models
from riskcast_service.orm.schedules import Schedule
from riskcast_service.schedules import store
from riskcast_service.schedules.schemas import ScheduledRunView, ScheduleRequest, ScheduleView

router = api_router("schedules")


@router.put("/models/{name}/schedule", openapi_extra=requires_scope("train"))
def put_schedule(session: Transaction, settings: AppSettings, name: NameInPath, body: ScheduleRequest) -> ScheduleView:
    """Refit at each slot on the newest data, unless neither they nor the spec have changed. A batch may follow."""
    model = models.get(session, name=name, lock=True)
    if batch := body.batch:
        # These would otherwise fail the batch at night.
        settings.check("max_job_seconds", batch.time_limit_seconds or 0, "`time_limit_seconds`", "Ask for less.")
        spec = riskcast.Spec.model_validate(model.spec)
        batch.horizons_within(spec, spec.horizon)
    return ScheduleView.of(store.put(session, model, request=body))


@router.get("/models/{name}/schedule", openapi_extra=requires_scope("train"))
def get_schedule(session: Transaction, name: NameInPath) -> ScheduleView:
    return ScheduleView.of(store.get(session, models.get(session, name=name)))


@router.delete("/models/{name}/schedule", status_code=204, openapi_extra=requires_scope("train"))
def delete_schedule(session: Transaction, name: NameInPath) -> None:
    store.delete_schedule(session, models.get(session, name=name, lock=True))


@router.get("/models/{name}/schedule/runs", openapi_extra=requires_scope("train"))
def list_scheduled_runs(session: Transaction, name: NameInPath, paging: Paging) -> Page[ScheduledRunView]:
    """What each slot did, newest first."""
    return paging.paginate(session, store.runs(models.get(session, name=name)), ScheduledRunView.of)


@router.get("/schedules", openapi_extra=requires_scope("train"))
def list_schedules(session: Transaction, paging: Paging) -> Page[ScheduleView]:
    return paging.paginate(session, select(Schedule).order_by(Schedule.model_id), ScheduleView.of)
