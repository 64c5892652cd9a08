"""A fitted joint model, as `Model` and the stored format see it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.data.calendar import Calendar
from riskcast.data.selection import Selection
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import CreditCycle, cycle_calendar
from riskcast.methods.interface import FittedMethod
from riskcast.methods.joint import report
from riskcast.methods.joint.cohort import build_cohort
from riskcast.methods.joint.conditional import first_draws, fit_conditional
from riskcast.methods.joint.cycle import count_outcomes
from riskcast.methods.joint.estimate import JointEstimate, JointFit
from riskcast.methods.joint.kernel_estimator import build_kernel_likelihood, fit_kernel
from riskcast.methods.joint.predictor import JointInputs, JointPredictor
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import standardised
from riskcast.methods.joint.training import build_training
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress, ticker
from riskcast.numerics.threads import cores, thread_map
from riskcast.spec import Spec
from riskcast.spec.scenarios import Scenario
from riskcast.terms.cohort import Cohort
from riskcast.terms.pipeline import TermPipeline

_ESTIMATORS = {"conditional": fit_conditional, "kernel": fit_kernel}


class _StoredJointModel(BaseModel):
    structure: Structure
    fit: JointFit


@dataclass(frozen=True)
class JointModel(FittedMethod[JointInputs]):
    ARRAYS = ("parameters", "covariance", "simulation_errors", "resamples")
    TYPICAL_ROWS = 1000
    MOST_CALIBRATED = 5000
    REFERENCE = (
        "A subject of the same age with constants and series at their means in the fit, paths unseen and a count of 0."
    )

    predictor: JointPredictor

    @classmethod
    def fit(
        cls, book: SurvivalData, seed: int, executor: Executor, progress: Progress
    ) -> tuple[Self, DataSummary, list[Notice]]:
        training = build_training(book)
        calendar, of_calendar = cycle_calendar(book)
        share = 0.8 if calendar else 1.0
        with thread_map(cores()) as mapper:
            estimate, notices = _ESTIMATORS[book.spec.options.estimator](
                training, seed, mapper, executor, subprogress(progress, 0.05, share)
            )
        fitted = cls(training.pipeline, JointPredictor(training.structure, estimate))
        if calendar:
            fitted = fitted._with_cycle(book, calendar, ticker(progress, share, 1, "calibrating"))
        return fitted, training.summary, [*training.notices, *notices, *of_calendar]

    def _with_cycle(self, book: SurvivalData, calendar: Calendar, tick: Callable[[], None]) -> Self:
        """A joint model has one hazard for all steps, so each cause has one series."""

        def forecast(selection: Selection, horizon: int) -> Floats:
            cohort = self.lenient().cohort(selection, horizon, [()] * len(selection.landmarks))
            return self.predictor.step_chances(self.predictor.rough(cohort.inputs), horizon)

        series_at = np.arange(len(book.spec.causes))[:, None].repeat(book.spec.horizon, axis=1)
        cycle = CreditCycle.of(book, calendar, series_at, count_outcomes(book, calendar, forecast, tick))
        return replace(self, predictor=replace(self.predictor, cycle=cycle))

    @classmethod
    def dry_run(cls, book: SurvivalData) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        training = build_training(book)
        if book.spec.options.estimator == "kernel":
            build_kernel_likelihood(training, 0)
        first_draws(training)
        return training.pipeline, training.summary, [*training.notices, *cycle_calendar(book)[1]]

    @classmethod
    def restore(
        cls, spec: Spec, pipeline: TermPipeline, text: bytes, arrays: Mapping[str, Floats], cycle: CreditCycle | None
    ) -> Self:
        stored = _StoredJointModel.model_validate_json(text)
        return cls(pipeline, JointPredictor(stored.structure, JointEstimate(fit=stored.fit, **arrays), cycle))

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        estimate = self.predictor.estimate
        arrays = [getattr(estimate, name) for name in self.ARRAYS]
        return _StoredJointModel(structure=self.predictor.structure, fit=estimate.fit), arrays

    def read_cohort(self, selection: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[JointInputs]:
        return build_cohort(
            selection.rows, selection.landmarks, self.pipeline, self.predictor.structure, horizon, scenarios
        )

    def at_dates(self, inputs: JointInputs, dates: Ints) -> JointInputs:
        return replace(inputs, dates=dates)

    def term_values(self, inputs: JointInputs) -> Floats:
        return inputs.latest

    def at_reference(self, inputs: JointInputs, own: Sequence[str]) -> JointInputs:
        old = inputs.timelines
        kept = self.pipeline.terms_of(own)
        keeps = {role: kept[places] for role, places in self.predictor.structure.by_role.items()}
        new = replace(
            old,
            constants=old.constants * keeps["constant"],
            external=old.external * keeps["external"],
            linear=old.linear * keeps["linear_mixed"][:, None],
            markov=np.where(keeps["markov"], old.markov, np.nan),
        )
        if not keeps["count"].all():
            no_jumps = np.zeros_like(old.low)
            new = replace(new, start_count=np.zeros_like(old.start_count), low=no_jumps, high=no_jumps)
        return replace(inputs, timelines=new)

    def contrasts(self, values: Floats, reference: Floats, step: int) -> tuple[Floats, Floats]:
        structure, estimate = self.predictor.structure, self.predictor.estimate
        change = np.array(
            [
                standardised(own, term) - standardised(other, term)
                for own, other, term in zip(values, reference, structure.inputs, strict=True)
            ]
        ).reshape(values.shape)
        effects = structure.effects[: structure.causes]
        own = estimate.covariance[effects[:, :, None], effects[:, None]]
        return estimate.parameters[effects] @ change, np.sqrt(np.maximum(((own @ change) * change).sum(axis=1), 0))

    def diagnostics(self) -> dict[str, object]:
        return {"joint": self.predictor.estimate.fit}

    def coefficients(self) -> pl.DataFrame:
        return report.coefficients(self.predictor.structure, self.predictor.estimate)

    def processes(self) -> pl.DataFrame:
        return report.processes(self.predictor.structure, self.predictor.estimate)

    def baselines(self, centred: bool) -> pl.DataFrame:
        longest = self.pipeline.longest_follow_up
        return report.baselines(self.predictor.structure, self.predictor.estimate, longest, centred)
