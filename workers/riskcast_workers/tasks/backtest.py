"""Backtest the spec."""

from contextlib import AbstractContextManager, nullcontext

from riskcast import Notice, Spec
from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.backtests import Backtester
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.orm.jobs import Job
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    backtester, file_notices = _read(context, job)
    report = backtester.report(executor, progress)
    return lambda _: JobResult(backtest=report, warnings=[*file_notices, *report.warnings])


def prepare_parts(context: WorkerContext, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    return nullcontext(_read(context, job)[0].run)


def _read(context: WorkerContext, job: Job) -> tuple[Backtester, list[Notice]]:
    spec, options = Spec.model_validate(job.arguments["spec"]), BacktestOptions.model_validate(job.arguments["options"])
    joining, numbers = options.with_all_joins(spec), spec.number_columns - options.columns
    frame, tables, notices = read_data(context, job.id, job.dataset_version_id, joining, options.columns, numbers)
    return Backtester.read(frame, spec, tables, options), notices
