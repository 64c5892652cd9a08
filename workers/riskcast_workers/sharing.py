"""Work that splits. The job's own runner works through the parts, and whoever is free joins in."""

import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from riskcast.numerics.fan_out import FanOut, part_progress
from riskcast.numerics.progress import Progress
from riskcast_service.jobs import leases, splits
from riskcast_service.jobs.leases import LeaseLostError
from riskcast_service.orm import Job
from riskcast_workers.station import Station
from riskcast_workers.tasks import TASKS

_SECONDS_BETWEEN_CHECKS = 1.0
log = structlog.get_logger()


def spread(station: Station, job: Job, split: FanOut, progress: Progress) -> list[bytes]:
    split_id = station.patiently(splits.offer, job, split)
    station.announce()
    _take_parts(station, split_id, lambda at: split.run(at, part_progress(progress, at, split.count)), lambda: True)
    found: dict[int, bytes] = {}
    # Redoing a part takes no longer than waiting for it, and a helper that died then costs nothing.
    for at in range(split.count):
        if at not in found:
            found |= station.patiently(splits.results, split_id=split_id, start=at)
        if at not in found:
            found[at] = split.run(at, part_progress(progress, at, split.count))
    return [found[at] for at in range(split.count)]


def help_out(station: Station) -> bool:
    """Whether a job had parts to spare. Helping ends when a whole job is waiting."""
    with station.sessions() as session:
        if (split := splits.find_open(session)) is None:
            return False
        job = session.get_one(Job, split.job_id)
    join = TASKS[job.kind].join
    assert join, "a task that splits its work says how to join in"
    with join(station, job, split.shared) as run:
        checked = time.monotonic()

        def still_wanted(share: float, stage: str) -> None:
            nonlocal checked
            if time.monotonic() - checked > _SECONDS_BETWEEN_CHECKS:
                checked = time.monotonic()
                if station.stopping() or not station.patiently(splits.is_current, split_id=split.id):
                    raise LeaseLostError

        def free() -> bool:
            return not (station.stopping() or station.patiently(leases.queued))

        with suppress(LeaseLostError):
            log.info(
                "job_helped", job=job.id, parts=_take_parts(station, split.id, lambda at: run(at, still_wanted), free)
            )
    return True


def _take_parts(station: Station, split_id: str, run: Callable[[int], bytes], go_on: Callable[[], bool]) -> int:
    done = 0
    while go_on() and (at := station.patiently(splits.take, split_id=split_id)) is not None:
        station.patiently(splits.keep, split_id=split_id, position=at, result=run(at))
        done += 1
    return done
