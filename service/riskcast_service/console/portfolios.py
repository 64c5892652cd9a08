"""The portfolio page: the expected events and losses, the riskiest subjects, and a backtest of such forecasts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from fastapi import Request, Response

from riskcast import InputError, Portfolio, Scores, Spec, figures
from riskcast.data.reading import Tables
from riskcast.data.survival_data import SurvivalData
from riskcast.figures.style import horizon_ends
from riskcast.spec.requests import CycleBasis, PortfolioOptions
from riskcast.spec.schema import validated
from riskcast_service.console.authorization import PooledPageRoute, page_router, requires_scope
from riskcast_service.console.portfolio_form import as_options
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.snapshot_context import MAX_CELLS, SnapshotContext
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.datasets import store as datasets
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath
from riskcast_service.scoring.inputs import for_joins

router = page_router(PooledPageRoute)

_LISTED = 10
_MAX_RANKED = {"forward_intensity": 1_000_000, "joint": 3000}


@dataclass(frozen=True)
class Rankings:
    """At the fitted horizon. Each row has an `id`, an `estimate`, `lower`, `upper` and `warnings`."""

    riskiest: list[dict[str, Any]]
    widest: list[dict[str, Any]]


@dataclass(frozen=True)
class _Forecast:
    portfolio: Portfolio
    score: Callable[[], Scores]
    """The same subjects, on the same terms."""
    most_ranked: int

    @classmethod
    def of(cls, context: SnapshotContext, landmark: str, cycle: CycleBasis) -> Self:
        model, options = context.model, as_options(context.request.query_params, list(context.dataset_version.columns))
        frame, tables = _read_with(context, validated(PortfolioOptions, options, "invalid_request").columns)
        losses = options.pop("losses", None)
        shared: dict[str, Any] = options | {"cycle": cycle, "tables": tables}
        found = model.portfolio(frame, landmark=_landmark(model.spec, frame, tables, landmark), losses=losses, **shared)
        score = partial(
            model.score, frame, landmark=found.landmark, at_risk_only=True, horizons=[model.spec.horizon], **shared
        )
        return cls(found, score, _MAX_RANKED[model.spec.method] // max(len(found.scenarios), 1))

    def rankings(self) -> Rankings:
        if self.portfolio.subject_count > self.most_ranked:
            detail = f"A page ranks up to {self.most_ranked:,} subjects. Score these with the API's `batches`."
            raise InputError("too_large", detail)
        scores = self.score()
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
            result = Result.of(lambda: _Forecast.of(context, landmark, cycle))
        if (portfolio := result.value and result.value.portfolio) and viewer.can("train"):
            rankings = Result.of(result.value.rankings)
        return render_page(
            request,
            "portfolio.html",
            name=name,
            context=context,
            landmark=landmark,
            cycle=cycle,
            fields=request.query_params,
            portfolio=portfolio,
            error=result.error,
            charts=figures.portfolio(portfolio, model.spec) if portfolio else {},
            ends=horizon_ends(model.spec, portfolio.landmark, portfolio.horizons) if portfolio else [],
            rankings=rankings,
            backtest_run=context.backtest() if viewer.can("train") else None,
        )

    return await run_throttled(request, render)


def _read_with(context: SnapshotContext, columns: set[str]) -> tuple[pl.DataFrame, Tables]:
    """The dataset and its joined tables, with the columns that the form names besides the model's."""
    if not columns:
        return context.frame, context.tables
    spec, version = context.model.spec, context.dataset_version
    if version.rows * len(spec.columns | columns) > MAX_CELLS:
        raise InputError("too_large", f"These columns have over {MAX_CELLS:,} cells, too many for a page. Use the API.")
    with context.request.app.state.sessions() as session:
        frame, _ = datasets.read_rows(session, version, columns=spec.columns | columns)
        return frame, for_joins(session, context.loaded, None, columns).tables


def _landmark(spec: Spec, frame: pl.DataFrame, tables: Tables, given: str) -> str | float | None:
    """An age clock has no latest date, so its default is the median time of entry."""
    if given or spec.on_calendar:
        return given or None
    data = SurvivalData.read(frame, spec, tables)
    return data.clock.show(float(np.quantile(data.histories.entry, 0.5, method="higher")))
