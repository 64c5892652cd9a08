"""Subjects to be scored: each one's terms at a single landmark, built as the fit built them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.outcomes import warn_of_statuses
from riskcast.data.rows import Rows
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import Notice
from riskcast.io.numbers import refuse_open_points
from riskcast.numerics.arrays import Floats
from riskcast.spec import Spec
from riskcast.terms.familiar import FEWEST_IN_A_BATCH
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.values import CovariateReader

Inputs = TypeVar("Inputs", covariant=True)


@dataclass(slots=True)
class Cohort(Generic[Inputs]):
    ids: Sequence[str | int]
    landmarks: Floats
    inputs: Inputs
    """What the method needs to know of them."""
    notices: SubjectWarnings
    """By subject. It may be empty under a lenient pipeline."""
    batch_notices: Sequence[Notice] = ()
    """Of the subjects as a whole."""


class TermEncoder:
    """Applies a pipeline. All that does not depend on the subjects is worked out once."""

    def __init__(self, pipeline: TermPipeline, spec: Spec) -> None:
        self._pipeline, self._spec = pipeline, spec
        self._sources = {source.covariate.label: source for term in pipeline.terms for source in term.sources}
        self._reader = CovariateReader([source.covariate for source in self._sources.values()], spec)
        self._without_columns = [term for term in pipeline.terms if not term.names]
        in_rows = (term.covariate for term in pipeline.terms if not spec.series_of(term.covariate.column))
        self._too_old = pipeline.longest_follow_up + pipeline.age_margin
        self._periods_read = max((covariate.periods_read for covariate in in_rows), default=1)

    def cohort(self, rows: Rows, landmarks: Floats) -> Cohort[Floats]:
        """`rows` are in order, and stop at each subject's landmark."""
        position, age = rows.clock.to_landmarks(
            rows.subject, rows.time, rows.origins(), landmarks, aligned=self._pipeline.regular
        )
        grid = LandmarkGrid.lay(rows, position, None, age, landmarks)
        if self._pipeline.is_lenient:
            return Cohort(rows.ids, landmarks, self.encode(grid, [], []), [])
        warnings: SubjectWarnings = [[] for _ in rows.ids]
        of_batch: list[Notice] = []
        values = self.encode(grid, warnings, of_batch)
        self._warn_of_times(warnings, grid)
        warn_of_statuses(warnings, rows, landmarks)
        return Cohort(rows.ids, landmarks, values, warnings, of_batch)

    def encode(self, grid: LandmarkGrid, warnings: SubjectWarnings, of_batch: list[Notice]) -> Floats:
        """Subjects by terms, on a grid with one landmark for each. Nothing is added to an empty list of `warnings`."""
        pipeline = self._pipeline
        for term in self._without_columns:
            # A category with no column left is read only to catch an unseen level, so it need not be sent.
            if not grid.rows.table.has(term.covariate.column or ""):
                others = tuple(each for each in pipeline.terms if each is not term)
                return TermEncoder(replace(pipeline, terms=others), self._spec).encode(grid, warnings, of_batch)
        values = self._reader.read(grid)
        for label, source in self._sources.items() if pipeline.decimal_comma else ():
            if (own := values[label]).rows and not own.spellings:
                refuse_open_points(own.rows.column(source.covariate.column or ""))
        for label, source in self._sources.items() if warnings else ():
            source.warn(warnings, values[label])
        for label, source in self._sources.items() if len(warnings) >= FEWEST_IN_A_BATCH else ():
            of_batch += source.batch_notices(values[label].values)
        columns = [term.encode(values) for term in pipeline.terms]
        return np.concatenate(columns).T if columns else np.empty((len(grid.row), 0))

    def _warn_of_times(self, warnings: SubjectWarnings, grid: LandmarkGrid) -> None:
        longest, too_stale = self._pipeline.longest_follow_up, self._pipeline.longest_silence + 1
        if grid.oldest >= self._too_old:
            warn(
                warnings,
                "extrapolation",
                grid.age >= self._too_old,
                lambda at: (
                    f"The landmark is {grid.age[at]:.6g} periods from the origin, and the fit followed no subject "
                    f"beyond {longest:.6g}; the curves are an extrapolation."
                ),
            )
        if grid.youngest <= -1:
            detail = "The landmark is a period or more before the origin. Check that both are on the same clock."
            warn(warnings, "before_origin", grid.age <= -1, detail)
        if grid.stalest >= too_stale:
            warn(
                warnings,
                "stale_history",
                grid.staleness >= too_stale,
                lambda at: (
                    f"The last row is {grid.staleness[at]:.6g} periods before the landmark, older than any in the fit."
                ),
            )
        if grid.least_covered < (wanted := self._periods_read):
            sent = grid.periods_covered
            # With no origin to go by, a young subject looks the same as an old one whose past was left out.
            may_be_older = (grid.age >= sent) | self._spec.counts_from_first_row
            warn(
                warnings,
                "short_history",
                (sent < wanted) & may_be_older,
                lambda at: (
                    f"The rows cover {sent[at]:.0f} of the {wanted} periods that the model reads. "
                    "Send any earlier ones too."
                ),
            )
