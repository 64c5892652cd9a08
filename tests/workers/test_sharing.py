"""Work that splits gives the library's numbers, whoever does its parts."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
from sqlalchemy import func, select

import riskcast
from riskcast_service.jobs import splits
from riskcast_service.orm import JobPart, JobSplit
from riskcast_workers import sharing
from riskcast_workers.upkeep import Upkeep
from tests.methods.joint import designs

PLAN = designs.design("x", "line", "late", at_end=["line", "late"], exits=False, periods=6)
BOOK = riskcast.simulate(PLAN, 150)
SPEC = designs.spec(PLAN, bootstrap=50, draws=8, baseline=1) | {"dataset": "book"}


@cache
def expected():
    return riskcast.fit(BOOK, SPEC, seed=5).coefficients().to_dicts()


@pytest.mark.parametrize("helper", ["none", "does them all", "dies with three"])
def test_resamples_give_the_same_numbers_whoever_takes_them(client, monkeypatch, helper):
    def announce(station):
        with station.sessions() as session:
            split_id = splits.find_open(session).id
        if helper == "does them all":
            with ThreadPoolExecutor(1) as pool:
                assert pool.submit(client.work).result()
            assert station.patiently(splits.take, split_id=split_id) is None
        for _ in range(3 * (helper == "dies with three")):
            station.patiently(splits.take, split_id=split_id)

    monkeypatch.setattr(sharing.Station, "announce", announce)
    client.upload(BOOK)
    assert client.refit(SPEC, seed=5)["state"] == "succeeded"
    assert client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"] == expected()

    monkeypatch.undo()
    Upkeep(client.station, settling=0).tick()
    with client.station.sessions() as session:
        assert [session.scalar(select(func.count()).select_from(table)) for table in (JobSplit, JobPart)] == [0, 0]
