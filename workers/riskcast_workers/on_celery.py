"""`riskcast worker` and `riskcast scheduler`, on Celery."""

import os
import signal
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from celery import beat, current_task, shared_task, signals

from riskcast import InputError
from riskcast.numerics.threads import cores, limit_threads
from riskcast.warming import warm
from riskcast_service.broker import WORK
from riskcast_service.database import prepare
from riskcast_service.jobs.presence import own_name
from riskcast_service.logs import configure_logs
from riskcast_service.settings import PREFIX, read_settings
from riskcast_workers.runner import surviving, work_once
from riskcast_workers.station import Station
from riskcast_workers.upkeep import TICK_SECONDS, Upkeep

_STOP_FILE = "_RISKCAST_STOP_FILE"
_WORKER = {
    "include": [__name__],
    # Once a process has run them, polars hangs and numba dies in a forked child.
    "worker_pool_start_method": "spawn",
    "worker_proc_alive_timeout": 60,
    # A busy worker must leave messages to those that are free.
    "worker_disable_prefetch": True,
    "worker_prefetch_multiplier": 1,
    "worker_enable_remote_control": False,
    "worker_cancel_long_running_tasks_on_connection_loss": False,
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
}


def run_worker(concurrency: int) -> None:
    station, celery = _start()
    limit_threads(cores(concurrency))
    # The children then find the kernels in the cache, and do not each compile them.
    warm("fitting")
    upkeep = Upkeep(station, "worker")
    celery.conf.update(_WORKER)
    signals.worker_ready.connect(lambda **_: upkeep.start(), weak=False)
    signals.worker_shutting_down.connect(lambda **_: _stop(upkeep), weak=False)
    quiet = dict.fromkeys(("quiet", "without_gossip", "without_mingle", "without_heartbeat"), True)
    worker = celery.Worker(hostname=station.name, concurrency=concurrency, redirect_stdouts=False, **quiet)
    with tempfile.TemporaryDirectory(prefix="riskcast-worker-") as folder:
        os.environ[_STOP_FILE] = str(Path(folder, "stop"))
        worker.start()
        asked = _stopping()
    sys.exit(0 if asked else worker.exitcode or 1)


def _stop(upkeep: Upkeep) -> None:
    """The children see the file at their next heartbeat and hand their jobs back, so no stop waits for a long fit."""
    Path(os.environ[_STOP_FILE]).touch()
    upkeep.stop()


def _stopping() -> bool:
    return _STOP_FILE in os.environ and Path(os.environ[_STOP_FILE]).exists()


def run_scheduler() -> None:
    station, celery = _start()
    upkeep = Upkeep(station, "scheduler")

    class FromSql(beat.Scheduler):  # type: ignore[misc]
        """Slots fire in beat's own process, so that neither busy workers nor a lost broker can delay them."""

        def tick(self, *_: Any) -> float:
            upkeep.tick()
            return TICK_SECONDS

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    beat.Service(celery, scheduler_cls=FromSql).start()
    upkeep.stop()


def _start() -> tuple[Station, Any]:
    station = _station(own_name())
    if station.broker is None:
        detail = (
            f"Set {PREFIX}BROKER_URL, such as redis://127.0.0.1:6379/0. Without it, `riskcast serve` does this work."
        )
        raise InputError("broker_required", detail)
    _configure_logs()
    prepare(station.settings)
    return station, station.broker.celery


@cache
def _station(name: str) -> Station:
    return Station.open(name, read_settings(), _stopping)


def _configure_logs(**_: Any) -> None:
    configure_logs(read_settings().log_level)


def _work() -> None:
    with surviving():
        warm("fitting")
        work_once(_station(current_task.request.hostname))


signals.setup_logging.connect(_configure_logs)
shared_task(name=WORK)(_work)
