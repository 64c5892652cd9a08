"""The routes that submit jobs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Response
from pydantic import BaseModel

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
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm.models import Model
from riskcast_service.snapshots import store as snapshots

router = api_router("jobs")

_Plan = tuple[riskcast.Spec, dict[str, Any]]
"""The spec whose joined tables a job reads, and its arguments."""


@dataclass(frozen=True)
class JobSubmitter:
    """A dependency that queues a job for the model in the path, once per `Idempotency-Key`."""

    session: Transaction
    settings: AppSettings
    idempotent: Idempotent
    response: Response
    name: NameInPath

    def __call__(
        self, kind: Kind, request: JobRequest, plan: Callable[[Model], _Plan], dataset: str | None = None
    ) -> JobView:
        session, settings = self.session, self.settings

        def add() -> JobView:
            seconds = request.time_limit_seconds or settings.max_job_seconds
            settings.check("max_job_seconds", seconds, "`time_limit_seconds`", "Ask for less.")
            model = models.get(session, name=self.name, lock=True)
            spec, arguments = plan(model)
            inputs = joins.lock_inputs(
                session, dataset=dataset or model.dataset, version=request.dataset_version, joins=spec.joins
            )
            store.check_queue_capacity(session, limit=settings.max_queued_jobs)
            return JobView.of(
                store.add(session, model, kind=kind, inputs=inputs, arguments=arguments, time_limit=seconds)
            )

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
        return riskcast.Spec.model_validate(model.spec), arguments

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
        return options.with_all_joins(spec), {"spec": model.spec, "options": _dump_fields(BacktestOptions, options)}

    return submit("backtest", request, plan)


@router.post("/models/{name}/batches", status_code=202, openapi_extra=requires_scope("train"))
def score_batch(submit: Submit, body: BatchRequest | None = None) -> JobView:
    """Score a stored dataset, for download."""
    return _submit_for_dataset(submit, "batch", body or BatchRequest(), ScoreOptions)


@router.post("/models/{name}/provisions", status_code=202, openapi_extra=requires_scope("train"))
def provision(submit: Submit, body: ProvisionRequest) -> JobView:
    """A stored dataset's expected credit loss. The result has the totals, and the loans are for download."""
    return _submit_for_dataset(submit, "provision", body, ExpectedLossOptions)


def _submit_for_dataset(
    submit: JobSubmitter, kind: Kind, request: BatchRequest | ProvisionRequest, options: type[BaseModel]
) -> JobView:
    def plan(model: Model) -> _Plan:
        snapshot = snapshots.get(submit.session, model, version=request.snapshot)
        arguments = {"snapshot": snapshot.version, "at_risk_only": request.at_risk_only}
        return riskcast.load(snapshot.content).spec, arguments | {"options": _dump_fields(options, request)}

    return submit(kind, request, plan, request.dataset)


def _dump_fields(options: type[BaseModel], request: BaseModel) -> dict[str, Any]:
    return request.model_dump(mode="json", include=set(options.model_fields))
