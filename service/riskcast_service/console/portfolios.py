"""Those at risk in the dataset: how many events to expect, who stands out, and how such forecasts did in the past."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastapi import Request, Response

from riskcast import InputError
from riskcast.data.survival_data import SurvivalData
from riskcast.figures.style import ends_of
from riskcast_service.console.books import Shelf
from riskcast_service.console.gate import LargePageRoute, needs, page_router
from riskcast_service.console.render import Tried, page
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.parameters import NameInPath

router = page_router(LargePageRoute)

_LISTED = 10
_MOST_RANKED = {"forward_intensity": 1_000_000, "joint": 3000}


@dataclass(frozen=True)
class Standouts:
    """At the fitted horizon. Each row has an `id`, an `estimate`, `lower`, `upper` and `warnings`."""

    riskiest: list[dict[str, Any]]
    widest: list[dict[str, Any]]


@router.get("/console/models/{name}/portfolio", dependencies=[needs("score", "train")])
async def portfolio_page(
    request: Request, name: NameInPath, landmark: str = "", snapshot: OptionalVersion = ""
) -> Response:
    shelf, viewer = Shelf(request, name, int(snapshot) if snapshot else None), request.state.viewer

    def show() -> Response:
        model, found, standouts = shelf.model, Tried[Any](), Tried[Standouts]()
        if viewer.can("score"):
            found = Tried.of(
                lambda: model.portfolio(shelf.frame, landmark=_landmark(shelf, landmark), tables=shelf.tables)
            )
        if (group := found.value) and viewer.can("train"):
            standouts = Tried.of(lambda: _standouts(shelf, group.landmark, group.subject_count))
        return page(
            request,
            "portfolio.html",
            name=name,
            shelf=shelf,
            landmark=landmark,
            found=found,
            ends=ends_of(model.spec, group.landmark, group.horizons) if group else [],
            standouts=standouts,
            tested=shelf.backtest() if viewer.can("train") else None,
        )

    return await shelf.show(show)


def _landmark(shelf: Shelf, given: str) -> str | float | None:
    """An age clock has no latest date, so its default is when most subjects have entered."""
    if given or shelf.model.spec.on_calendar:
        return given or None
    book = SurvivalData.read(shelf.frame, shelf.model.spec, shelf.tables)
    return book.clock.show(float(np.quantile(book.histories.entry, 0.5, method="higher")))


def _standouts(shelf: Shelf, landmark: str | float, subjects: int) -> Standouts:
    spec = shelf.model.spec
    if subjects > (most := _MOST_RANKED[spec.method]):
        raise InputError("too_large", f"A page ranks up to {most:,} subjects. Score these with the API's `batches`.")
    scores = shelf.model.score(
        shelf.frame, landmark=landmark, at_risk_only=True, horizons=[spec.horizon], tables=shelf.tables
    )
    parts = {part: getattr(scores.event_probability, part)[:, 0] for part in ("estimate", "lower", "upper")}

    def highest(values: Any) -> list[dict[str, Any]]:
        return [
            {
                "id": scores.ids[at],
                "warnings": scores.subject_warnings[at],
                **{part: float(own[at]) for part, own in parts.items()},
            }
            for at in np.argsort(-values, kind="stable")[:_LISTED].tolist()
        ]

    return Standouts(highest(parts["estimate"]), highest(parts["upper"] - parts["lower"]))
