"""What workers and schedulers do each second besides jobs. Any number of them may do it at once."""

import math
import threading
import time
from datetime import datetime

import structlog

from riskcast_service import idempotency
from riskcast_service.jobs import leases, presence, splits
from riskcast_service.jobs.presence import Role
from riskcast_service.models import store as models
from riskcast_service.orm import now
from riskcast_service.schedules import store as schedules
from riskcast_workers.runner import surviving
from riskcast_workers.station import Station

TICK_SECONDS = 1.0
_SETTLING_SECONDS, _LOCK_WAIT_SECONDS = 3.0, 1.0
log = structlog.get_logger()


class Upkeep:
    def __init__(self, station: Station, *roles: Role, settling: float = _SETTLING_SECONDS) -> None:
        self._station, self._roles, self._settling, self._steady_since = station, roles, settling, math.inf
        self._shown_at, self._stopped, self._ticking = -math.inf, threading.Event(), threading.Lock()

    def tick(self) -> None:
        station = self._station
        steady_since, self._steady_since = min(self._steady_since, time.monotonic()), math.inf
        with surviving():
            if time.monotonic() - self._shown_at > station.lease.total_seconds() / 3:
                with station.transaction() as session:
                    presence.show(session, name=station.name, roles=self._roles, lasting=2 * station.lease)
                    idempotency.forget_old(session)
                self._shown_at = time.monotonic()
            if "scheduler" in self._roles:
                fire_schedules(station, now())
            # Only a probe: if the database is down, this raises, and the steady spell starts again.
            with station.sessions() as session:
                leases.queued(session)
            self._steady_since = steady_since
            station.announce()
            # After an outage, healthy workers need a moment to renew the leases that ran out meanwhile.
            if time.monotonic() - steady_since >= self._settling:
                for sweep in (leases.sweep, splits.sweep):
                    with surviving(), station.transaction(_LOCK_WAIT_SECONDS) as session:
                        sweep(session)

    def start(self) -> None:
        threading.Thread(target=self._tick_until_stopped, daemon=True).start()

    def stop(self) -> None:
        """Also puts this runner's jobs back in the queue."""
        self._stopped.set()
        with self._ticking, surviving(), self._station.transaction() as session:
            leases.hand_back(session, runner=self._station.name)
            presence.leave(session, name=self._station.name)

    def _tick_until_stopped(self) -> None:
        while True:
            with self._ticking:
                if self._stopped.is_set():
                    return
                self.tick()
            self._stopped.wait(TICK_SECONDS)


def fire_schedules(station: Station, moment: datetime) -> None:
    with station.sessions() as session:
        names = schedules.due(session, moment=moment)
    for name in names:
        # One model's trouble must not hold up the others.
        with surviving(), station.transaction(_LOCK_WAIT_SECONDS) as session:
            session.info["actor"] = "schedule"
            model = models.get(session, name=name, lock=True)
            if run := schedules.fire(session, model, moment=moment, time_limit=station.settings.max_job_seconds):
                log.info("schedule_fired", model=name, slot=run.slot, outcome=run.outcome, job=run.job_id)
