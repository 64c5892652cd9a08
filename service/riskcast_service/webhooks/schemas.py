from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict

from riskcast_service.orm.webhooks import WebhookDelivery
from riskcast_service.webhooks.outbox import Event

DeliveryState = Literal["pending", "delivered", "failed"]
DeliveryError = Literal["not_accepted", "timeout", "connection_failed", "tls_failed", "receiver_removed", "expired"]


class DeliveryView(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    event_id: str
    """The `webhook-id` header, which is the same for every receiver and attempt."""
    type: Event
    data: dict[str, Any]
    created_at: datetime
    receiver: str
    """A digest of the address."""
    position: int | None
    """Of the address in RISKCAST_WEBHOOK_URLS, from 1, if it is still there."""
    state: DeliveryState
    attempts: int
    last_attempt_at: datetime | None
    next_attempt_at: datetime | None
    status: int | None
    """The HTTP status of the last attempt's answer."""
    error: DeliveryError | None

    @classmethod
    def of(cls, receivers: Sequence[str], delivery: WebhookDelivery) -> Self:
        position = receivers.index(delivery.receiver) + 1 if delivery.receiver in receivers else None
        stored = {name: getattr(delivery, name) for name in cls.model_fields if name != "position"}
        return cls(position=position, **stored)


class AnnouncedEvent(BaseModel):
    event_id: str
