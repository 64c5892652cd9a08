"""Backtest the spec."""

from contextlib import AbstractContextManager, nullcontext

from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.backtests import Backtester
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.orm import Job
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_survival_data


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    data, file_notices = read_survival_data(context, job)
    report = Backtester(data, BacktestOptions.model_validate(job.arguments["options"])).report(executor, progress)
    return lambda _: JobResult(backtest=report, warnings=[*file_notices, *report.warnings])


def prepare_parts(context: WorkerContext, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    return nullcontext(
        Backtester(read_survival_data(context, job)[0], BacktestOptions.model_validate(job.arguments["options"])).run
    )
