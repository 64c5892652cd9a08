"""The routes that submit jobs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

from fastapi import Depends, Response
from pydantic import BaseModel
from sqlalchemy.orm import Session

import riskcast
from riskcast.errors import quote
from riskcast.spec.requests import BacktestOptions, ExpectedLossOptions, ScoreOptions
from riskcast.validation.backtests import backtest_horizons
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, NameInPath, Transaction
from riskcast_service.idempotency import Idempotent
from riskcast_service.jobs import store
from riskcast_service.jobs.schemas import (
    BacktestRequest,
    BatchRequest,
    JobRequest,
    JobView,
    Kind,
    ProvisionRequest,
    RefitRequest,
)
from riskcast_service.joins import live
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import LoadedSnapshot

router = api_router("jobs")


@dataclass(frozen=True)
class _Plan:
    spec: riskcast.Spec
    """The one whose joined tables the job reads."""
    arguments: dict[str, Any]
    dataset: str | None = None
    """By default the model's."""
    snapshot: LoadedSnapshot | None = None
    """For a job that scores with one."""


@dataclass(frozen=True)
class JobSubmitter:
    """A dependency that queues a job for the model in the path, once per `Idempotency-Key`."""

    session: Transaction
    settings: AppSettings
    idempotent: Idempotent
    response: Response
    name: NameInPath

    def __call__(self, kind: Kind, request: JobRequest, plan: Callable[[Model], _Plan]) -> JobView:
        session, settings = self.session, self.settings

        def add() -> JobView:
            seconds = request.time_limit_seconds or settings.max_job_seconds
            settings.check("max_job_seconds", seconds, "`time_limit_seconds`", "Ask for less.")
            model = models.get(session, name=self.name, lock=True)
            planned = plan(model)
            store.check_queue_capacity(session, limit=settings.max_queued_jobs)
            return JobView.of(_add(session, model, kind, request, planned, seconds))

        job = self.idempotent(JobView, request.model_dump_json(exclude_defaults=True), add)
        self.response.headers["Location"] = f"/v1/jobs/{job.id}"
        return job


Submit = Annotated[JobSubmitter, Depends()]


@router.post("/models/{name}/refits", status_code=202, openapi_extra=requires_scope("train"))
def refit(submit: Submit, body: RefitRequest | None = None) -> JobView:
    """Fit the spec as it stands now. The model's promotion rule says whether the snapshot goes live."""
    request = body or RefitRequest()

    def plan(model: Model) -> _Plan:
        arguments = {"spec": model.spec, "seed": request.seed, "promote": request.promote}
        return _Plan(riskcast.Spec.model_validate(model.spec), arguments)

    return submit("refit", request, plan)


@router.post("/models/{name}/backtests", status_code=202, openapi_extra=requires_scope("train"))
def backtest(submit: Submit, body: BacktestRequest | None = None) -> JobView:
    """How the spec, as it stands now, would have done on data that it had not seen."""
    request = body or BacktestRequest()

    def plan(model: Model) -> _Plan:
        spec, other = riskcast.Spec.model_validate(model.spec), request.compare_with
        if request.compare_with_model:
            other = riskcast.Spec.model_validate(models.get(submit.session, name=request.compare_with_model).spec)
        if other and other.dataset not in (None, model.dataset):
            detail = f"The other spec is for dataset {quote(other.dataset)}. Compare with one for {model.dataset!r}."
            raise riskcast.InputError("invalid_request", detail)
        options = request.model_copy(update={"compare_with": other})
        backtest_horizons(spec, options)
        arguments = {"spec": model.spec, "options": _dump_fields(BacktestOptions, options)}
        return _Plan(options.with_all_joins(spec), arguments)

    return submit("backtest", request, plan)


@router.post("/models/{name}/batches", status_code=202, openapi_extra=requires_scope("train"))
def score_batch(submit: Submit, body: BatchRequest | None = None) -> JobView:
    """Score a stored dataset, for download."""
    request = body or BatchRequest()
    return submit("batch", request, partial(_plan_scoring, submit.session, request, ScoreOptions))


@router.post("/models/{name}/provisions", status_code=202, openapi_extra=requires_scope("train"))
def provision(submit: Submit, body: ProvisionRequest) -> JobView:
    """A stored dataset's expected credit loss. The result has the totals, and the loans are for download."""
    return submit("provision", body, partial(_plan_scoring, submit.session, body, ExpectedLossOptions))


def add_batch(session: Session, model: Model, request: BatchRequest, *, time_limit: int) -> Job:
    """Queues a batch that no request asked for. `model` must be locked."""
    return _add(session, model, "batch", request, _plan_scoring(session, request, ScoreOptions, model), time_limit)


def _plan_scoring(
    session: Session, request: BatchRequest | ProvisionRequest, options: type[BaseModel], model: Model
) -> _Plan:
    snapshot = live.load(session, snapshots.get(session, model, version=request.snapshot))
    arguments = {
        "snapshot": snapshot.version,
        "at_risk_only": request.at_risk_only,
        "options": _dump_fields(options, request),
    }
    return _Plan(snapshot.model.spec, arguments, request.dataset, snapshot)


def _add(session: Session, model: Model, kind: Kind, request: JobRequest, plan: _Plan, time_limit: int) -> Job:
    dataset, arguments = plan.dataset or model.dataset, plan.arguments
    main, joined = joins.lock_inputs(
        session, dataset=dataset, version=request.dataset_version, joins=plan.spec.joins, pins=request.joined
    )
    if plan.snapshot:
        joined, notices = live.choose(session, plan.snapshot, plan.spec.joins, request.joined)
        arguments = arguments | {"warnings": list(map(asdict, notices))}
    return store.add(session, model, kind=kind, inputs=(main, joined), arguments=arguments, time_limit=time_limit)


def _dump_fields(options: type[BaseModel], request: BaseModel) -> dict[str, Any]:
    return request.model_dump(mode="json", include=set(options.model_fields))
