"""From a request to its portfolio's forecast."""

from collections.abc import Iterator
from typing import Any

from riskcast.data.selection import refuse_repeated_ids
from riskcast.errors import InputError, Notice
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction import request_columns
from riskcast.prediction.losses.exposures import Exposures
from riskcast.prediction.portfolio.assess import assess, assess_scenarios, refuse_too_many_points
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.results import Portfolio, Segment
from riskcast.prediction.portfolio.shock import CycleShock, Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.spec.requests import PortfolioOptions
from riskcast.terms.cohort import Cohort

MOST_VALUES = 2 * 10**8


def forecast_portfolio(request: PredictionRequest, options: PortfolioOptions) -> Portfolio:
    rows, reach = request.selection.rows, max(request.horizons)
    refuse_repeated_ids(rows.ids)
    refuse_too_many_points(len(rows.ids), reach, options)
    segments = request_columns.segments(rows, options.segment) if options.segment else {}
    requests = [each for _, each in request.weighted(options)]
    cohort, left = requests[0].cohort_and_terms(reach, options)
    exposures = None
    if options.losses:
        exposures = Exposures.read(rows, options.losses, left if options.maturity else None, request.notices)
    for name in sorted(options.columns - {options.maturity}):
        request_columns.warn_of_dates(rows, name, cohort.notices)
    predictor, futures = request.model.fitted.predictor, _futures(requests, cohort, options)
    books = [(Holdings(predictor, values, reach, left, exposures), shock) for values, shock in futures]

    of_groups: dict[Notice, None] = {}

    def group(own: Ints | slice) -> dict[str, Any]:
        # One scenario's chances are held at a time.
        cases = ((book.take(own), shock or NO_SHOCK) for book, shock in books)
        if options.scenarios:
            found, own_notices = assess_scenarios(cases, request.horizons, options)
        else:
            found, own_notices = assess(*next(cases), request.horizons, options)
        of_groups.update(dict.fromkeys(own_notices))
        return vars(found)

    first = float(cohort.landmarks[0])
    return Portfolio(
        **group(slice(None)),
        landmark=rows.clock.show(first) if (cohort.landmarks == first).all() else None,
        horizons=request.horizons,
        level=options.level,
        cycle=options.cycle if request.model.cycle else None,
        draws=options.draws,
        seed=options.seed,
        shock="calibrated" if any(shock for _, shock in books) else "none",
        segments=[Segment(name=name, **group(own)) for name, own in segments.items()],
        warnings=[
            *_shock_notices(request, options),
            *request.weight_notices(),
            *of_groups,
            *request.notices,
            *pooled_warnings(cohort.ids, cohort.notices),
        ],
    )


def _futures(
    requests: list[PredictionRequest], first: Cohort[Any], options: PortfolioOptions
) -> Iterator[tuple[Floats, Shock | None]]:
    """The subjects' values and their shock under each scenario. The first one's cohort gathers the warnings of all."""
    predictor, reach = requests[0].model.fitted.predictor, max(requests[0].horizons)
    for request in requests:
        cohort = first
        if request is not requests[0]:
            cohort = request.cohort(reach, options.cycle)
            for known, own in zip(first.notices, cohort.notices, strict=True):
                known.extend([each for each in own if each not in known])
        values = predictor.for_portfolio(cohort.inputs, reach)
        if options.scenarios and (size := values.size * len(requests)) > MOST_VALUES:
            detail = f"The subjects' terms × scenarios come to {size:.3g} numbers; the limit is {MOST_VALUES:.0e}."
            raise InputError("too_large", f"{detail} Split the book.")
        yield values, _shock(request, cohort, reach) if options.shock == "auto" else None


def _shock(request: PredictionRequest, cohort: Cohort[Any], reach: int) -> Shock | None:
    model = request.model
    return CycleShock.facing(model.fitted.predictor, cohort.inputs, reach, model.data) or model.shock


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
