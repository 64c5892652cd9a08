"""Declares the route. `scoring/dispatch.py` runs it as it does a portfolio."""

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NameInPath
from riskcast_service.provisions.schemas import ExpectedLossAnswer, ExpectedLossRequest
from riskcast_service.scoring.dispatch import ScoringRoute

router = api_router("scoring", ScoringRoute)


@router.post("/models/{name}/expected-loss", response_model=ExpectedLossAnswer, openapi_extra=requires_scope("score"))
def expected_loss(name: NameInPath, body: ExpectedLossRequest) -> None:
    """Expected credit loss by stage, segment, scenario and period, and that of each loan that is listed."""
