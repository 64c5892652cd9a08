"""How long each subject was watched, in periods. Both methods start a fit from this."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.histories import Histories
from riskcast.data.joins import JoinedTable
from riskcast.data.outcomes import list_outcomes
from riskcast.data.statuses import ACTIVE
from riskcast.data.summary import BlankCount, DataSummary, OutcomeCount
from riskcast.data.survival_data import SurvivalData
from riskcast.data.time_checks import time_notices
from riskcast.data.weights import weight_notices
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.table import DECIMAL
from riskcast.numerics.arrays import Flags, Floats, Ints, starts_group
from riskcast.spec import Spec
from riskcast.terms.kinds import AnyTerm
from riskcast.terms.pipeline import TermPipeline

ORIGIN_IS_FIRST_ROW = Notice(
    "origin_is_first_row",
    "Time since origin counts from each subject's first row, so scoring needs whole histories: a subject whose "
    "early rows are left out is taken as younger than it is. Name a column in `data.origin` to lift this.",
)


@dataclass(frozen=True)
class FollowUp:
    book: SurvivalData
    histories: Histories
    regular: bool
    position: Floats
    """By row: periods since its subject's entry."""
    first_age: Floats
    """By subject: periods from its origin to its entry."""
    duration: Floats
    """By subject: periods from its entry to its end."""

    @classmethod
    def of(cls, book: SurvivalData) -> Self:
        histories, spec = book.histories, book.spec
        clock, (regular, position, duration) = book.clock, book.timing
        _check_events(spec, histories.cause[duration > 0], int((histories.cause == 0).sum()))
        return cls(book, histories, regular, position, clock.periods(histories.origin, histories.entry), duration)

    @property
    def exposed(self) -> Flags:
        return self.duration > 0

    def pipeline(self, terms: tuple[AnyTerm, ...], longest_silence: float, used: Flags | None = None) -> TermPipeline:
        """`used` is rates by terms."""
        rates, names = self.book.spec.rates, [name for term in terms for name in term.names]
        return TermPipeline(
            terms=terms,
            regular=self.regular,
            decimal_comma=DECIMAL in self.book.frame and "," in self.book.frame[DECIMAL],
            longest_follow_up=float((self.first_age + self.duration)[self.exposed].max()),
            longest_history=int(np.ceil(self.duration.max())),
            longest_silence=longest_silence,
            allows_ageing=True,
            data_end=self.book.span[1],
            unused=() if used is None else tuple((rates[rate], names[term]) for rate, term in np.argwhere(~used)),
        )

    def summary(self, blanks: tuple[BlankCount, ...], dropped_terms: tuple[str, ...]) -> DataSummary:
        histories, cause = self.histories, self.histories.cause[self.exposed]
        causes = enumerate(histories.rows.spec.causes)
        return DataSummary(
            rows=self.book.frame.height,
            subjects=len(np.unique(histories.owner[self.exposed])),
            person_periods=int(np.ceil(self.duration).sum()),
            outcomes=tuple(OutcomeCount(each.name, int((cause == at).sum())) for at, each in causes),
            censored=int((cause == ACTIVE).sum()),
            duplicate_rows=histories.duplicate_rows,
            rows_after_outcome=histories.rows_after_outcome,
            rows_without_length=histories.rows_without_length,
            subjects_without_exposure=int((~self.exposed & starts_group(histories.owner)).sum()),
            gaps=histories.gaps,
            blanks=blanks,
            dropped_terms=dropped_terms,
            latest_time=self.book.span[1],
        )

    def notices(self) -> Iterator[Notice]:
        yield from self.histories.notices
        yield from time_notices(self.histories)
        yield from self._without_exposure()
        if self.book.weights is not None:
            yield from weight_notices(self.book.weights, self.histories.rows)
        if isinstance(table := self.histories.rows.table, JoinedTable):
            yield from (other.unmatched_notice(self.book.spec) for other in table.others if len(other.unmatched))

    def _without_exposure(self) -> Iterator[Notice]:
        histories, lost = self.histories, ~self.exposed & starts_group(self.histories.owner)
        if not lost.any():
            return
        cause, spec = histories.cause[lost], self.book.spec
        detail = (
            f"Left out {counted(len(cause), 'subject')} whose history ends where it starts, with "
            f"{list_outcomes(cause, spec)}"
        )
        if (cause == 0).any():
            detail += f", of the data's {(histories.cause == 0).sum():,} events. "
            if (histories.end > histories.origin)[lost & (histories.cause == 0)].any():
                detail += (
                    'If every subject was followed from its origin, the risks are too low: set "entry": "origin". If '
                    "subjects joined later, as seasoned loans do, leave it: that would count time in which none could "
                    "fail"
                )
            else:
                detail += "If these came soon after the start, the first risks are too low: give them a small time"
        yield Notice("subjects_without_exposure", f"{detail}.")


def _check_events(spec: Spec, cause: Ints, events_in_data: int) -> None:
    if (cause == 0).any():
        if len(cause) == 1:
            raise InputError("too_few_subjects", "One subject cannot show uncertainty. Check `data.subject`.")
        return
    if events_in_data:
        detail = (
            f"Every event ({events_in_data:,}) falls on its subject's first row, so none has any time at risk. "
            'Name the column of event times in `data.end_time`, or set "entry": "origin".'
        )
    else:
        columns = list(map(quote, dict.fromkeys(rule.column for rule in spec.rules[0]) or [spec.event.time]))
        codes = [quote(code) for rule in spec.rules[0] for code in rule.codes]
        field = next(name for name in ("codes", "when", "time") if getattr(spec.event, name))
        shown = f"with {list_some(codes, len(codes))}" if codes else "by its rules"
        detail = (
            f"No subject has the event {quote(spec.event.name)}: column {list_some(columns, len(columns))} never "
            f"closes a history {shown}. Check `event.{field}`, or use data with events."
        )
    raise InputError("no_events", detail)
