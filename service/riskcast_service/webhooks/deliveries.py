"""An event's delivery to each receiver, in SQL. Any number of runners may work on them at once."""

import random
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Any

import structlog
from sqlalchemy import ColumnElement, delete, func, select, update
from sqlalchemy.orm import Session

from riskcast_service.orm.base import now
from riskcast_service.orm.webhooks import WebhookDelivery as Delivery
from riskcast_service.orm.webhooks import WebhookEvent
from riskcast_service.webhooks.schemas import DeliveryError

# While the setting changes, runners disagree about the receivers. What one has no address for, it leaves this long.
UNCLAIMED = timedelta(minutes=5)
_FIRST_WAIT, _LONGEST_WAIT = timedelta(seconds=5), timedelta(hours=1)
_EVENTS_AT_ONCE = 500
log = structlog.get_logger()


def create(session: Session, *, receivers: Collection[str]) -> None:
    """Replaces events with a delivery to each receiver."""
    oldest = select(WebhookEvent.id).order_by(WebhookEvent.created_at).limit(_EVENTS_AT_ONCE)
    if not (ids := session.scalars(oldest.with_for_update(skip_locked=True)).all()):
        return
    taken = delete(WebhookEvent).where(WebhookEvent.id.in_(ids))
    columns = WebhookEvent.id, WebhookEvent.type, WebhookEvent.data, WebhookEvent.created_at
    session.add_all(
        Delivery(event_id=event_id, receiver=receiver, type=kind, data=data, created_at=at, next_attempt_at=at)
        for event_id, kind, data, at in session.execute(taken.returning(*columns)).all()
        for receiver in receivers
    )


def claim(session: Session, *, receiver: str, retry_for: timedelta, lease: timedelta) -> Delivery | None:
    """Starts an attempt at the delivery that has been due longest. If it records no end, another follows the lease."""
    due = (*_due(now()), Delivery.receiver == receiver, Delivery.created_at > now() - retry_for)
    first = select(Delivery.event_id).where(*due).order_by(Delivery.next_attempt_at).limit(1)
    if (event_id := session.scalar(first.with_for_update(skip_locked=True))) is None:
        return None
    attempt = {"attempts": Delivery.attempts + 1, "last_attempt_at": now(), "next_attempt_at": now() + lease}
    # SQLite locked nothing above, so the conditions are checked again.
    claiming = update(Delivery).where(Delivery.event_id == event_id, *due).values(attempt)
    return session.scalar(claiming.returning(Delivery))


def record_attempt(session: Session, delivery: Delivery, *, status: int | None, error: DeliveryError | None) -> None:
    ending = update(Delivery).filter_by(event_id=delivery.event_id, receiver=delivery.receiver)
    if error is None:
        ending = ending.values(state="delivered", next_attempt_at=None)
    else:
        # A late failure must not undo what a later attempt has done.
        ending = ending.filter_by(state="pending", attempts=delivery.attempts)
        ending = ending.values(next_attempt_at=now() + _backoff(delivery.attempts))
    session.execute(ending.values(status=status, error=error))


def _backoff(attempts: int) -> timedelta:
    return min(_FIRST_WAIT * 2 ** min(attempts - 1, 20), _LONGEST_WAIT) * random.uniform(0.8, 1)


def expire(session: Session, *, receivers: Collection[str], retry_for: timedelta, keep_for: timedelta) -> None:
    """Gives up on what cannot be delivered, and deletes what is old."""
    _give_up(session, func.coalesce(Delivery.error, "expired"), *_due(now()), Delivery.created_at <= now() - retry_for)
    if receivers:
        _give_up(session, "receiver_removed", *_due(now() - UNCLAIMED), Delivery.receiver.not_in(receivers))
    elif session.scalar(select(WebhookEvent.id).where(unclaimed := WebhookEvent.created_at < now() - UNCLAIMED)):
        session.execute(delete(WebhookEvent).where(unclaimed))
    old = Delivery.state != "pending", Delivery.created_at < now() - keep_for
    if session.scalar(select(Delivery.event_id).where(*old).limit(1)):
        session.execute(delete(Delivery).where(*old))


def _due(moment: datetime) -> tuple[ColumnElement[bool], ...]:
    return Delivery.state == "pending", Delivery.next_attempt_at <= moment


def _give_up(session: Session, error: Any, *conditions: ColumnElement[bool]) -> None:
    if session.scalar(select(Delivery.event_id).where(*conditions).limit(1)):
        failing = update(Delivery).where(*conditions).values(state="failed", error=error, next_attempt_at=None)
        for each in session.scalars(failing.returning(Delivery)):
            log.warning("webhook_given_up", webhook=each.event_id, receiver=each.receiver, code=each.error)


def count_by_state(session: Session) -> dict[str, int]:
    return dict(session.execute(select(Delivery.state, func.count()).group_by(Delivery.state)).all())


def count_retried(session: Session) -> int:
    """Those that are pending after an attempt that failed."""
    return session.scalars(select(func.count()).where(Delivery.state == "pending", Delivery.error.is_not(None))).one()


def oldest_unsent(session: Session) -> datetime | None:
    """When the event that has waited longest happened, whether or not a runner has taken it."""
    pending = select(func.min(Delivery.created_at)).filter_by(state="pending")
    return min(filter(None, map(session.scalar, (pending, select(func.min(WebhookEvent.created_at))))), default=None)
