"""One iteration of a runner's loop, the same on Celery and in the embedded runner."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from polars.exceptions import PanicException

from riskcast_service.failures import log_failure
from riskcast_service.jobs import leases
from riskcast_workers.attempt import run_attempt
from riskcast_workers.context import WorkerContext
from riskcast_workers.fan_out import assist_running_job


def _end_process() -> None:
    """A thread cannot be stopped from outside, so the process exits and its supervisor starts another."""
    os._exit(1)


def work_once(context: WorkerContext, on_stuck: Callable[[], object] = _end_process) -> bool:
    """Runs the oldest queued job, or else parts of a running one. Returns whether there was any work."""
    if context.stopping():
        return False
    with context.transaction() as session:
        job = leases.claim(session, runner=context.name, lease=context.lease)
    if job is None:
        return assist_running_job(context)
    run_attempt(context, job, on_stuck)
    return True


@contextmanager
def logging_errors() -> Iterator[None]:
    """Logs and swallows any error, so that the runner carries on."""
    try:
        yield
    except (Exception, PanicException) as error:
        log_failure(error)
