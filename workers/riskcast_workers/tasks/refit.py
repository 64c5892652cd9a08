"""Fit the spec, check the fit against the live snapshot, and store it."""

from contextlib import AbstractContextManager
from functools import cache

from sqlalchemy.orm import Session

from riskcast.data.survival_data import SurvivalData
from riskcast.fitting import fit_data
from riskcast.methods.joint.bootstrap import join_bootstrap
from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress, subprogress, ticker
from riskcast.prediction.fitted_model import FittedModel
from riskcast.storage import pack, unpack
from riskcast.validation import promotion
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.models import store as models
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.promotion.schemas import Decision, PromotionRule
from riskcast_service.snapshots import store as snapshots
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data, read_survival_data


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    data, file_notices = read_survival_data(context, job)
    fitted = fit_data(data, file_notices, job.arguments["seed"], executor, subprogress(progress, 0, 0.85))
    content, checked = pack(fitted), None
    if guard := context.with_retry(_promotion_guard, job):
        tick = ticker(progress, 0.85, 1, "checking")
        checked = _check(context, *guard, fitted, data, job, lambda *_: tick())

    def save(session: Session) -> JobResult:
        model = models.get(session, name=job.model.name, lock=True)
        decision = _decide(session, model, job, checked)
        snapshot = snapshots.add(session, model, job=job, content=content, decision=decision)
        return JobResult(
            snapshot=snapshot.version, live=decision.promoted, decision=decision, warnings=list(fitted.warnings)
        )

    return save


def prepare_parts(context: WorkerContext, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    return join_bootstrap(read_survival_data(context, job)[0], job.arguments["seed"], shared)


def _promotion_guard(session: Session, job: Job) -> tuple[PromotionRule, Snapshot, bytes] | None:
    """The rule, the live snapshot and its content, if the refit must be checked against it."""
    rule = PromotionRule.of(model := models.get(session, name=job.model.name))
    live = snapshots.last_promotion(session, model)
    return (rule, live.snapshot, live.snapshot.content) if live and rule.rule == "guarded" else None


def _check(
    context: WorkerContext,
    rule: PromotionRule,
    snapshot: Snapshot,
    content: bytes,
    new: FittedModel,
    data: SurvivalData,
    job: Job,
    progress: Progress,
) -> Decision:
    live = unpack(content)

    @cache
    def old_data() -> SurvivalData:
        frame, tables, _ = read_data(context, snapshot.job_id, snapshot.dataset_version_id, live.spec, new.spec.columns)
        return SurvivalData.read(frame, live.spec, tables)

    if not live.spec.columns <= new.spec.columns:
        # Only the new spec's columns were read, and the live snapshot would take the others as blank.
        data = read_survival_data(context, job, live.spec.columns)[0]
    horizon = min(live.spec.horizon, new.spec.horizon)
    before = Decision.model_validate(snapshot.decision).discrimination if snapshot.decision else None
    if before is None or before.horizon != horizon:
        before = promotion.discrimination(old_data(), horizon, progress)
    now = promotion.discrimination(data, horizon, progress)
    checks = [
        promotion.check_data(live, new, rule),
        promotion.check_outcomes(live, new, data, rule),
        promotion.check_discrimination(before, now, rule),
        promotion.check_scores(live, new, data, old_data, rule),
        promotion.check_cycle(live, new),
    ]
    passed = all(check.passed for check in checks)
    return Decision(
        promoted=passed,
        reason="checks_passed" if passed else "checks_failed",
        compared_with=snapshot.version,
        checks=checks,
        discrimination=now,
    )


def _decide(session: Session, model: Model, job: Job, checked: Decision | None) -> Decision:
    """Runs under the model's lock, since the rule or the live snapshot may have changed during the fit."""
    rule, live = PromotionRule.of(model).rule, snapshots.last_promotion(session, model)
    held = (checked or Decision(promoted=False, reason="manual")).model_copy(update={"promoted": False})
    if not job.arguments.get("promote", True) or (live and rule == "manual"):
        return held.model_copy(update={"reason": "manual"})
    if live is None or rule == "always":
        return Decision(promoted=True, reason="always" if live else "first_snapshot")
    if checked is None or checked.compared_with != live.snapshot.version:
        return held.model_copy(update={"reason": "live_changed"})
    return checked
