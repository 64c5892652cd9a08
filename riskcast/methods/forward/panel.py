"""The panel that a model is fitted to: every subject at every landmark."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.series import SeriesReader
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import cycle_calendar
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW, FollowUp
from riskcast.numerics.arrays import Flags, Floats, Ints, starts_group
from riskcast.spec import Spec
from riskcast.terms.learning import LearnedTerms, check_size, learn_terms
from riskcast.terms.moments import Moments
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.series import with_means

_IRREGULAR = Notice(
    "irregular_reports",
    "Reports are not whole periods apart, so each landmark uses the last report before it, and outcomes "
    "count from when they were reported. If reports are meant to be regular, check `period` and the times.",
)


class PanelSeries(NamedTuple):
    """The external series, as they stood at each landmark."""

    terms: tuple[NumberTerm, ...]
    values: Floats
    """Series by landmarks."""
    used: Flags
    """Causes by series."""
    readers: list[SeriesReader]


@dataclass(frozen=True)
class Panel:
    spec: Spec
    pipeline: TermPipeline
    """Of the terms that act from the landmark, and so without the external series."""
    values: Floats
    """Terms by landmarks; the landmarks are in order of subject and time."""
    moments: Moments
    used: Flags
    """Causes by terms."""
    duration: Floats
    """By subject: periods from its first landmark to its end."""
    cause: Ints
    weights: Floats | None
    rank: Ints
    """By subject: its place in order of id."""
    cluster: Ints
    """By subject: the same, but shared by the spells of one that cured."""
    calendar: Calendar | None
    """If the fit has calendar effects."""
    last_date: Ints
    """By subject: of its last landmark, on that calendar; 0 if there is none."""
    summary: DataSummary
    notices: tuple[Notice, ...]
    series: PanelSeries | None = None
    has_cycle: bool = False
    """Whether the calendar effects are to be forecast. Series need them even if not."""

    @property
    def whole_pipeline(self) -> TermPipeline:
        """With the series last."""
        if (series := self.series) is None:
            return self.pipeline
        causes, names = self.spec.rates, [term.covariate.label for term in series.terms]
        unused = tuple((causes[cause], names[at]) for cause, at in np.argwhere(~series.used))
        return replace(self.pipeline, terms=self.pipeline.terms + series.terms, unused=self.pipeline.unused + unused)

    def weight_unit(self, cause: int) -> float:
        """Priors, and floors under variances, are set against the outcomes that were really seen."""
        return 1.0 if self.weights is None else typical_weight(self.weights, self.cause == cause)

    @cached_property
    def landmarks(self) -> Ints:
        """By subject: how many it has."""
        return np.ceil(self.duration).astype(np.int64)

    @cached_property
    def has_other_spells(self) -> Flags:
        return np.asarray(np.bincount(self.cluster)[self.cluster] > 1)

    @cached_property
    def last_landmark(self) -> Ints:
        return np.asarray(self.landmarks.cumsum() - 1)


def build_panel(book: SurvivalData) -> Panel:
    follow_up, spec = FollowUp.of(book), book.spec
    histories, duration, exposed = follow_up.histories, follow_up.duration, follow_up.exposed
    check_size(np.ceil(duration).sum(), len(spec.covariates))

    landmarks = np.ceil(duration).astype(np.int64)
    grid = LandmarkGrid.lay(histories.rows, follow_up.position, landmarks, follow_up.first_age, histories.entry)
    learned = learn_terms([each for each in spec.covariates if not each.moves], grid, book.weights)
    external = [learn_terms(own, grid, book.weights)] if (own := spec.following("external")) else []
    pipeline = follow_up.pipeline(learned.terms, grid.stalest, learned.used)
    parts = [learned, *external]
    summary = follow_up.summary(sum((each.blanks for each in parts), ()), sum((each.dropped for each in parts), ()))
    notices = [*summary.notices(), *(notice for each in parts for notice in each.notices), *follow_up.notices()]
    if not follow_up.regular and follow_up.position.any() and not spec.has_visits:
        notices.append(_IRREGULAR)
    if spec.counts_from_first_row and any(covariate.kind == "time_since_origin" for covariate in spec.covariates):
        notices.append(ORIGIN_IS_FIRST_ROW)
    calendar, of_calendar = cycle_calendar(book)
    has_cycle, series = calendar is not None, next((_series(each, grid, book) for each in external if each.terms), None)
    calendar = Calendar.of(book) if series else calendar
    last_date = calendar.dates(book.clock, histories.entry) + landmarks - 1 if calendar else 0 * landmarks
    rank, owner = np.argsort(np.argsort(histories.rows.ranks()[exposed])), histories.owner[exposed]
    return Panel(
        spec=spec,
        pipeline=pipeline,
        values=learned.values,
        moments=learned.moments,
        used=learned.used,
        duration=duration[exposed],
        cause=histories.cause[exposed],
        weights=None if book.weights is None else book.weights[exposed],
        rank=rank,
        cluster=np.unique(rank[starts_group(owner)][starts_group(owner).cumsum() - 1], return_inverse=True)[1],
        calendar=calendar,
        last_date=last_date[exposed],
        summary=summary,
        notices=(*notices, *of_calendar),
        series=series,
        has_cycle=has_cycle,
    )


def _series(learned: LearnedTerms, grid: LandmarkGrid, book: SurvivalData) -> PanelSeries:
    terms = tuple(with_means(term, book) for term in learned.terms if isinstance(term, NumberTerm))
    joins = [join for term in terms if (join := book.spec.series_of(term.covariate.column))]
    readers = {join: SeriesReader.at(join, grid.rows, grid.row, grid.times()) for join in set(joins)}
    return PanelSeries(terms, learned.values, learned.used, [readers[join] for join in joins])
