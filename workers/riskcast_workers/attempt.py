"""One attempt at a claimed job: do the work, and record how it ended."""

from collections.abc import Callable
from functools import partial

import structlog
from polars.exceptions import PanicException
from sqlalchemy.orm import Session

from riskcast import RiskcastError
from riskcast_service.database import OUTAGES
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm import Job
from riskcast_workers.heartbeat import heartbeat
from riskcast_workers.sharing import spread
from riskcast_workers.station import Station
from riskcast_workers.tasks import TASKS
from riskcast_workers.tasks.task import Store

log = structlog.get_logger()


def attempt(station: Station, job: Job, on_stuck: Callable[[], object]) -> None:
    """If the database stays down, the error is raised and the job is left for the sweep to queue again."""
    with structlog.contextvars.bound_contextvars(job=job.id, model=job.model.name, attempt=job.attempt):
        log.info("job_started")
        try:
            log.info("job_ended", outcome=_carry_out(station, job, on_stuck))
        except LeaseLostError:
            log.info("job_dropped")


def _carry_out(station: Station, job: Job, on_stuck: Callable[[], object]) -> str:
    try:
        with heartbeat(station, job, on_stuck) as progress:
            store = TASKS[job.kind].run(station, job, partial(spread, station, job), progress)
        station.patiently(_succeed, job, store)
    except (LeaseLostError, *OUTAGES):
        raise
    except (Exception, PanicException) as error:
        code, detail = _explain(error)
        station.patiently(leases.fail, job, code=code, detail=detail)
        return code
    return "succeeded"


def _succeed(session: Session, job: Job, store: Store) -> None:
    # The guard comes first: a commit whose answer was lost is tried again, and must then store nothing.
    leases.hold(session, job)
    session.info["actor"] = job.requested_by
    leases.succeed(session, job, result=store(session).model_dump(mode="json"))


def _explain(error: BaseException) -> tuple[str, str]:
    if isinstance(error, RiskcastError):
        return error.code, error.detail
    if isinstance(error, MemoryError):
        return ("out_of_memory", "The job ran out of memory. Give the service more, or fit fewer rows or terms.")
    log.error("fault", exc_info=error)
    return "internal_error", "Riskcast has a fault. The service's log has the details."
