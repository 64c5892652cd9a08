"""A thread renews a job's lease and stores its progress, so that the work itself never waits for SQL."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from riskcast.numerics.progress import Progress
from riskcast_service.failures import DATABASE_ERRORS, log_failure
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm.jobs import Job
from riskcast_workers.context import WorkerContext

_BEAT_SECONDS = 0.5
GRACE_SECONDS = 5.0
log = structlog.get_logger()


@contextmanager
def heartbeat(context: WorkerContext, job: Job, on_stuck: Callable[[], object]) -> Iterator[Progress]:
    """Yields a progress callback, which raises once the job is cancelled, out of time or reassigned.

    If the work does not call it within `GRACE_SECONDS` after that, `on_stuck` is called.
    """
    done, lost = threading.Event(), threading.Event()
    latest, deadline = (0.0, "reading"), time.monotonic() + job.time_limit_seconds

    def report(share: float, stage: str) -> None:
        nonlocal latest
        if lost.is_set():
            raise LeaseLostError
        latest = (max(share, latest[0]), stage)

    def renew_lease() -> bool:
        try:
            with context.transaction() as session:
                if context.stopping():
                    leases.release(session, runner=context.name)
                    return False
                if in_time := time.monotonic() < deadline:
                    leases.renew(session, job, lease=context.lease, progress=latest[0], stage=latest[1])
                else:
                    detail = (
                        f"The job ran past its limit of {job.time_limit_seconds:,} seconds. Allow more, or fit less."
                    )
                    leases.fail(session, job, code="time_limit", detail=detail)
        except LeaseLostError:
            return False
        except DATABASE_ERRORS as error:
            log_failure(error)
            return True
        return in_time

    def beat() -> None:
        while not done.wait(min(_BEAT_SECONDS, context.lease.total_seconds() / 4)):
            if not renew_lease():
                lost.set()
                if not done.wait(GRACE_SECONDS):
                    log.warning("job_stuck", job=job.id)
                    on_stuck()
                return

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield report
    finally:
        done.set()
        thread.join()
