"""Declares the scoring routes' requests and responses. `dispatch.py` and `service.py` do the work."""

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NameInPath
from riskcast_service.scoring.dispatch import ScoringRoute
from riskcast_service.scoring.group_schemas import DriftAnswer, DriftRequest, PortfolioAnswer, PortfolioRequest
from riskcast_service.scoring.schemas import ScoreAnswer, ScoreRequest

router = api_router("scoring", ScoringRoute)


@router.post("/models/{name}/score", response_model=ScoreAnswer, openapi_extra=requires_scope("score"))
def score(name: NameInPath, body: ScoreRequest) -> None:
    """Each subject's chance of the event, and survival, with confidence intervals."""


@router.post("/models/{name}/portfolio", response_model=PortfolioAnswer, openapi_extra=requires_scope("score"))
def portfolio(name: NameInPath, body: PortfolioRequest) -> None:
    """The number of events in a group, with a prediction interval."""


@router.post("/models/{name}/drift", response_model=DriftAnswer, openapi_extra=requires_scope("score"))
def drift(name: NameInPath, body: DriftRequest) -> None:
    """The population stability index of each term and of the score, against the data of the fit."""
