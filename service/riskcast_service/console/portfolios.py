"""The portfolio page: the expected events, the riskiest subjects, and how such forecasts did in a backtest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastapi import Request, Response

from riskcast import InputError, figures
from riskcast.data.survival_data import SurvivalData
from riskcast.figures.style import horizon_ends
from riskcast.spec.requests import CycleBasis
from riskcast_service.console.authorization import PooledPageRoute, page_router, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.snapshot_context import SnapshotContext
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath

router = page_router(PooledPageRoute)

_LISTED = 10
_MAX_RANKED = {"forward_intensity": 1_000_000, "joint": 3000}


@dataclass(frozen=True)
class Rankings:
    """At the fitted horizon. Each row has an `id`, an `estimate`, `lower`, `upper` and `warnings`."""

    riskiest: list[dict[str, Any]]
    widest: list[dict[str, Any]]


@router.get("/console/models/{name}/portfolio", dependencies=[requires_scope("score", "train")])
async def portfolio_page(
    request: Request,
    name: NameInPath,
    landmark: str = "",
    snapshot: OptionalVersion = "",
    cycle: CycleBasis = "current",
) -> Response:
    context, viewer = SnapshotContext(request, name, int(snapshot) if snapshot else None), request.state.viewer

    def render() -> Response:
        model, result, rankings = context.model, Result[Any](), Result[Rankings]()
        if viewer.can("score"):
            result = Result.of(
                lambda: model.portfolio(
                    context.frame, landmark=_landmark(context, landmark), cycle=cycle, tables=context.tables
                )
            )
        if (portfolio := result.value) and viewer.can("train"):
            rankings = Result.of(lambda: _rankings(context, portfolio.landmark, portfolio.subject_count, cycle))
        return render_page(
            request,
            "portfolio.html",
            name=name,
            context=context,
            landmark=landmark,
            cycle=cycle,
            result=result,
            charts=figures.portfolio(portfolio, model.spec) if portfolio else {},
            ends=horizon_ends(model.spec, portfolio.landmark, portfolio.horizons) if portfolio else [],
            rankings=rankings,
            backtest_run=context.backtest() if viewer.can("train") else None,
        )

    return await run_throttled(request, render)


def _landmark(context: SnapshotContext, given: str) -> str | float | None:
    """An age clock has no latest date, so its default is the median time of entry."""
    if given or context.model.spec.on_calendar:
        return given or None
    data = SurvivalData.read(context.frame, context.model.spec, context.tables)
    return data.clock.show(float(np.quantile(data.histories.entry, 0.5, method="higher")))


def _rankings(context: SnapshotContext, landmark: str | float, subjects: int, cycle: CycleBasis) -> Rankings:
    spec = context.model.spec
    if subjects > (limit := _MAX_RANKED[spec.method]):
        raise InputError("too_large", f"A page ranks up to {limit:,} subjects. Score these with the API's `batches`.")
    scores = context.model.score(
        context.frame, landmark=landmark, at_risk_only=True, horizons=[spec.horizon], cycle=cycle, tables=context.tables
    )
    parts = {part: getattr(scores.event_probability, part)[:, 0] for part in ("estimate", "lower", "upper")}

    def highest(values: Any) -> list[dict[str, Any]]:
        return [
            {
                "id": scores.ids[index],
                "warnings": scores.subject_warnings[index],
                **{part: float(column[index]) for part, column in parts.items()},
            }
            for index in np.argsort(-values, kind="stable")[:_LISTED].tolist()
        ]

    return Rankings(highest(parts["estimate"]), highest(parts["upper"] - parts["lower"]))
