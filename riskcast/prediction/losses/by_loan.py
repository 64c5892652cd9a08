"""Each loan's PDs, losses and stage."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.subject_warnings import SubjectWarnings
from riskcast.numerics.arrays import Floats
from riskcast.prediction.losses.book import Book, Loans
from riskcast.prediction.losses.staging import stage_loans
from riskcast.prediction.losses.uncertainty import counted_shares


@dataclass(frozen=True)
class LoanLosses:
    """Of one batch."""

    frame: pl.DataFrame
    """The columns of `ExpectedLoss.to_frame`, and `window`: the periods whose losses count."""
    by_scenario: Floats
    """Scenarios by loans."""
    by_period: Floats
    """Periods by two: the loss, and what the overlays add to it."""
    notices: SubjectWarnings

    @classmethod
    def of(cls, book: Book, open_loans: Loans, batch: slice) -> Self:
        request, loans = book.request.between(batch.start, batch.stop), open_loans.take(batch)
        options, reach, left = book.options, book.reach, loans.left
        in_life = np.arange(reach)[:, None] < left
        in_year = counted_shares(np.minimum(left, book.year), min(int(np.ceil(book.year)), reach))

        def spans(by_period: Floats) -> Floats:
            return np.array([np.einsum("pl,pl->l", by_period[: len(in_year)], in_year), by_period.sum(axis=0)])

        costs, scenarios = loans.exposures.costs(reach), request.weighted(options)
        chances, losses, notices = np.zeros_like(costs), [], list(loans.notices)
        for weight, each in scenarios:
            cohort = each.cohort(reach, options.cycle)
            own = np.diff(request.model.fitted.predictor.probabilities(cohort.inputs, reach).T, axis=0, prepend=0)
            own *= in_life
            chances += weight * own
            own *= costs
            losses.append(spans(own))
            for at, found in enumerate(cohort.notices):
                if found:
                    notices[at] = list(dict.fromkeys(notices[at] + found))

        pds = spans(chances)
        frame = stage_loans(loans.frame, request.selection, options.staging, pds[1])
        stage, is_staged = frame["stage"].to_numpy(), options.staging is not None
        by_span = np.where(stage == 3, loans.exposures.at_default * loans.exposures.loss_given_default, losses)
        loss_12m, loss_lifetime = np.tensordot([weight for weight, _ in scenarios], by_span, 1)
        window = np.select([stage == 1, stage == 2], [np.minimum(left, book.year), left], 0).astype(np.float64)
        pd_12m, pd_lifetime = np.where(stage == 3, 1, pds)
        frame = frame.with_columns(
            pd_12m=pd_12m,
            pd_lifetime=pd_lifetime,
            loss_12m=loss_12m,
            loss_lifetime=loss_lifetime,
            loss=pl.Series(np.where(stage == 1, loss_12m, loss_lifetime)),
            window=window,
        )
        costs *= chances
        if is_staged:
            costs *= counted_shares(window, reach)
        by_period = costs @ np.column_stack([np.ones(len(left)), book.uplift[batch]])
        return cls(frame, np.where(stage == 1, by_span[:, 0], by_span[:, 1]), by_period, notices)

    @classmethod
    def in_default(cls, book: Book, loans: Loans) -> Self:
        """The model has nothing to say of loans that are reported with the event."""
        loss = loans.exposures.at_default * loans.exposures.loss_given_default
        staged = loans.frame.with_columns(stage=3, stage_rule=pl.lit("default"), window=0.0)
        frame = staged.with_columns(pd_12m=1.0, pd_lifetime=1.0, loss_12m=loss, loss_lifetime=loss, loss=loss)
        by_scenario = np.tile(loss, (max(len(book.options.scenarios), 1), 1))
        return cls(frame, by_scenario, np.zeros((book.reach, 2)), loans.notices)
