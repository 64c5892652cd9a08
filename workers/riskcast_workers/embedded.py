"""The child process that `riskcast serve` keeps alive, with no broker, to run jobs and schedules."""

import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from riskcast.warming import warm
from riskcast_service.jobs.presence import own_name
from riskcast_service.logs import configure_logs
from riskcast_service.settings import read_settings
from riskcast_workers.runner import surviving, work_once
from riskcast_workers.station import Station
from riskcast_workers.upkeep import Upkeep

_POLL_SECONDS, _SECONDS_AFTER_A_FAULT = 0.1, 1.0
_NICENESS = 7


def main() -> None:
    configure_logs((settings := read_settings()).log_level)
    ending = threading.Event()
    station = Station.open(own_name(), settings, ending.is_set)
    upkeep = Upkeep(station, "worker", "scheduler")

    def work() -> None:
        with surviving():
            warm("fitting")
        _give_way()
        pause = 0.0
        while not ending.wait(pause):
            pause = _SECONDS_AFTER_A_FAULT
            with surviving():
                pause = 0 if work_once(station) else _POLL_SECONDS

    def watch_parent() -> None:
        # Its end, however it comes, closes our input.
        os.read(sys.stdin.fileno(), 1)
        ending.set()

    signal.signal(signal.SIGTERM, lambda *_: ending.set())
    upkeep.start()
    for target in (work, watch_parent):
        threading.Thread(target=target, daemon=True).start()
    ending.wait()
    upkeep.stop()
    # A normal exit would wait for the fit's threads.
    os._exit(0)


def _give_way() -> None:
    """Jobs share the cores with the API, whose requests should go first. On Linux each thread has its own priority."""
    if hasattr(os, "setpriority"):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
        for thread in [int(each.name) for each in Path("/proc/self/task").glob("*")] or [0]:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, thread, niceness)


if __name__ == "__main__":
    main()
