"""Fans a job's parts out over runners. The job's own runner works through them, and idle runners assist."""

import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from riskcast.numerics.fan_out import FanOut, part_progress
from riskcast.numerics.progress import Progress
from riskcast_service.jobs import leases, splits
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm.jobs import Job
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks import TASKS

_SECONDS_BETWEEN_CHECKS = 1.0
log = structlog.get_logger()


def run_parts(context: WorkerContext, job: Job, split: FanOut, progress: Progress) -> list[bytes]:
    """The library's `Executor`, for a job. Returns each part's result, in order."""
    split_id = context.with_retry(splits.create, job, split)
    context.notify_workers()
    _claim_and_run_parts(
        context, split_id, lambda index: split.run(index, part_progress(progress, index, split.count)), lambda: True
    )
    results: dict[int, bytes] = {}
    # Redoing a part takes no longer than waiting for it, and does not depend on the other runner surviving.
    for index in range(split.count):
        if index not in results:
            results |= context.with_retry(splits.results, split_id=split_id, start=index)
        if index not in results:
            results[index] = split.run(index, part_progress(progress, index, split.count))
    return [results[index] for index in range(split.count)]


def assist_running_job(context: WorkerContext) -> bool:
    """Runs parts of another runner's job until a whole job is queued. Returns whether there were any."""
    with context.sessions() as session:
        if (split := splits.find_open(session)) is None:
            return False
        job = session.get_one(Job, split.job_id)
    prepare_parts = TASKS[job.kind].prepare_parts
    assert prepare_parts, "a task that splits its work has `prepare_parts`"
    with prepare_parts(context, job, split.shared) as run:
        checked = time.monotonic()

        def check_still_wanted(share: float, stage: str) -> None:
            nonlocal checked
            if time.monotonic() - checked > _SECONDS_BETWEEN_CHECKS:
                checked = time.monotonic()
                if context.stopping() or not context.with_retry(splits.is_current, split_id=split.id):
                    raise LeaseLostError

        def is_idle() -> bool:
            return not (context.stopping() or context.with_retry(leases.count_queued))

        with suppress(LeaseLostError):
            log.info(
                "job_helped",
                job=job.id,
                parts=_claim_and_run_parts(context, split.id, lambda index: run(index, check_still_wanted), is_idle),
            )
    return True


def _claim_and_run_parts(
    context: WorkerContext, split_id: str, run: Callable[[int], bytes], should_continue: Callable[[], bool]
) -> int:
    done = 0
    while should_continue() and (index := context.with_retry(splits.claim_part, split_id=split_id)) is not None:
        context.with_retry(splits.save_result, split_id=split_id, position=index, result=run(index))
        done += 1
    return done
