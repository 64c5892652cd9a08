"""What each kind of job does."""

from riskcast_workers.tasks import backtest, batch, refit
from riskcast_workers.tasks.task import Task

TASKS = {
    "refit": Task(refit.run, refit.join),
    "backtest": Task(backtest.run, backtest.join),
    "batch": Task(batch.run),
}
