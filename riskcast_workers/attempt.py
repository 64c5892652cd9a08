"""One attempt at a claimed job: keep its lease alive, do the work, and record how it ended."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from polars.exceptions import PanicException
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session, sessionmaker

from riskcast import RiskcastError
from riskcast.progress import Progress
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm import Job
from riskcast_workers.refit import refit

TASKS = {"refit": refit}
_BEAT_SECONDS = 0.5
log = logging.getLogger(__name__)


def attempt(sessions: sessionmaker[Session], job: Job, lease: timedelta) -> None:
    """If the database fails, the error is raised and the job is left for the sweep to queue again."""
    with suppress(LeaseLostError):
        try:
            with _heartbeat(sessions, job, lease) as progress:
                store = TASKS[job.kind](sessions, job, progress)
            with sessions.begin() as session:
                leases.succeed(session, job, result=store(session))
        except (LeaseLostError, OperationalError):
            raise
        except (Exception, PanicException) as error:
            code, detail = _explain(job, error)
            with sessions.begin() as session:
                leases.fail(session, job, code=code, detail=detail)


def _explain(job: Job, error: BaseException) -> tuple[str, str]:
    if isinstance(error, RiskcastError):
        return error.code, error.detail
    if isinstance(error, MemoryError):
        return ("out_of_memory", "The job ran out of memory. Give the service more, or fit fewer rows or terms.")
    log.error("Job %s failed", job.id, exc_info=error)
    return "internal_error", "Riskcast has a fault. The service's log has the details."


@contextmanager
def _heartbeat(sessions: sessionmaker[Session], job: Job, lease: timedelta) -> Iterator[Progress]:
    """A thread writes the progress, so a long stage cannot cost the lease and the work never waits for SQL."""
    done, lost = threading.Event(), threading.Event()
    latest = (0.0, "reading")

    def report(share: float, stage: str) -> None:
        nonlocal latest
        if lost.is_set():
            raise LeaseLostError
        latest = (max(share, latest[0]), stage)

    def beat() -> None:
        while not done.wait(min(_BEAT_SECONDS, lease.total_seconds() / 4)):
            try:
                with sessions.begin() as session:
                    leases.renew(session, job, lease=lease, progress=latest[0], stage=latest[1])
            except LeaseLostError:
                lost.set()
                return
            except OperationalError as error:
                log.warning("Job %s could not renew its lease: %s", job.id, error)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield report
    finally:
        done.set()
        thread.join()
