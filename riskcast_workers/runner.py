"""The embedded runner: the child process that `riskcast serve` keeps alive to work through the jobs table."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial

from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.database import open_sessions
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm import Job
from riskcast_service.settings import read_settings
from riskcast_workers.attempt import attempt

_POLL_SECONDS = 0.1
log = logging.getLogger(__name__)


class Runner:
    def __init__(self, sessions: sessionmaker[Session], lease: timedelta) -> None:
        self._sessions, self._lease = sessions, lease
        self._claiming = threading.Lock()
        self._stopped = False
        self._job: Job | None = None

    def run_next(self) -> bool:
        """Whether there was a job."""
        with self._claiming, self._sessions.begin() as session:
            leases.sweep(session)
            job = self._job = None if self._stopped else leases.claim(session, lease=self._lease)
        if job:
            attempt(self._sessions, job, self._lease)
        return job is not None

    def run_for_ever(self) -> None:
        while True:
            try:
                if not self.run_next():
                    time.sleep(_POLL_SECONDS)
            except OperationalError as error:
                log.warning("The database did not answer: %s", error)
                time.sleep(1)

    def stop(self) -> None:
        """Take no more jobs, and put the one in hand back in the queue. It has stored nothing yet."""
        with self._claiming, suppress(LeaseLostError, OperationalError), self._sessions.begin() as session:
            self._stopped = True
            if self._job:
                leases.hand_back(session, self._job)


def main() -> None:
    settings = read_settings()
    sessions = open_sessions(settings.database_url)
    runner = Runner(sessions, timedelta(seconds=settings.job_lease_seconds))
    ending = threading.Event()

    def end_after(work: Callable[[], object]) -> None:
        try:
            work()
        except Exception:
            log.exception("The job runner failed")
        finally:
            ending.set()

    signal.signal(signal.SIGTERM, lambda *_: ending.set())
    # The parent's end, however it comes, closes our input.
    for work in (runner.run_for_ever, partial(os.read, sys.stdin.fileno(), 1)):
        threading.Thread(target=end_after, args=[work], daemon=True).start()
    ending.wait()
    runner.stop()
    # A normal exit would wait for the fit's threads.
    os._exit(0)


if __name__ == "__main__":
    main()
