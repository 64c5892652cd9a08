"""`riskcast worker` and `riskcast scheduler`, on Celery."""

import signal
import sys
from functools import cache
from multiprocessing.connection import Connection
from typing import Any

from billiard import Pipe
from celery import beat, current_task, shared_task, signals

from riskcast import InputError
from riskcast.numerics.threads import cores, limit_threads
from riskcast.warming import warm
from riskcast_service.broker import WORK_TASK
from riskcast_service.database import migrate_database
from riskcast_service.jobs.presence import runner_name
from riskcast_service.logs import configure_logs
from riskcast_service.settings import PREFIX, read_settings
from riskcast_workers.context import WorkerContext
from riskcast_workers.maintenance import TICK_SECONDS, Maintenance
from riskcast_workers.runner import logging_errors, work_once

# Celery hands its settings to each child, and with them this end of a pipe, which is readable once the worker stops.
_STOP_PIPE = "riskcast_stop_pipe"
_WORKER_CONFIG = {
    "include": [__name__],
    # Once a process has run them, polars hangs and numba dies in a forked child.
    "worker_pool_start_method": "spawn",
    "worker_proc_alive_timeout": 60,
    # Celery would otherwise redeliver for ever a task that kills its process. Leases retry a job a few times instead.
    "task_reject_on_worker_lost": False,
    # A busy worker must leave messages to those that are free.
    "worker_disable_prefetch": True,
    "worker_prefetch_multiplier": 1,
    "worker_enable_remote_control": False,
    "worker_cancel_long_running_tasks_on_connection_loss": False,
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
}


def run_worker(concurrency: int) -> None:
    context, celery = _start()
    if context.broker and (fault := context.broker.fault()) and fault.code != "broker_unavailable":
        raise fault
    limit_threads(cores(concurrency))
    # The children then find the kernels in the cache, and do not each compile them.
    warm("fitting")
    maintenance = Maintenance(context, "worker")
    stop_reader, stop_writer = Pipe(duplex=False)
    celery.conf.update(_WORKER_CONFIG | {_STOP_PIPE: stop_reader})
    signals.worker_ready.connect(lambda **_: maintenance.start(), weak=False)
    signals.worker_shutting_down.connect(lambda **_: _stop(maintenance, stop_writer), weak=False)
    quiet = dict.fromkeys(("quiet", "without_gossip", "without_mingle", "without_heartbeat"), True)
    worker = celery.Worker(hostname=context.name, concurrency=concurrency, redirect_stdouts=False, **quiet)
    worker.start()
    sys.exit(0 if stop_reader.poll() else worker.exitcode or 1)


def _stop(maintenance: Maintenance, stop_writer: Connection) -> None:
    """The children notice at their next heartbeat and release their jobs, so a stop waits for no long fit."""
    stop_writer.send_bytes(b"stop")
    maintenance.stop()


def run_scheduler() -> None:
    context, celery = _start()
    maintenance = Maintenance(context, "scheduler")

    class DatabaseScheduler(beat.Scheduler):  # type: ignore[misc]
        """Slots fire in beat's own process, so that neither busy workers nor a lost broker can delay them."""

        def tick(self, *_: Any) -> float:
            maintenance.tick()
            return TICK_SECONDS

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    maintenance.start_chores()
    beat.Service(celery, scheduler_cls=DatabaseScheduler).start()
    maintenance.stop()


def _start() -> tuple[WorkerContext, Any]:
    context = WorkerContext.open(runner_name(), read_settings(), lambda: False)
    if context.broker is None:
        detail = (
            f"Set {PREFIX}BROKER_URL, such as redis://127.0.0.1:6379/0. Without it, `riskcast serve` does this work."
        )
        raise InputError("broker_required", detail)
    _configure_logs()
    migrate_database(context.settings)
    return context, context.broker.celery


@cache
def _child_context(name: str) -> WorkerContext:
    return WorkerContext.open(name, read_settings(), current_task.app.conf[_STOP_PIPE].poll)


def _configure_logs(**_: Any) -> None:
    configure_logs(read_settings().log_level)


def _work() -> None:
    with logging_errors():
        warm("fitting")
        work_once(_child_context(current_task.request.hostname))


signals.setup_logging.connect(_configure_logs)
shared_task(name=WORK_TASK)(_work)
