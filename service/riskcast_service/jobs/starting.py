"""The routes that start jobs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Response
from pydantic import BaseModel

import riskcast
from riskcast.spec.requests import BacktestOptions, ScoreOptions
from riskcast.validation.backtests import backtest_horizons
from riskcast_service.gate import gated_router, needs
from riskcast_service.idempotency import Once
from riskcast_service.jobs import store
from riskcast_service.jobs.schemas import BacktestRequest, BatchRequest, JobRequest, JobView, Kind, RefitRequest
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm import Model
from riskcast_service.parameters import Configured, NameInPath, Transaction
from riskcast_service.snapshots import store as snapshots

router = gated_router("jobs")

_Plan = tuple[riskcast.Spec, dict[str, Any]]
"""The spec that a job follows, and its arguments."""


@dataclass(frozen=True)
class Starter:
    session: Transaction
    settings: Configured
    once: Once
    response: Response
    name: NameInPath

    def __call__(
        self, kind: Kind, asked: JobRequest, plan: Callable[[Model], _Plan], dataset: str | None = None
    ) -> JobView:
        session, settings = self.session, self.settings

        def add() -> JobView:
            seconds = asked.time_limit_seconds or settings.max_job_seconds
            settings.check("max_job_seconds", seconds, "`time_limit_seconds`", "Ask for less.")
            model = models.get(session, name=self.name, lock=True)
            spec, arguments = plan(model)
            inputs = joins.lock_inputs(
                session, dataset=dataset or model.dataset, version=asked.dataset_version, joins=spec.joins
            )
            store.check_room(session, most=settings.max_queued_jobs)
            return JobView.of(
                store.add(session, model, kind=kind, inputs=inputs, arguments=arguments, time_limit=seconds)
            )

        job = self.once(JobView, asked.model_dump_json(exclude_defaults=True), add)
        self.response.headers["Location"] = f"/v1/jobs/{job.id}"
        return job


Start = Annotated[Starter, Depends()]


@router.post("/models/{name}/refits", status_code=202, openapi_extra=needs("train"))
def refit(start: Start, body: RefitRequest | None = None) -> JobView:
    """Fit the spec as it stands now. The model's promotion rule says whether the snapshot goes live."""
    asked = body or RefitRequest()

    def plan(model: Model) -> _Plan:
        arguments = {"spec": model.spec, "seed": asked.seed, "promote": asked.promote}
        return riskcast.Spec.model_validate(model.spec), arguments

    return start("refit", asked, plan)


@router.post("/models/{name}/backtests", status_code=202, openapi_extra=needs("train"))
def backtest(start: Start, body: BacktestRequest | None = None) -> JobView:
    """How the spec, as it stands now, would have done on data that it had not seen."""
    asked = body or BacktestRequest()

    def plan(model: Model) -> _Plan:
        backtest_horizons(spec := riskcast.Spec.model_validate(model.spec), asked)
        return spec, {"spec": model.spec, "options": _only(BacktestOptions, asked)}

    return start("backtest", asked, plan)


@router.post("/models/{name}/batches", status_code=202, openapi_extra=needs("train"))
def score_batch(start: Start, body: BatchRequest | None = None) -> JobView:
    """Score a stored dataset, for download."""
    asked = body or BatchRequest()

    def plan(model: Model) -> _Plan:
        snapshot, options = snapshots.get(start.session, model, version=asked.snapshot), _only(ScoreOptions, asked)
        arguments = {"snapshot": snapshot.version, "at_risk_only": asked.at_risk_only, "options": options}
        return riskcast.load(snapshot.content).spec, arguments

    return start("batch", asked, plan, asked.dataset)


def _only(options: type[BaseModel], asked: BaseModel) -> dict[str, Any]:
    return asked.model_dump(mode="json", include=set(options.model_fields))
