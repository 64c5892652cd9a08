"""Backtests on a master scale, over HTTP and in the console."""

from dataclasses import asdict

import pytest

import riskcast
from tests.api import BOOK, SPEC

pytestmark = pytest.mark.slow

GRADES = [{"name": "<i>A", "up_to": 0.2}, {"name": "B", "up_to": 1.0}]
GRADED = SPEC | {"master_scale": {"grades": GRADES, "horizon": 2}}
OPTIONS = {"folds": 2, "horizons": [1], "landmarks": [2, 4]}


def test_a_job_gives_the_librarys_results_by_grade_and_the_console_shows_them(fitted):
    fitted.ok("PUT", "/v1/models/graded", json=GRADED)
    job = fitted.ok("POST", "/v1/models/graded/backtests", json=OPTIONS)
    fitted.work()
    assert fitted.job(job)["result"]["backtest"]["grading"] == asdict(
        riskcast.backtest(BOOK, GRADED, **OPTIONS).grading
    )
    page = fitted.get(f"/console/jobs/{job['id']}/backtest").text
    assert [each in page for each in ("Migration matrix", "<td>&lt;i&gt;A</td>", "<i>A")] == [True, True, False]
