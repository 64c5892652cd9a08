"""One turn of work, the same on Celery and embedded."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog
from polars.exceptions import PanicException

from riskcast_service.database import OUTAGES
from riskcast_service.jobs import leases
from riskcast_service.logs import log_outage
from riskcast_workers.attempt import attempt
from riskcast_workers.sharing import help_out
from riskcast_workers.station import Station

log = structlog.get_logger()


def _end_process() -> None:
    """A thread cannot be stopped from outside. Whatever started this process starts another."""
    os._exit(1)


def work_once(station: Station, on_stuck: Callable[[], object] = _end_process) -> bool:
    """The oldest queued job, or else parts of a running one. Returns whether there was any work."""
    if station.stopping():
        return False
    with station.transaction() as session:
        job = leases.claim(session, runner=station.name, lease=station.lease)
    if job is None:
        return help_out(station)
    attempt(station, job, on_stuck)
    return True


@contextmanager
def surviving() -> Iterator[None]:
    """A runner outlives whatever goes wrong in one turn."""
    try:
        yield
    except OUTAGES as error:
        log_outage(error)
    except (Exception, PanicException) as error:
        log.error("fault", exc_info=error)
