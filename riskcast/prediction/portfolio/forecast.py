"""From a request to its portfolio's forecast."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from riskcast.data.selection import refuse_repeated_ids
from riskcast.errors import InputError, Notice
from riskcast.prediction import request_columns
from riskcast.prediction.portfolio.assess import assess
from riskcast.prediction.portfolio.holdings import Holdings, LossWeights
from riskcast.prediction.portfolio.results import Portfolio, Segment
from riskcast.prediction.portfolio.shock import CycleShock, Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.spec.losses import LARGEST_EXPOSURE, Losses
from riskcast.spec.requests import PortfolioOptions


def forecast_portfolio(request: PredictionRequest, options: PortfolioOptions) -> Portfolio:
    rows, predictor, reach = request.selection.rows, request.model.fitted.predictor, max(request.horizons)
    refuse_repeated_ids(rows.ids)
    losses = _loss_weights(request, options.losses, reach) if options.losses else None
    segments = request_columns.segments(rows, options.segment) if options.segment else {}
    cohort, left = request.cohort_and_terms(reach, options)
    for name in sorted(options.columns - {options.maturity}):
        request_columns.warn_of_dates(rows, name, cohort.notices)
    holdings = Holdings(predictor, predictor.for_portfolio(cohort.inputs, reach), reach, left, losses)
    shock = _shock(request, options, reach) if options.shock == "auto" else None

    of_groups: dict[Notice, None] = {}

    def group(holdings: Holdings) -> dict[str, Any]:
        found, own_notices = assess(holdings, shock or NO_SHOCK, request.horizons, options)
        of_groups.update(dict.fromkeys(own_notices))
        return vars(found)

    first = float(cohort.landmarks[0])
    return Portfolio(
        **group(holdings),
        landmark=rows.clock.show(first) if (cohort.landmarks == first).all() else None,
        horizons=request.horizons,
        level=options.level,
        cycle=options.cycle if request.model.cycle else None,
        draws=options.draws,
        seed=options.seed,
        shock="calibrated" if shock else "none",
        segments=[Segment(name=name, **group(holdings.take(own))) for name, own in segments.items()],
        warnings=[
            *_shock_notices(request, options),
            *request.weight_notices(),
            *of_groups,
            *request.notices,
            *pooled_warnings(cohort.ids, cohort.notices),
        ],
    )


def _shock(request: PredictionRequest, options: PortfolioOptions, reach: int) -> Shock | None:
    """Where landmarks differ, the cycle's spread is that from the latest."""
    if (cycle := request.model.cycle) is None:
        return request.model.shock
    date = cycle.dates(request.selection.rows.clock, request.selection.landmarks, options.cycle).max()
    return CycleShock.of(cycle, int(date), reach, request.model.data)


def _loss_weights(request: PredictionRequest, losses: Losses, reach: int) -> LossWeights:
    rows = request.selection.rows
    per_year = rows.clock.periods_per_year
    if per_year and losses.periods_per_year:
        raise InputError("invalid_request", "The model's dates give the length of a year. Remove `periods_per_year`.")
    if not (per_year := per_year or losses.periods_per_year) and losses.discount_rate:
        raise InputError("invalid_request", "Times are numbers, so `discount_rate` needs `periods_per_year`.")
    exposure = request_columns.amounts(rows, losses.exposure, LARGEST_EXPOSURE, "Give a credit balance as 0.")
    request.notices += request_columns.exposure_notices(losses.exposure, exposure)
    share = request_columns.amounts(rows, losses.loss_given_default, 1, "Write 45% as 0.45, or with its sign.")
    years = np.minimum(np.arange(1, reach + 1) / (per_year or 1), 100)
    return LossWeights(exposure * share, (1 + losses.discount_rate) ** -years)


def _shock_notices(request: PredictionRequest, options: PortfolioOptions) -> Iterator[Notice]:
    spec, shock = request.model.spec, request.model.shock
    if options.shock == "none" or not (shock or request.model.cycle):
        why = "The snapshot's warnings say why it has none."
        if "none" in (options.shock, spec.options.shock):
            why = '`shock` is "none".'
        elif not spec.on_calendar:
            why = "A credit cycle needs a calendar clock."
        detail = (
            "The interval takes subjects as independent given their covariates. A shock that they share, such as a "
            f"recession, makes the true range much wider. {why}"
        )
        yield Notice("assumes_independence", detail)
    elif shock and max(request.horizons) > len(shock.landmarks):
        detail = f"The history could measure the shock up to horizon {len(shock.landmarks)}; that size carries on."
        yield Notice("shock_extrapolated", detail)
