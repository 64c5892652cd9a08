"""What runners do besides jobs: report presence, fire schedules and requeue expired jobs each second, and chores.

Any number of runners may do this at once.
"""

import math
import threading
import time
from datetime import datetime

import structlog

from riskcast_service.jobs import leases, presence, splits
from riskcast_service.jobs.presence import Role
from riskcast_service.models import store as models
from riskcast_service.orm.base import now
from riskcast_service.schedules import store as schedules
from riskcast_workers.chores import LOCK_WAIT_SECONDS, Chore, list_chores
from riskcast_workers.context import WorkerContext
from riskcast_workers.runner import logging_errors

TICK_SECONDS = 1.0
_GRACE_SECONDS = 3.0
log = structlog.get_logger()


class Maintenance:
    def __init__(self, context: WorkerContext, *roles: Role, grace_seconds: float = _GRACE_SECONDS) -> None:
        self._context, self._roles, self._grace_seconds, self._healthy_since = context, roles, grace_seconds, math.inf
        self._registered_at, self._stopped, self._tick_lock = -math.inf, threading.Event(), threading.Lock()

    def tick(self) -> None:
        context = self._context
        healthy_since, self._healthy_since = min(self._healthy_since, time.monotonic()), math.inf
        with logging_errors():
            if time.monotonic() - self._registered_at > context.lease.total_seconds() / 3:
                with context.transaction() as session:
                    presence.register(session, name=context.name, roles=self._roles, ttl=2 * context.lease)
                self._registered_at = time.monotonic()
            if "scheduler" in self._roles:
                fire_schedules(context, now())
            # Only a probe: if the database is down, this raises, and the grace period starts again.
            with context.sessions() as session:
                leases.count_queued(session)
            self._healthy_since = healthy_since
            context.notify_workers()
            # After an outage, healthy workers need a moment to renew the leases that ran out meanwhile.
            if time.monotonic() - healthy_since >= self._grace_seconds:
                for sweep in (leases.requeue_expired, splits.delete_stale):
                    with logging_errors(), context.transaction(LOCK_WAIT_SECONDS) as session:
                        sweep(session)

    def start(self) -> None:
        threading.Thread(target=self._tick_until_stopped, daemon=True).start()
        self.start_chores()

    def start_chores(self) -> None:
        """Each has a thread, so that one that is slow, such as calling a dead receiver, delays nothing else."""
        for chore in list_chores(self._context):
            threading.Thread(target=self._repeat_until_stopped, args=[chore], daemon=True).start()

    def stop(self) -> None:
        """Stops the ticks and the chores, and requeues this runner's jobs."""
        self._stopped.set()
        with self._tick_lock, logging_errors(), self._context.transaction() as session:
            leases.release(session, runner=self._context.name)
            presence.deregister(session, name=self._context.name)

    def _tick_until_stopped(self) -> None:
        while True:
            with self._tick_lock:
                if self._stopped.is_set():
                    return
                self.tick()
            self._stopped.wait(TICK_SECONDS)

    def _repeat_until_stopped(self, chore: Chore) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            pause = chore.pause_seconds
            with logging_errors():
                if chore.run():
                    pause = 0


def fire_schedules(context: WorkerContext, moment: datetime) -> None:
    with context.sessions() as session:
        names = schedules.due(session, moment=moment)
    for name in names:
        # One model's trouble must not hold up the others.
        with logging_errors(), context.transaction(LOCK_WAIT_SECONDS) as session:
            session.info["actor"] = schedules.ACTOR
            model = models.get(session, name=name, lock=True)
            if run := schedules.fire(session, model, moment=moment, time_limit=context.settings.max_job_seconds):
                log.info("schedule_fired", model=name, slot=run.slot, outcome=run.outcome, job=run.job_id)
