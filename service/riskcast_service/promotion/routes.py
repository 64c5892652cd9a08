from riskcast_service.audit.store import record
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NameInPath, Transaction
from riskcast_service.models import store as models
from riskcast_service.promotion.schemas import PromotionRule

router = api_router("snapshots")


@router.put("/models/{name}/promotion", openapi_extra=requires_scope("admin"))
def put_promotion_rule(session: Transaction, name: NameInPath, body: PromotionRule) -> PromotionRule:
    """Say when a refit goes live by itself."""
    model = models.get(session, name=name, lock=True)
    if PromotionRule.of(model) != body:
        model.promotion = body.model_dump(mode="json")
        record(session, "promotion_rule_changed", name, **model.promotion)
    return body


@router.get("/models/{name}/promotion", openapi_extra=requires_scope("train"))
def get_promotion_rule(session: Transaction, name: NameInPath) -> PromotionRule:
    return PromotionRule.of(models.get(session, name=name))
