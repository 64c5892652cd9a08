"""A fitted forward-intensity model, as `Model` and the stored format see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.data.selection import Selection
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.diagnosis import smooth_notices, thin_data_notices
from riskcast.methods.forward.economy.effects import SeriesEffects
from riskcast.methods.forward.economy.outlook import Economy
from riskcast.methods.forward.economy.paths import Situated, follow_scenarios
from riskcast.methods.forward.estimate import Block, ForwardEstimate
from riskcast.methods.forward.fit import fit_forward, plan_fit
from riskcast.methods.forward.linear_predictor import LinearPredictor
from riskcast.methods.forward.panel import build_panel
from riskcast.methods.forward.smooth.design import SmoothDesign
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.methods.forward.smooth.fit import fit_smooth, is_smooth, plan_smooth
from riskcast.methods.forward.smooth.pairs import Lifts
from riskcast.methods.forward.smooth.predictor import SmoothPredictor
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress
from riskcast.spec import Spec
from riskcast.spec.scenarios import Scenario
from riskcast.terms.cohort import Cohort, TermEncoder
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.series import dropped_notice


class _Stored(BaseModel):
    blocks: tuple[Block, ...]
    design: SmoothDesign | None = None
    """Of a smooth model, like the next. It has no whitener."""
    places: list[list[int]] = []
    series: SeriesEffects | None = None


@dataclass(frozen=True)
class ForwardIntensity(FittedMethod[Floats]):
    ARRAYS = ("mean", "whitener", "parameters", "covariance")
    TYPICAL_ROWS = 4000
    MOST_CALIBRATED = 10**9
    REFERENCE = "A subject with each term at its mean in the fit."

    predictor: LinearPredictor | SmoothPredictor

    @classmethod
    def fit(
        cls, book: SurvivalData, seed: int, executor: Executor, progress: Progress
    ) -> tuple[Self, DataSummary, list[Notice]]:
        panel = build_panel(book)
        estimate, counts = (fit_smooth if is_smooth(panel) else fit_forward)(panel, subprogress(progress, 0.2, 1.0))
        cycle, effects, block_at = None, None, estimate.block_at(book.spec.horizon)
        if panel.calendar and counts is not None:
            cycle = CreditCycle.of(book, panel.calendar, block_at, counts)
        of_fit = smooth_notices(panel) if is_smooth(panel) else thin_data_notices(panel, estimate.blocks)
        notices = [*panel.notices, *of_fit]
        if cycle and panel.series:
            effects, cycle = SeriesEffects.learn(book, panel, estimate, cycle)
            notices += effects.notices(book.spec, panel.series.terms, block_at)
        return (
            cls._of(panel.whole_pipeline, estimate, cycle if panel.has_cycle else None, effects),
            panel.summary,
            notices,
        )

    @classmethod
    def _of(
        cls,
        pipeline: TermPipeline,
        estimate: ForwardEstimate | SmoothEstimate,
        cycle: CreditCycle | None,
        effects: SeriesEffects | None,
    ) -> Self:
        series = tuple(term for term in pipeline.terms if term.covariate.moves and isinstance(term, NumberTerm))
        economy = Economy(series, effects, cycle, estimate.block_at(estimate.spec.horizon)) if effects else None
        if isinstance(estimate, SmoothEstimate):
            return cls(pipeline, SmoothPredictor(estimate, cycle, economy))
        return cls(pipeline, LinearPredictor(estimate, cycle, economy))

    @classmethod
    def dry_run(cls, book: SurvivalData) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        panel = build_panel(book)
        if is_smooth(panel):
            plan_smooth(panel, Lifts.of(panel))
            return panel.whole_pipeline, panel.summary, [*panel.notices, *smooth_notices(panel)]
        return panel.whole_pipeline, panel.summary, [*panel.notices, *thin_data_notices(panel, plan_fit(panel)[1])]

    @classmethod
    def restore(
        cls, spec: Spec, pipeline: TermPipeline, text: bytes, arrays: Mapping[str, Floats], cycle: CreditCycle | None
    ) -> Self:
        stored = _Stored.model_validate_json(text)
        shared: dict[str, Any] = {"spec": spec, "blocks": stored.blocks}
        shared |= {name: arrays[name] for name in ("parameters", "covariance")}
        if stored.design:
            estimate = SmoothEstimate(design=stored.design, places=np.array(stored.places), **shared)
            return cls._of(pipeline, estimate, cycle, stored.series)
        basis = Basis(arrays["mean"], arrays["whitener"])
        return cls._of(pipeline, ForwardEstimate(basis=basis, **shared), cycle, stored.series)

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        own = self.predictor.estimate
        if isinstance(own, SmoothEstimate):
            document, whitener = _Stored(blocks=own.blocks, design=own.design, places=own.places.tolist()), np.empty(0)
        else:
            document, whitener = _Stored(blocks=own.blocks), own.basis.whitener
        document.series = self.predictor.economy.effects if self.predictor.economy else None
        return document, (own.mean, whitener, own.parameters, own.covariance)

    def read_cohort(self, selection: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Floats]:
        cohort = self._encoder.cohort(selection.rows, selection.landmarks)
        if not selection.rows.series:
            return cohort
        if economy := self.predictor.economy:
            steps = max(horizon, selection.rows.spec.horizon)
            paths, situation = follow_scenarios(
                economy.terms,
                economy.effects.dynamics,
                selection,
                steps,
                scenarios,
                of_batch := list(cohort.batch_notices),
            )
            cohort.inputs, cohort.batch_notices = Situated.of(_with_column(cohort.inputs, situation), paths), of_batch
        if dropped := [
            each.label for each in selection.rows.spec.following("external") if each.label not in self.pipeline.names
        ]:
            named = {series.name for scenario in scenarios for series in scenario}
            cohort.batch_notices = [*cohort.batch_notices, *(dropped_notice(name) for name in dropped if name in named)]
        return cohort

    def at_dates(self, values: Floats, dates: Ints) -> Floats:
        found = _with_column(values, dates)
        return Situated.of(found, values.paths) if isinstance(values, Situated) else found

    def term_values(self, values: Floats) -> Floats:
        return np.asarray(values)[:, : len(self.pipeline.names)]

    def at_reference(self, values: Floats, own: Sequence[str]) -> Floats:
        found, mean = values.copy(), self.predictor.estimate.mean
        others, of_series = np.split(~self.pipeline.terms_of(own), [len(mean)])
        found[:, others.nonzero()[0]] = mean[others]
        return Situated.of(found, values.paths.at_means(of_series)) if isinstance(values, Situated) else found

    def contrasts(self, values: Floats, reference: Floats, step: int) -> tuple[Floats, Floats]:
        own, terms = self.predictor.estimate, len(self.predictor.estimate.mean)
        estimates, errors = own.contrasts(values[:terms], reference[:terms], step)
        if (economy := self.predictor.economy) is None:
            return estimates, errors
        more, more_errors = economy.effects.contrasts((values - reference)[terms:], economy.block_at[:, step])
        return estimates + more, np.hypot(errors, more_errors)

    def curve_knots(self) -> dict[int, tuple[float, ...]]:
        if not isinstance(own := self.predictor.estimate, SmoothEstimate):
            return {}
        return own.design.knots()

    def diagnostics(self) -> dict[str, object]:
        return {"blocks": self.predictor.estimate.blocks}

    def coefficients(self) -> pl.DataFrame:
        unused = pl.DataFrame(self.pipeline.unused, schema={"cause": pl.String, "term": pl.String}, orient="row")
        own = self.predictor.estimate
        every = own.coefficients(self.pipeline.names[: len(own.mean)])
        if economy := self.predictor.economy:
            at_zero = isinstance(own, ForwardEstimate)
            every = economy.effects.added_to(every, own.spec, economy.terms, economy.block_at, at_zero=at_zero)
        return every.join(unused, on=["cause", "term"], how="anti", maintain_order="left")

    def prepare(self) -> None:
        super().prepare()
        _ = self._encoder, getattr(self.predictor, "fast_curves", None)

    @cached_property
    def _encoder(self) -> TermEncoder:
        return TermEncoder(self.pipeline, self.predictor.estimate.spec)


def _with_column(values: Floats, column: Ints) -> Floats:
    return np.concatenate([values.T, column[None]], dtype=np.float64).T
