"""What each kind of job does."""

from riskcast_workers.tasks import backtest, batch, monitor, provision, refit
from riskcast_workers.tasks.task import Task

TASKS = {
    "refit": Task(refit.run, refit.prepare_parts),
    "backtest": Task(backtest.run, backtest.prepare_parts),
    "batch": Task(batch.run),
    "provision": Task(provision.run),
    "monitor": Task(monitor.run),
}
