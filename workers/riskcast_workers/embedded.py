"""The child process in which `riskcast serve` runs jobs and schedules when there is no broker."""

import os
import signal
import threading
from contextlib import suppress
from pathlib import Path

from riskcast.warming import warm
from riskcast_service.jobs.presence import runner_name
from riskcast_service.logs import configure_logs
from riskcast_service.parent_pipe import take_stdin
from riskcast_service.settings import read_settings
from riskcast_workers.context import WorkerContext
from riskcast_workers.maintenance import Maintenance
from riskcast_workers.runner import logging_errors, work_once

_POLL_SECONDS, _SECONDS_AFTER_A_FAULT = 0.1, 1.0
_NICENESS = 7


def main() -> None:
    parent = take_stdin()
    configure_logs((settings := read_settings()).log_level)
    stopping = threading.Event()
    context = WorkerContext.open(runner_name(), settings, stopping.is_set)
    maintenance = Maintenance(context, "worker", "scheduler")

    def work() -> None:
        with logging_errors():
            warm("fitting")
        _lower_priority()
        pause = 0.0
        while not stopping.wait(pause):
            pause = _SECONDS_AFTER_A_FAULT
            with logging_errors():
                pause = 0 if work_once(context) else _POLL_SECONDS

    def watch_parent() -> None:
        # However the parent ends, our stdin closes.
        os.read(parent.fileno(), 1)
        stopping.set()

    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    maintenance.start()
    for target in (work, watch_parent):
        threading.Thread(target=target, daemon=True).start()
    stopping.wait()
    maintenance.stop()
    # A normal exit would wait for the fit's threads.
    os._exit(0)


def _lower_priority() -> None:
    """Jobs share the cores with the API, whose requests should go first. On Linux each thread has its own priority."""
    if hasattr(os, "setpriority"):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
        for thread in [int(each.name) for each in Path("/proc/self/task").glob("*")] or [0]:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, thread, niceness)


if __name__ == "__main__":
    main()
