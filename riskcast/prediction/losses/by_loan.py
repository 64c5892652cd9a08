"""Each loan's PDs, losses and stage. Loans are taken in batches, so that a long life needs no more memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.subject_warnings import SubjectWarnings
from riskcast.errors import Notice
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.losses.exposures import Exposures
from riskcast.prediction.losses.staging import RULES, STAGE_OF_RULE, origination_pd, staging_rules
from riskcast.prediction.losses.uncertainty import counted_shares
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import ExpectedLossOptions


@dataclass(frozen=True)
class LoanLosses:
    """Of one batch."""

    frame: pl.DataFrame
    """The model's columns of `ExpectedLoss.to_frame`, and `window`: the periods whose losses count."""
    by_scenario: Floats
    """Scenarios by loans."""
    by_period: Floats
    """Periods by two: the loss, and what the overlays add to it."""
    notices: SubjectWarnings

    @classmethod
    def of(
        cls,
        request: PredictionRequest,
        options: ExpectedLossOptions,
        exposures: Exposures,
        left: Ints,
        uplift: Floats,
        year: float,
        reach: int,
    ) -> Self:
        """`uplift` is by loan: what the overlays add, as a share of its loss. `year` is in periods."""
        fitted, costs = request.model.fitted, exposures.costs(reach)
        in_life, in_year = counted_shares(left.astype(np.float64), reach), counted_shares(np.minimum(left, year), reach)
        chances, losses, notices = np.zeros_like(costs), [], [dict[Notice, None]() for _ in left]
        for weight, each in request.weighted(options):
            cohort = each.cohort(reach, options.cycle)
            own = np.diff(fitted.predictor.probabilities(cohort.inputs, reach).T, axis=0, prepend=0) * in_life
            chances += weight * own
            own *= costs
            losses.append([np.einsum("pl,pl->l", own, in_year), own.sum(axis=0)])
            for seen, found in zip(notices, cohort.notices, strict=True):
                seen.update(dict.fromkeys(found))
        pds, costs = np.array([np.einsum("pl,pl->l", chances, in_year), chances.sum(axis=0)]), costs * chances

        stage, columns = np.full(len(left), 2), dict[str, pl.Series | Floats]()
        if staging := options.staging:
            earlier = origination_pd(request, staging, left, options.cycle) if staging.compares_pds else None
            rule = staging_rules(request, staging, pds[1], earlier)
            stage, columns["stage_rule"] = STAGE_OF_RULE[rule], pl.Series(RULES).gather(rule)
            columns |= {} if earlier is None else {"pd_at_origination": earlier}
        window = np.select([stage == 1, stage == 2], [np.minimum(left, year), left], 0)
        by_span = np.where(stage == 3, exposures.at_default * exposures.loss_given_default, losses)
        by_scenario = np.where(stage == 1, by_span[:, 0], by_span[:, 1])
        weights, pds = [weight for weight, _ in request.weighted(options)], np.where(stage == 3, 1, pds)
        loss_12m, loss_lifetime = np.tensordot(weights, by_span, 1)
        frame = pl.DataFrame(
            {"pd_12m": pds[0], "pd_lifetime": pds[1], "loss_12m": loss_12m, "loss_lifetime": loss_lifetime}
            | {"stage": stage, "loss": np.where(stage == 1, loss_12m, loss_lifetime), "window": window}
            | columns
        )
        by_period = (costs * counted_shares(window, reach)) @ np.column_stack([np.ones(len(left)), uplift])
        return cls(frame, by_scenario, by_period, [list(each) for each in notices])
