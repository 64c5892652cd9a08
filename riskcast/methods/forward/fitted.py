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
from riskcast.terms.pipeline import TermPipeline


class _Stored(BaseModel):
    blocks: tuple[Block, ...]
    design: SmoothDesign | None = None
    """Of a smooth model, like the next. It has no whitener."""
    places: list[list[int]] = []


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
        cycle = None
        if panel.calendar and counts is not None:
            cycle = CreditCycle.of(book, panel.calendar, estimate.block_at(book.spec.horizon), counts)
        of_fit = smooth_notices(panel) if is_smooth(panel) else thin_data_notices(panel, estimate.blocks)
        return cls(panel.pipeline, _predictor(estimate, cycle)), panel.summary, [*panel.notices, *of_fit]

    @classmethod
    def dry_run(cls, book: SurvivalData) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        panel = build_panel(book)
        if is_smooth(panel):
            plan_smooth(panel, Lifts.of(panel))
            return panel.pipeline, panel.summary, [*panel.notices, *smooth_notices(panel)]
        return panel.pipeline, panel.summary, [*panel.notices, *thin_data_notices(panel, plan_fit(panel)[1])]

    @classmethod
    def restore(
        cls, spec: Spec, pipeline: TermPipeline, text: bytes, arrays: Mapping[str, Floats], cycle: CreditCycle | None
    ) -> Self:
        stored = _Stored.model_validate_json(text)
        shared: dict[str, Any] = {"spec": spec, "blocks": stored.blocks}
        shared |= {name: arrays[name] for name in ("parameters", "covariance")}
        if stored.design:
            estimate = SmoothEstimate(design=stored.design, places=np.array(stored.places), **shared)
            return cls(pipeline, SmoothPredictor(estimate, cycle))
        basis = Basis(arrays["mean"], arrays["whitener"])
        return cls(pipeline, LinearPredictor(ForwardEstimate(basis=basis, **shared), cycle))

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        own = self.predictor.estimate
        if isinstance(own, SmoothEstimate):
            document, whitener = _Stored(blocks=own.blocks, design=own.design, places=own.places.tolist()), np.empty(0)
        else:
            document, whitener = _Stored(blocks=own.blocks), own.basis.whitener
        return document, (own.mean, whitener, own.parameters, own.covariance)

    def read_cohort(self, selection: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Floats]:
        return self._encoder.cohort(selection.rows, selection.landmarks)

    def at_dates(self, values: Floats, dates: Ints) -> Floats:
        return np.concatenate([values.T, dates[None]], dtype=np.float64).T

    def term_values(self, values: Floats) -> Floats:
        return values[:, : len(self.predictor.estimate.mean)]

    def at_reference(self, values: Floats, own: Sequence[str]) -> Floats:
        found, others = values.copy(), (~self.pipeline.terms_of(own)).nonzero()[0]
        found[:, others] = self.predictor.estimate.mean[others]
        return found

    def contrasts(self, values: Floats, reference: Floats, step: int) -> tuple[Floats, Floats]:
        return self.predictor.estimate.contrasts(values, reference, step)

    def curve_knots(self) -> dict[int, tuple[float, ...]]:
        if not isinstance(own := self.predictor.estimate, SmoothEstimate):
            return {}
        return own.design.knots()

    def diagnostics(self) -> dict[str, object]:
        return {"blocks": self.predictor.estimate.blocks}

    def coefficients(self) -> pl.DataFrame:
        unused = pl.DataFrame(self.pipeline.unused, schema={"cause": pl.String, "term": pl.String}, orient="row")
        every = self.predictor.estimate.coefficients(self.pipeline.names)
        return every.join(unused, on=["cause", "term"], how="anti", maintain_order="left")

    def prepare(self) -> None:
        super().prepare()
        _ = self._encoder, getattr(self.predictor, "fast_curves", None)

    @cached_property
    def _encoder(self) -> TermEncoder:
        return TermEncoder(self.pipeline, self.predictor.estimate.spec)


def _predictor(
    estimate: ForwardEstimate | SmoothEstimate, cycle: CreditCycle | None
) -> LinearPredictor | SmoothPredictor:
    return (
        SmoothPredictor(estimate, cycle) if isinstance(estimate, SmoothEstimate) else LinearPredictor(estimate, cycle)
    )
