"""Backtest the spec."""

from contextlib import AbstractContextManager, nullcontext

from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.backtests import Backtester
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.orm import Job
from riskcast_workers.station import Station
from riskcast_workers.tasks.task import Store, read_book


def run(station: Station, job: Job, executor: Executor, progress: Progress) -> Store:
    book, file_notices = read_book(station, job)
    report = Backtester(book, BacktestOptions.model_validate(job.arguments["options"])).report(executor, progress)
    return lambda _: JobResult(backtest=report, warnings=[*file_notices, *report.warnings])


def join(station: Station, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    return nullcontext(
        Backtester(read_book(station, job)[0], BacktestOptions.model_validate(job.arguments["options"])).run
    )
