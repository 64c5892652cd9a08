"""A runner's share in sending webhooks. No transaction is open while a receiver is being called."""

from datetime import timedelta

import structlog

from riskcast_service.webhooks import deliveries
from riskcast_service.webhooks.addresses import Receiver, read_webhook_urls
from riskcast_service.webhooks.sending import send
from riskcast_workers.context import WorkerContext

log = structlog.get_logger()


def receivers(context: WorkerContext) -> list[Receiver]:
    return read_webhook_urls(context.settings.webhook_urls, context.settings.webhook_secret)


def send_next(context: WorkerContext, receiver: Receiver) -> bool:
    """Makes one attempt, and returns whether any was due."""
    settings = context.settings
    retry_for = timedelta(hours=settings.webhook_retry_hours)
    lease = context.lease + timedelta(seconds=settings.webhook_timeout_seconds)
    with context.transaction() as session:
        deliveries.create(session, receivers=[each.id for each in receivers(context)])
        delivery = deliveries.claim(session, receiver=receiver.id, retry_for=retry_for, lease=lease)
    if delivery is None:
        return False
    status, error = send(delivery, receiver, settings)
    context.with_retry(deliveries.record_attempt, delivery, status=status, error=error)
    facts = {"webhook": delivery.event_id, "type": delivery.type, "receiver": receiver.id, "attempt": delivery.attempts}
    if error:
        log.warning("webhook_failed", code=error, status=status, **facts)
    else:
        log.info("webhook_delivered", **facts)
    return True


def expire(context: WorkerContext) -> None:
    with context.transaction() as session:
        deliveries.expire(
            session,
            receivers=[each.id for each in receivers(context)],
            retry_for=timedelta(hours=context.settings.webhook_retry_hours),
            keep_for=timedelta(days=context.settings.keep_webhooks_days),
        )
