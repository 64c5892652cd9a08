"""A fitted forward-intensity model, as `Model` and the stored format see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.data.selection import Selection
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.diagnosis import thin_data_notices
from riskcast.methods.forward.estimate import Block, ForwardEstimate
from riskcast.methods.forward.fit import fit_forward, plan_fit
from riskcast.methods.forward.panel import build_panel
from riskcast.methods.forward.predictor import ForwardPredictor
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress
from riskcast.spec import Spec
from riskcast.spec.requests import Scenario
from riskcast.terms.cohort import Cohort, TermEncoder
from riskcast.terms.pipeline import TermPipeline


class _Stored(BaseModel):
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class ForwardIntensity(FittedMethod[Floats]):
    ARRAYS = ("mean", "whitener", "parameters", "covariance")
    TYPICAL_ROWS = 4000
    MOST_CALIBRATED = 10**9
    REFERENCE = "A subject with each term at its mean in the fit."

    predictor: ForwardPredictor

    @classmethod
    def fit(
        cls, book: SurvivalData, seed: int, executor: Executor, progress: Progress
    ) -> tuple[Self, DataSummary, list[Notice]]:
        panel = build_panel(book)
        estimate, counts = fit_forward(panel, subprogress(progress, 0.2, 1.0))
        cycle = None
        if panel.calendar and counts is not None:
            cycle = CreditCycle.of(book, panel.calendar, estimate.block_at(book.spec.horizon), counts)
        notices = [*panel.notices, *thin_data_notices(panel, estimate.blocks)]
        return cls(panel.pipeline, ForwardPredictor(estimate, cycle)), panel.summary, notices

    @classmethod
    def dry_run(cls, book: SurvivalData) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        panel = build_panel(book)
        return panel.pipeline, panel.summary, [*panel.notices, *thin_data_notices(panel, plan_fit(panel)[1])]

    @classmethod
    def restore(
        cls, spec: Spec, pipeline: TermPipeline, text: bytes, arrays: Mapping[str, Floats], cycle: CreditCycle | None
    ) -> Self:
        estimate = ForwardEstimate(
            spec=spec,
            basis=Basis(arrays["mean"], arrays["whitener"]),
            blocks=_Stored.model_validate_json(text).blocks,
            parameters=arrays["parameters"],
            covariance=arrays["covariance"],
        )
        return cls(pipeline, ForwardPredictor(estimate, cycle))

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        own = self.predictor.estimate
        return _Stored(blocks=own.blocks), (own.basis.mean, own.basis.whitener, own.parameters, own.covariance)

    def read_cohort(self, selection: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Floats]:
        return self._encoder.cohort(selection.rows, selection.landmarks)

    def at_dates(self, values: Floats, dates: Ints) -> Floats:
        return np.concatenate([values.T, dates[None]], dtype=np.float64).T

    def term_values(self, values: Floats) -> Floats:
        return values[:, : len(self.predictor.estimate.basis.mean)]

    def at_reference(self, values: Floats, own: Sequence[str]) -> Floats:
        found, others = values.copy(), (~self.pipeline.terms_of(own)).nonzero()[0]
        found[:, others] = self.predictor.estimate.basis.mean[others]
        return found

    def diagnostics(self) -> dict[str, object]:
        return {"blocks": self.predictor.estimate.blocks}

    def coefficients(self) -> pl.DataFrame:
        unused = pl.DataFrame(self.pipeline.unused, schema={"cause": pl.String, "term": pl.String}, orient="row")
        every = self.predictor.estimate.coefficients(self.pipeline.names)
        return every.join(unused, on=["cause", "term"], how="anti", maintain_order="left")

    def prepare(self) -> None:
        super().prepare()
        _ = self._encoder, self.predictor.fast_curves

    @cached_property
    def _encoder(self) -> TermEncoder:
        return TermEncoder(self.pipeline, self.predictor.estimate.spec)
