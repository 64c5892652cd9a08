"""What runners do in the background. Any number may do the same chore at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sqlalchemy.orm import Session

from riskcast_service import idempotency
from riskcast_service.jobs import pruning
from riskcast_service.records import store as records
from riskcast_workers import webhooks
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks import monitor

LOCK_WAIT_SECONDS = 1.0


@dataclass(frozen=True)
class Chore:
    run: Callable[[], bool | None]
    """Returns True if it has more to do at once."""
    pause_seconds: float


def list_chores(context: WorkerContext) -> list[Chore]:
    def in_transaction(operation: Callable[[Session], bool | None]) -> bool | None:
        with context.transaction(LOCK_WAIT_SECONDS) as session:
            return operation(session)

    return [
        *(Chore(partial(webhooks.send_next, context, each), 1) for each in webhooks.receivers(context)),
        Chore(partial(webhooks.expire, context), 60),
        Chore(partial(monitor.queue_due, context), 1),
        Chore(partial(in_transaction, idempotency.delete_expired), 60),
        Chore(partial(in_transaction, records.delete_expired), 1),
        Chore(
            partial(in_transaction, partial(pruning.prune_expired, keep_days=context.settings.keep_outputs_days)), 10
        ),
    ]
