"""A fitted forward-intensity model, as `Model` and the stored format see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.arrays import Floats
from riskcast.errors import Notice
from riskcast.forward.basis import Basis
from riskcast.forward.diagnosis import thin_data_notices
from riskcast.forward.fit import fit_forward, plan_fit
from riskcast.forward.predictor import Block, ForwardPredictor
from riskcast.panel.book import Book
from riskcast.panel.cohort import Cohort, Recipe, build_cohort
from riskcast.panel.selection import Selection
from riskcast.panel.summary import DataSummary
from riskcast.panel.training import build_panel
from riskcast.parts import Spread
from riskcast.progress import Progress, between
from riskcast.requests import Scenario
from riskcast.spec import Spec


class _Stored(BaseModel):
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class ForwardFitted:
    ARRAYS: ClassVar = ("mean", "whitener", "parameters", "covariance")
    TYPICAL_ROWS: ClassVar = 4000
    MOST_CALIBRATED: ClassVar = 10**9
    MOST_LANDMARKS: ClassVar = 96
    REFERENCE: ClassVar = "A subject with each term at its mean in the fit."

    recipe: Recipe
    predictor: ForwardPredictor

    @classmethod
    def fit(cls, book: Book, seed: int, spread: Spread, progress: Progress) -> tuple[Self, DataSummary, list[Notice]]:
        panel = build_panel(book)
        predictor = fit_forward(panel, between(progress, 0.2, 1.0))
        notices = [*panel.notices, *thin_data_notices(panel, predictor.blocks)]
        return cls(panel.recipe, predictor), panel.summary, notices

    @classmethod
    def rehearse(cls, book: Book) -> tuple[Recipe, DataSummary, list[Notice]]:
        """All of a fit but its estimates."""
        panel = build_panel(book)
        return panel.recipe, panel.summary, [*panel.notices, *thin_data_notices(panel, plan_fit(panel)[1])]

    @classmethod
    def restore(cls, spec: Spec, recipe: Recipe, text: bytes, arrays: Mapping[str, Floats]) -> Self:
        predictor = ForwardPredictor(
            spec=spec,
            basis=Basis(arrays["mean"], arrays["whitener"]),
            blocks=_Stored.model_validate_json(text).blocks,
            parameters=arrays["parameters"],
            covariance=arrays["covariance"],
        )
        return cls(recipe, predictor)

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        predictor, basis = self.predictor, self.predictor.basis
        return _Stored(blocks=predictor.blocks), (
            basis.mean,
            basis.whitener,
            predictor.parameters,
            predictor.covariance,
        )

    def cohort(self, chosen: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Floats]:
        return build_cohort(chosen.rows, chosen.landmarks, self.recipe)

    def term_values(self, values: Floats) -> Floats:
        return values

    def at_reference(self, values: Floats, own: Sequence[str]) -> Floats:
        """With every covariate but those in `own` as the reference has it."""
        return np.where(self.recipe.terms_of(own), values, self.predictor.basis.mean)

    def lenient(self) -> Self:
        return replace(self, recipe=self.recipe.lenient())

    def coefficients(self) -> pl.DataFrame:
        unused = pl.DataFrame(self.recipe.unused, schema={"cause": pl.String, "term": pl.String}, orient="row")
        every = self.predictor.coefficients(self.recipe.names)
        return every.join(unused, on=["cause", "term"], how="anti", maintain_order="left")
