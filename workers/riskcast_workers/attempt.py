"""One attempt at a claimed job: do the work, and record how it ended."""

from collections.abc import Callable
from functools import partial

import structlog
from polars.exceptions import PanicException
from sqlalchemy.orm import Session

from riskcast import RiskcastError
from riskcast_service.failures import diagnose, log_failure
from riskcast_service.jobs import leases
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm.jobs import Job
from riskcast_service.schedules import store as schedules
from riskcast_workers.context import WorkerContext
from riskcast_workers.fan_out import run_parts
from riskcast_workers.heartbeat import heartbeat
from riskcast_workers.tasks import TASKS
from riskcast_workers.tasks.task import SaveResult

log = structlog.get_logger()


def run_attempt(context: WorkerContext, job: Job, on_stuck: Callable[[], object]) -> None:
    """If the database stays down, the error propagates, and the job is requeued when its lease expires."""
    with structlog.contextvars.bound_contextvars(job=job.id, model=job.model.name, attempt=job.attempt):
        log.info("job_started")
        try:
            log.info("job_ended", outcome=_run_task(context, job, on_stuck))
        except LeaseLostError:
            log.info("job_dropped")


def _run_task(context: WorkerContext, job: Job, on_stuck: Callable[[], object]) -> str:
    try:
        with heartbeat(context, job, on_stuck) as progress:
            save = TASKS[job.kind].run(context, job, partial(run_parts, context, job), progress)
            # Under the heartbeat, or the lease would run out while a refused write is tried again.
            context.with_retry(_succeed, job, save, context.settings.max_job_seconds)
    except LeaseLostError:
        raise
    except (Exception, PanicException) as error:
        # The job runs again once its lease expires. Its last attempt records the cause instead.
        if (failure := diagnose(error)) and failure.temporary and job.losses + 1 < leases.MAX_LOSSES:
            raise
        code, detail = _error_code_and_detail(error)
        context.with_retry(leases.fail, job, code=code, detail=detail)
        return code
    return "succeeded"


def _succeed(session: Session, job: Job, save: SaveResult, time_limit: int) -> None:
    # The lease is checked first: a commit whose reply was lost is retried, and must then store nothing.
    leases.lock(session, job)
    session.info["actor"] = job.requested_by
    leases.succeed(session, job, result=save(session).model_dump(mode="json"))
    if job.kind == "refit":
        schedules.follow_refit(session, job, time_limit=time_limit)


def _error_code_and_detail(error: BaseException) -> tuple[str, str]:
    if isinstance(error, RiskcastError):
        return error.code, error.detail
    if isinstance(error, MemoryError):
        return ("out_of_memory", "The job ran out of memory. Give the service more, or fit fewer rows or terms.")
    log_failure(error)
    if failure := diagnose(error):
        return failure.code, failure.detail
    return "internal_error", "Riskcast has a fault. The service's log has the details."
