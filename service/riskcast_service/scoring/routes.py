"""What each question takes and gives. `dispatch.py` and `answers.py` do the work."""

from riskcast_service.gate import gated_router, needs
from riskcast_service.parameters import NameInPath
from riskcast_service.scoring.dispatch import QuestionRoute
from riskcast_service.scoring.schemas import (
    DriftAnswer,
    DriftRequest,
    PortfolioAnswer,
    PortfolioRequest,
    ScoreAnswer,
    ScoreRequest,
)

router = gated_router("scoring", QuestionRoute)


@router.post("/models/{name}/score", response_model=ScoreAnswer, openapi_extra=needs("score"))
def score(name: NameInPath, body: ScoreRequest) -> None:
    """Each subject's chance of the event, and survival, with confidence intervals."""


@router.post("/models/{name}/portfolio", response_model=PortfolioAnswer, openapi_extra=needs("score"))
def portfolio(name: NameInPath, body: PortfolioRequest) -> None:
    """The number of events in a group, with a prediction interval."""


@router.post("/models/{name}/drift", response_model=DriftAnswer, openapi_extra=needs("score"))
def drift(name: NameInPath, body: DriftRequest) -> None:
    """The population stability index of each term and of the score, against the data of the fit."""
