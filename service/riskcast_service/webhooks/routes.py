from functools import partial
from typing import Annotated

from fastapi import Query
from sqlalchemy import select

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, Page, Paging, Transaction
from riskcast_service.errors import ConflictError
from riskcast_service.orm.webhooks import WebhookDelivery
from riskcast_service.settings import PREFIX
from riskcast_service.webhooks.addresses import read_webhook_urls
from riskcast_service.webhooks.outbox import Event, announce
from riskcast_service.webhooks.schemas import AnnouncedEvent, DeliveryState, DeliveryView

router = api_router("webhooks")


@router.get("/webhooks/deliveries", openapi_extra=requires_scope("admin"))
def list_webhook_deliveries(
    session: Transaction,
    settings: AppSettings,
    paging: Paging,
    state: DeliveryState | None = None,
    type: Event | None = None,
    event_id: Annotated[str | None, Query(pattern="^[0-9a-f]{32}$")] = None,
) -> Page[DeliveryView]:
    """One for each event and receiver, newest first."""
    filters = {name: value for name, value in {"state": state, "type": type, "event_id": event_id}.items() if value}
    order = WebhookDelivery.created_at.desc(), WebhookDelivery.event_id, WebhookDelivery.receiver
    receivers = [each.id for each in read_webhook_urls(settings.webhook_urls, settings.webhook_secret)]
    query = select(WebhookDelivery).filter_by(**filters).order_by(*order)
    return paging.paginate(session, query, partial(DeliveryView.of, receivers))


@router.post("/webhooks/test", status_code=202, openapi_extra=requires_scope("admin"))
def send_test_webhook(session: Transaction, settings: AppSettings) -> AnnouncedEvent:
    """Send a `webhook.test` event to every receiver, in the way that any other is sent."""
    if not settings.webhook_urls:
        detail = f"No receiver is set. Start the service with {PREFIX}WEBHOOK_URLS and {PREFIX}WEBHOOK_SECRET."
        raise ConflictError("no_webhook_receiver", detail)
    event = announce(session, "webhook.test")
    session.flush()
    return AnnouncedEvent(event_id=event.id)
