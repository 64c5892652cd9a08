"""The embedded runner: the child process that `riskcast serve` keeps alive to work through the jobs table."""

import logging
import os
import sys
import threading
import time
from datetime import timedelta

from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.database import connect
from riskcast_service.jobs import leases
from riskcast_service.settings import read_settings
from riskcast_workers.attempt import attempt

_POLL_SECONDS = 0.1
log = logging.getLogger(__name__)


def run_next(sessions: sessionmaker[Session], lease: timedelta) -> bool:
    """Whether there was a job."""
    with sessions.begin() as session:
        leases.sweep(session)
        job = leases.claim(session, lease=lease)
    if job:
        attempt(sessions, job, lease)
    return job is not None


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    # A job in hand has written nothing yet; it runs again when its lease expires.
    os._exit(0)


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    settings = read_settings()
    sessions = sessionmaker(connect(settings.database_url), expire_on_commit=False)
    while True:
        try:
            if not run_next(sessions, timedelta(seconds=settings.job_lease_seconds)):
                time.sleep(_POLL_SECONDS)
        except OperationalError as error:
            log.warning("The database did not answer: %s", error)
            time.sleep(1)


if __name__ == "__main__":
    main()
