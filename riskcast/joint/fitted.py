"""A fitted joint model, as `Model` and the stored format see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.arrays import Floats
from riskcast.errors import Notice
from riskcast.joint import report
from riskcast.joint.cohort import build_outlooks
from riskcast.joint.conditional import first_draws, fit_conditional
from riskcast.joint.estimate import Estimate, JointFit
from riskcast.joint.kernel import fit_kernel, kernel_likelihood
from riskcast.joint.predictor import JointPredictor, Outlooks
from riskcast.joint.structure import Structure
from riskcast.joint.training import build_training
from riskcast.panel.book import Book
from riskcast.panel.cohort import Cohort, Recipe
from riskcast.panel.selection import Selection
from riskcast.panel.summary import DataSummary
from riskcast.parts import Spread
from riskcast.progress import Progress, between
from riskcast.requests import Scenario
from riskcast.spec import Spec
from riskcast.threads import cores, thread_map

_ESTIMATORS = {"conditional": fit_conditional, "kernel": fit_kernel}


class _Stored(BaseModel):
    structure: Structure
    fit: JointFit


@dataclass(frozen=True)
class JointFitted:
    ARRAYS: ClassVar = ("parameters", "covariance", "simulation_errors", "resamples")
    TYPICAL_ROWS: ClassVar = 1000
    MOST_CALIBRATED: ClassVar = 5000
    MOST_LANDMARKS: ClassVar = 32
    REFERENCE: ClassVar = (
        "A subject of the same age with constants and series at their means in the fit, paths unseen and a count of 0."
    )

    recipe: Recipe
    predictor: JointPredictor

    @classmethod
    def fit(cls, book: Book, seed: int, spread: Spread, progress: Progress) -> tuple[Self, DataSummary, list[Notice]]:
        training = build_training(book)
        with thread_map(cores()) as each:
            estimate, notices = _ESTIMATORS[book.spec.options.estimator](
                training, seed, each, spread, between(progress, 0.05, 1)
            )
        fitted = cls(training.recipe, JointPredictor(training.structure, estimate))
        return fitted, training.summary, [*training.notices, *notices]

    @classmethod
    def rehearse(cls, book: Book) -> tuple[Recipe, DataSummary, list[Notice]]:
        """All that a fit does, and refuses, before it starts to search."""
        training = build_training(book)
        if book.spec.options.estimator == "kernel":
            kernel_likelihood(training, 0)
        first_draws(training)
        return training.recipe, training.summary, list(training.notices)

    @classmethod
    def restore(cls, spec: Spec, recipe: Recipe, text: bytes, arrays: Mapping[str, Floats]) -> Self:
        stored = _Stored.model_validate_json(text)
        return cls(recipe, JointPredictor(stored.structure, Estimate(fit=stored.fit, **arrays)))

    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        estimate = self.predictor.estimate
        arrays = [getattr(estimate, name) for name in self.ARRAYS]
        return _Stored(structure=self.predictor.structure, fit=estimate.fit), arrays

    def cohort(self, chosen: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Outlooks]:
        return build_outlooks(chosen.rows, chosen.landmarks, self.recipe, self.predictor.structure, horizon, scenarios)

    def term_values(self, outlooks: Outlooks) -> Floats:
        return outlooks.latest

    def at_reference(self, outlooks: Outlooks, own: Sequence[str]) -> Outlooks:
        """With every covariate but those in `own` as the reference has it."""
        old, kept = outlooks.timelines, self.recipe.terms_of(own)
        keeps = {role: kept[places] for role, places in self.predictor.structure.place.items()}
        new = replace(
            old,
            constants=old.constants * keeps["constant"],
            external=old.external * keeps["external"],
            lines=old.lines * keeps["linear_mixed"][:, None],
            walks=np.where(keeps["markov"], old.walks, np.nan),
        )
        if not keeps["count"].all():
            new = replace(new, start_count=0 * old.start_count, low=0 * old.low, high=0 * old.high)
        return replace(outlooks, timelines=new)

    def lenient(self) -> Self:
        return replace(self, recipe=self.recipe.lenient())

    def coefficients(self) -> pl.DataFrame:
        return report.coefficients(self.predictor.structure, self.predictor.estimate)

    def processes(self) -> pl.DataFrame:
        return report.processes(self.predictor.structure, self.predictor.estimate)

    def baselines(self, centred: bool) -> pl.DataFrame:
        longest = self.recipe.longest_follow_up
        return report.baselines(self.predictor.structure, self.predictor.estimate, longest, centred)
