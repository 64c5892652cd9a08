"""Fit the spec, check the fit against the live snapshot, and store it."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from sqlalchemy.orm import Session

from riskcast import Notice, RiskcastError, Spec
from riskcast.data.survival_data import SurvivalData
from riskcast.fitting import fit_data
from riskcast.methods.joint.bootstrap import join_bootstrap
from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress, subprogress, ticker
from riskcast.prediction.fitted_model import FittedModel
from riskcast.storage import pack, unpack
from riskcast.validation import promotion
from riskcast.validation.arrivals.alarms import Alarm, Trusted
from riskcast.validation.arrivals.comparison import find_alarms
from riskcast_service.audit.store import record
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.models import store as models
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.promotion.held_back import HELD_BACK
from riskcast_service.promotion.schemas import Decision, PromotionRule
from riskcast_service.snapshots import store as snapshots
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data, read_survival_data


@dataclass(frozen=True)
class _Live:
    """The live snapshot, as a refit is compared with it."""

    context: WorkerContext
    snapshot: Snapshot
    content: bytes
    columns: frozenset[str]
    """Those of the refit's spec, which are read of its data too."""

    @cached_property
    def model(self) -> FittedModel:
        return unpack(self.content)

    @cached_property
    def decision(self) -> Decision:
        return Decision.of(self.snapshot) or Decision(promoted=True, reason="always")

    @cached_property
    def data(self) -> SurvivalData | None:
        """None if they can no longer be read, as when they were pruned before a rollback."""
        snapshot, spec = self.snapshot, self.model.spec
        try:
            frame, tables, _ = read_data(self.context, snapshot.job_id, snapshot.dataset_version_id, spec, self.columns)
            return SurvivalData.read(frame, spec, tables)
        except RiskcastError:
            return None

    def as_trusted(self, spec: Spec) -> Trusted | None:
        """None if it is damaged, since the rule `always` must still be able to replace it."""
        with suppress(RiskcastError):
            return Trusted.of(self.model, spec, self.decision.alarms, lambda: self.data)
        return None


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    data, file_notices = read_survival_data(context, job)
    fitted = fit_data(data, [], job.arguments["seed"], executor, subprogress(progress, 0, 0.85))
    rule, stored = context.with_retry(_rule_and_live, job)
    live = _Live(context, *stored, data.spec.columns) if stored else None
    alarms = find_alarms(data, live.as_trusted(data.spec) if live else None, rule)
    notices = [each.as_notice() for each in alarms if not each.accepted]
    fitted = replace(fitted, warnings=(*file_notices, *notices, *fitted.warnings))
    content, checked = pack(fitted), None
    if live and rule.rule == "guarded":
        tick = ticker(progress, 0.85, 1, "checking")
        checked = _check(context, job, rule, live, fitted, data, alarms, lambda *_: tick())

    def save(session: Session) -> JobResult:
        model = models.get(session, name=job.model.name, lock=True)
        decision = _decide(session, model, job, checked)
        decision = decision.model_copy(update={"alarms": alarms if rule.check_arrivals else None})
        snapshot = snapshots.add(session, model, job=job, content=content, decision=decision)
        warnings = list(fitted.warnings)
        if decision.reason in HELD_BACK:
            failed = [check.name for check in decision.checks if not check.passed]
            facts = {"snapshot": snapshot.version, "job": job.id, "reason": decision.reason, "checks": failed}
            record(session, "refit_held_back", model.name, **facts)
            warnings.insert(0, _held_back(model, snapshot, decision))
        return JobResult(snapshot=snapshot.version, live=decision.promoted, decision=decision, warnings=warnings)

    return save


def prepare_parts(context: WorkerContext, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    return join_bootstrap(read_survival_data(context, job)[0], job.arguments["seed"], shared)


def _rule_and_live(session: Session, job: Job) -> tuple[PromotionRule, tuple[Snapshot, bytes] | None]:
    rule = PromotionRule.of(model := models.get(session, name=job.model.name))
    live = snapshots.last_promotion(session, model)
    return rule, (live.snapshot, live.snapshot.content) if live else None


def _check(
    context: WorkerContext,
    job: Job,
    rule: PromotionRule,
    live: _Live,
    new: FittedModel,
    data: SurvivalData,
    alarms: list[Alarm],
    progress: Progress,
) -> Decision:
    old = live.model
    if not old.spec.columns <= new.spec.columns:
        # Only the new spec's columns were read, and the live snapshot would take the others as blank.
        data = read_survival_data(context, job, old.spec.columns)[0]
    horizon, before = min(old.spec.horizon, new.spec.horizon), live.decision.discrimination
    if before is None or before.horizon != horizon:
        before = promotion.discrimination(live.data, horizon, progress) if live.data else None
    now = promotion.discrimination(data, horizon, progress)
    checks = [
        promotion.check_data(old, new, rule),
        promotion.check_arrivals(alarms, rule),
        promotion.check_outcomes(old, new, data, rule),
        promotion.check_discrimination(before, now, rule),
        promotion.check_scores(old, new, data, lambda: live.data, rule),
        promotion.check_cycle(old, new),
    ]
    passed = all(check.passed for check in checks)
    return Decision(
        promoted=passed,
        reason="checks_passed" if passed else "checks_failed",
        compared_with=live.snapshot.version,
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


def _held_back(model: Model, snapshot: Snapshot, decision: Decision) -> Notice:
    failed = [f"`{check.name}`" for check in decision.checks if not check.passed]
    why = f"it failed the check{'s' if len(failed) > 1 else ''} {', '.join(failed)}"
    repair = "The `decision` gives the figures. Correct the data and refit or, if they are right, promote it"
    if decision.reason == "live_changed":
        why, repair = "the live snapshot or the promotion rule changed during the refit", "Refit again, or promote it"
    detail = (
        f"Snapshot {snapshot.version} did not go live, since {why}. {repair} with PUT /v1/models/{model.name}/live."
    )
    return Notice("held_back", detail)
