"""A job that fans out gives the library's numbers, whichever runner does its parts."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
from sqlalchemy import func, select

import riskcast
from riskcast_service.jobs import splits
from riskcast_service.orm.jobs import JobPart, JobSplit
from riskcast_workers import fan_out
from riskcast_workers.maintenance import Maintenance
from tests.methods.joint import designs

pytestmark = pytest.mark.slow

PLAN = designs.design("x", "line", "late", at_end=["line", "late"], exits=False, periods=6)
BOOK = riskcast.simulate(PLAN, 150)
SPEC = designs.spec(PLAN, bootstrap=50, draws=8, baseline=1) | {"dataset": "book"}


@cache
def expected():
    return riskcast.fit(BOOK, SPEC, seed=5).coefficients().to_dicts()


@pytest.mark.parametrize("other_runner", ["none", "does them all", "dies with three"])
def test_the_bootstrap_gives_the_same_numbers_on_any_runners(client, monkeypatch, other_runner):
    def notify_workers(context):
        with context.sessions() as session:
            split_id = splits.find_open(session).id
        if other_runner == "does them all":
            with ThreadPoolExecutor(1) as pool:
                assert pool.submit(client.work).result()
            assert context.with_retry(splits.claim_part, split_id=split_id) is None
        if other_runner == "dies with three":
            for _ in range(3):
                context.with_retry(splits.claim_part, split_id=split_id)

    monkeypatch.setattr(fan_out.WorkerContext, "notify_workers", notify_workers)
    client.upload(BOOK)
    assert client.refit(SPEC, seed=5)["state"] == "succeeded"
    assert client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"] == expected()

    monkeypatch.undo()
    Maintenance(client.worker, grace_seconds=0).tick()
    with client.worker.sessions() as session:
        assert [session.scalar(select(func.count()).select_from(table)) for table in (JobSplit, JobPart)] == [0, 0]
