"""A thread keeps a job's lease and writes its progress, so a long stage is safe and no work waits for SQL."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from riskcast.numerics.progress import Progress
from riskcast_service.database import OUTAGES
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.logs import log_outage
from riskcast_service.orm import Job
from riskcast_workers.station import Station

_BEAT_SECONDS = 0.5
GRACE_SECONDS = 5.0
log = structlog.get_logger()


@contextmanager
def heartbeat(station: Station, job: Job, on_stuck: Callable[[], object]) -> Iterator[Progress]:
    """Once the job is cancelled, out of time or another's, progress raises. Work that reports none is `on_stuck`'s."""
    done, lost = threading.Event(), threading.Event()
    latest, deadline = (0.0, "reading"), time.monotonic() + job.time_limit_seconds

    def report(share: float, stage: str) -> None:
        nonlocal latest
        if lost.is_set():
            raise LeaseLostError
        latest = (max(share, latest[0]), stage)

    def still_ours() -> bool:
        try:
            with station.transaction() as session:
                if station.stopping():
                    leases.hand_back(session, runner=station.name)
                    return False
                if in_time := time.monotonic() < deadline:
                    leases.renew(session, job, lease=station.lease, progress=latest[0], stage=latest[1])
                else:
                    detail = (
                        f"The job ran past its limit of {job.time_limit_seconds:,} seconds. Allow more, or fit less."
                    )
                    leases.fail(session, job, code="time_limit", detail=detail)
        except LeaseLostError:
            return False
        except OUTAGES as error:
            log_outage(error)
            return True
        return in_time

    def beat() -> None:
        while not done.wait(min(_BEAT_SECONDS, station.lease.total_seconds() / 4)):
            if not still_ours():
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
