"""What a method must offer. Scoring, validation, storage and the service are written against this alone.

To add a method, subclass `FittedMethod`, list the class in `registry.py`, and name it in `spec/options.py`.
`tests/methods/test_contract.py` runs over every method in the registry.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from riskcast.data.selection import Selection
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.methods.curves import Inputs, Predictor
from riskcast.methods.cycle.credit_cycle import THROUGH_THE_CYCLE, CreditCycle
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress
from riskcast.spec import Spec
from riskcast.spec.requests import CycleBasis
from riskcast.spec.scenarios import Scenario
from riskcast.terms.cohort import Cohort
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.series import future_row_notices

MEASURES = ("estimate", "std_error", "lower", "upper")
PROCESS_COLUMNS = {"covariate": pl.String, "parameter": pl.String} | dict.fromkeys(MEASURES, pl.Float64)
BASELINE_COLUMNS = {"cause": pl.String, "time": pl.Float64} | dict.fromkeys(MEASURES, pl.Float64)


@dataclass(frozen=True)
class FittedMethod(ABC, Generic[Inputs]):
    """One method's estimates. The class fits and restores; an instance predicts and reports."""

    ARRAYS: ClassVar[tuple[str, ...]]
    """The names under which the arrays of `stored` are saved."""
    REFERENCE: ClassVar[str]
    """The subject that reasons are measured against, in a sentence."""
    TYPICAL_ROWS: ClassVar[int]
    """How many landmarks it can afford to score for the bins of drift and the checks before promotion."""
    MOST_CALIBRATED: ClassVar[int]
    """How many subjects it can afford in a fit that only serves a check."""

    pipeline: TermPipeline
    predictor: Predictor[Inputs]

    @classmethod
    @abstractmethod
    def fit(
        cls, book: SurvivalData, seed: int, executor: Executor, progress: Progress
    ) -> tuple[Self, DataSummary, list[Notice]]:
        """The estimates, what was used of the data, and the warnings."""

    @classmethod
    @abstractmethod
    def dry_run(cls, book: SurvivalData) -> tuple[TermPipeline, DataSummary, list[Notice]]:
        """All that `fit` does, and refuses, before it starts to estimate."""

    @abstractmethod
    def stored(self) -> tuple[BaseModel, Sequence[Floats]]:
        """A document and the `ARRAYS`. Both are part of the stored format."""

    @classmethod
    @abstractmethod
    def restore(
        cls, spec: Spec, pipeline: TermPipeline, text: bytes, arrays: Mapping[str, Floats], cycle: CreditCycle | None
    ) -> Self:
        """From what `stored` gave, with the document as JSON."""

    @abstractmethod
    def read_cohort(self, selection: Selection, horizon: int, scenarios: Sequence[Scenario]) -> Cohort[Inputs]:
        """The subjects as the predictor takes them, but for the cycle. `scenarios` is by subject."""

    @abstractmethod
    def at_dates(self, inputs: Inputs, dates: Ints) -> Inputs:
        """For a model with a cycle: with the date of each subject's landmark on the cycle's calendar."""

    @abstractmethod
    def term_values(self, inputs: Inputs) -> Floats:
        """Subjects by terms, at the landmark."""

    @abstractmethod
    def at_reference(self, inputs: Inputs, own: Sequence[str]) -> Inputs:
        """With every covariate but those in `own` as the reference subject has it."""

    @abstractmethod
    def coefficients(self) -> pl.DataFrame:
        """At least `cause`, `step`, `term`, `estimate` and `std_error`."""

    @abstractmethod
    def contrasts(self, values: Floats, reference: Floats, step: int) -> tuple[Floats, Floats]:
        """Each cause's log hazard ratio in a step, of some terms against others, and its standard error: both as
        causes by points. `values` and `reference` are terms by points."""

    def curve_knots(self) -> dict[int, tuple[float, ...]]:
        """By the place of each term that the method gave a curve of its own: the values at which that curve bends."""
        return {}

    @abstractmethod
    def diagnostics(self) -> dict[str, object]:
        """Its own fields of `Diagnostics`."""

    def cohort(
        self, selection: Selection, horizon: int, scenarios: Sequence[Scenario], basis: CycleBasis = "current"
    ) -> Cohort[Inputs]:
        """The subjects as the predictor takes them, each facing the cycle as it stood at its landmark."""
        cohort, cycle = self.read_cohort(selection, horizon, scenarios), self.predictor.cycle
        if cycle:
            dates = cycle.dates(selection.rows.clock, selection.landmarks, basis)
            cohort.inputs = self.at_dates(cohort.inputs, dates)
            if cohort.notices:
                cycle.warn_if_stale(cohort.notices, selection.rows.clock, dates)
        if selection.rows.series and cohort.notices:
            cohort.batch_notices = [*cohort.batch_notices, *future_row_notices(selection, self.pipeline, scenarios)]
        return cohort

    def processes(self) -> pl.DataFrame:
        """The parameters of the covariates' own paths, if it models any."""
        return pl.DataFrame(schema=PROCESS_COLUMNS)

    def baselines(self, centred: bool) -> pl.DataFrame:
        """The cumulative baseline hazards, if it has any."""
        return pl.DataFrame(schema=BASELINE_COLUMNS)

    def prepare(self) -> None:
        """Do now what the first score would otherwise wait for."""
        if cycle := self.predictor.cycle:
            cycle.outlook(np.array([THROUGH_THE_CYCLE, cycle.calendar.last, cycle.calendar.last + 1]), 1)

    def lenient(self) -> Self:
        """For judging a fit on other data: a new level is taken as the commonest, and warnings may be left out."""
        return replace(self, pipeline=self.pipeline.lenient())
