"""The panel that a model is fitted to: every subject at every landmark."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import cycle_calendar
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW, FollowUp
from riskcast.numerics.arrays import Flags, Floats, Ints, starts_group
from riskcast.spec import Spec
from riskcast.terms.learning import check_size, learn_terms
from riskcast.terms.moments import Moments
from riskcast.terms.pipeline import TermPipeline

_IRREGULAR = Notice(
    "irregular_reports",
    "Reports are not whole periods apart, so each landmark uses the last report before it, and outcomes "
    "count from when they were reported. If reports are meant to be regular, check `period` and the times.",
)


@dataclass(frozen=True)
class Panel:
    spec: Spec
    pipeline: TermPipeline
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
    learned = learn_terms(spec.covariates, grid, book.weights)
    pipeline = follow_up.pipeline(learned.terms, grid.stalest, learned.used)
    summary = follow_up.summary(learned.blanks, learned.dropped)
    notices = [*summary.notices(), *learned.notices, *follow_up.notices()]
    if not follow_up.regular and follow_up.position.any() and not spec.has_visits:
        notices.append(_IRREGULAR)
    if spec.counts_from_first_row and any(covariate.kind == "time_since_origin" for covariate in spec.covariates):
        notices.append(ORIGIN_IS_FIRST_ROW)
    calendar, of_calendar = cycle_calendar(book)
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
    )
