import math
import os
import subprocess
import sys
import threading

import pytest

from riskcast import InputError
from riskcast.numerics import threads


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, math.inf),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "20000 100000\n"}, 1),
        ({"slice/cpu.max": "300000 100000\n", "slice/unit/cpu.max": "800000 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
    ],
)
def test_a_cgroups_quota_is_read(tmp_path, files, cores):
    for name, text in (files | {"membership": "1:cpu:/elsewhere\n0::/slice/unit\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path, tmp_path / "membership") == cores


def test_processes_share_the_cores_unless_a_budget_is_set(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 8)
    assert [threads.cores(processes) for processes in (1, 3, 20)] == [8, 2, 1]
    monkeypatch.setenv("RISKCAST_THREADS", "5")
    assert threads.cores(3) == 5
    for wrong in ("0", "-1", "two", "1.5", "99999"):
        monkeypatch.setenv("RISKCAST_THREADS", wrong)
        with pytest.raises(InputError, match="RISKCAST_THREADS: use a whole number"):
            threads.cores()


def test_every_pool_of_a_new_process_keeps_to_the_budget():
    code = (
        "import numpy, polars, threadpoolctl;"
        "print({polars.thread_pool_size(), *(each['num_threads'] for each in threadpoolctl.threadpool_info())})"
    )
    environment = os.environ | threads.budget_environment(1)
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "{1}\n"


def test_a_map_inside_another_starts_no_threads(monkeypatch):
    def inner(_):
        with threads.thread_map(4) as each:
            return set(each(lambda _: threading.get_ident(), range(8))) == {threading.get_ident()}

    monkeypatch.setenv("RISKCAST_THREADS", "2")
    with threads.thread_map(2) as each:
        assert all(each(inner, range(2)))
    assert not inner(None)
