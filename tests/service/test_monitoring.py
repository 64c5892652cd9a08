import re

import numpy as np
import polars as pl
import pytest
from sqlalchemy import select

import riskcast
from benchmarks import shocked_books
from riskcast.validation.monitoring.monitor import Monitor
from riskcast_service.jobs.store import check_queue_capacity
from riskcast_service.monitoring import queueing, store
from riskcast_service.orm.webhooks import WebhookEvent
from riskcast_workers.tasks import monitor
from tests import api

MONTH = pl.col("month")
SPEC = shocked_books.SPEC | {"dataset": "book", "horizon": 2}
# Defaults quadruple in month 14.
TAPE = shocked_books.tape_under(1 + np.log(4) * (np.arange(17) == 14), 1000, np.random.default_rng(0)).drop("economy")
PATH = "/v1/models/m/monitoring"


def append(client, month, rows=None, mode="append", **fields):
    client.upload(TAPE.filter(month == MONTH) if rows is None else rows, mode=mode, **fields).raise_for_status()


def catch_up(client):
    """What a runner does by itself. Returns the results, once no job is due."""
    for _ in range(5):
        monitor.queue_due(client.worker)
        if not client.work():
            return client.ok("GET", PATH)
    pytest.fail("monitoring jobs keep coming")


def judged(view):
    return [(each["landmark"], each["snapshot"], len(each["forecasts"])) for each in view["landmarks"]]


def announced(client):
    with client.worker.sessions() as session:
        events = session.scalars(select(WebhookEvent).filter_by(type="monitoring.alert"))
        return [(*each.data["codes"], each.data["since"], each.data["snapshot"]) for each in events]


@pytest.mark.slow
def test_each_landmark_is_judged_by_the_snapshot_that_was_live_before_its_outcomes_arrived(client, monkeypatch):
    client.upload(TAPE.filter(MONTH <= 11))
    client.refit(SPEC)
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
    assert catch_up(client)["job"] is None
    assert "nothing to compare" in client.get("/console/models/m/monitoring").text

    # No job runs between these months. Snapshot 3 is rolled back before month 14 arrives.
    for month in (12, 13):
        append(client, month)
        client.refit(SPEC)
    client.ok("PUT", "/v1/models/m/live", json={"snapshot": 1})
    append(client, 14)
    assert not client.ok("GET", PATH)["up_to_date"]
    view = catch_up(client)
    assert judged(view) == [(11, 1, 2), (12, 2, 2), (13, 1, 1), (14, 1, 0)]
    assert (view["up_to_date"], view["dataset_version"], view["warnings"]) == (True, 4, [])
    second = riskcast.fit(TAPE.filter(MONTH <= 12), SPEC).portfolio(TAPE.filter(MONTH <= 12)).events
    assert [each["expected"] for each in view["landmarks"][1]["forecasts"]] == pytest.approx(second.expected)
    assert view["landmarks"][2]["forecasts"][0]["events"] == TAPE.filter(MONTH == 14, status="default").height
    assert announced(client) == [("count_high", 14, 1)]
    page = client.get("/console/models/m/monitoring?horizon=2").text
    assert "too many events" in page
    assert "Chart: Events within 2 periods" in page

    # Only the landmarks that a month bears on are worked out again.
    worked, evaluate = [], Monitor.evaluate
    monkeypatch.setattr(Monitor, "evaluate", lambda self, time: worked.append(time) or evaluate(self, time))
    client.ok("PUT", "/v1/models/m/live", json={"snapshot": 3})
    append(client, 15, TAPE.filter(MONTH == 15, pl.col("id") % 2 == 0).with_columns(status=pl.lit("open")))
    view = catch_up(client)
    assert (worked, judged(view)[-2:]) == ([15, 14, 13], [(14, 3, 1), (15, 3, 0)])
    assert view["landmarks"][-2]["forecasts"][0]["data_alarm"]
    assert [each["code"] for each in view["warnings"]] == ["data_alarm"]

    append(client, 15, mode="upsert", key="id,month")
    view = catch_up(client)
    corrected = view["landmarks"][-2]["forecasts"][0]
    assert (corrected["events"], corrected["data_alarm"]) == (TAPE.filter(MONTH == 15, status="default").height, False)

    # An alert that a threshold removes and brings back is no news.
    for thresholds, active in (({"largest_count_error": None}, 0), ({}, 1)):
        client.ok("PUT", f"{PATH}/thresholds", json=thresholds)
        with client.worker.sessions() as session:
            assert store.active_alerts(session)["m", "count_high"] == active
    assert len(announced(client)) == 1
    assert client.ok("GET", "/v1/audit")["items"][0]["action"] == "alert_thresholds_changed"

    client.ok("POST", "/v1/datasets/book/prune", json={"keep": 1})
    form = {"form_token": re.search(r'name="form_token" value="([^"]*)', page)[1]}
    job_page = client.post("/console/models/m/monitoring", data=form).headers["location"]
    assert catch_up(client)["landmarks"] == view["landmarks"]
    assert "See the monitoring" in client.get(job_page).text
    form |= {"significance": "0.5%", "cycle_significance": "0.1", "largest_psi": "1"}
    assert client.post("/console/models/m/monitoring/thresholds", data=form).status_code == 303
    assert list(client.ok("GET", PATH)["thresholds"].values()) == [0.005, 0.1, None, None, None, 1]


def test_a_backlog_makes_way_and_each_snapshot_keeps_the_units_of_its_series(client, monkeypatch):
    small, rates = TAPE.filter(pl.col("id") < 300), pl.DataFrame({"month": range(17), "rate": 5 + np.sin(range(17))})
    spec = SPEC | {"joins": [{"dataset": "macro", "time": "month", "columns": ["rate"]}]}
    spec["covariates"] = [*SPEC["covariates"], {"column": "rate"}]
    client.upload(small.filter(MONTH <= 11))
    client.upload(rates, "macro")
    client.refit(spec)
    for month in (12, 13):
        append(client, month, small.filter(month == MONTH))
    monitor.queue_due(client.worker)
    with monkeypatch.context() as patch:
        patch.setattr(monitor, "TURN_SECONDS", 0)
        patch.setattr(monitor.leases, "count_awaited", lambda _: 1)
        client.work()
    assert client.ok("GET", PATH).items() >= {"dataset_version": 1, "up_to_date": False, "landmarks": []}.items()
    before = catch_up(client)
    assert judged(before) == [(11, 1, 2), (12, 1, 1), (13, 1, 0)]

    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
    client.upload(rates.with_columns(pl.col("rate") * 100), "macro")
    assert client.refit(spec)["result"]["live"]
    assert catch_up(client)["landmarks"] == before["landmarks"]

    append(client, 14, small.filter(MONTH == 13, status="open").with_columns(month=1400))
    assert "RISKCAST_MAX_NEW_LANDMARKS" in catch_up(client)["job"]["error"]["detail"]


def test_monitoring_jobs_do_not_loop_pile_up_or_stand_in_the_way(client, monkeypatch):
    small = TAPE.filter(pl.col("id") < 300)
    client.upload(small.filter(MONTH <= 11))
    client.ok("PUT", "/v1/models/m", json=SPEC)
    api.assert_problem(client.post(PATH), 409, "no_live_snapshot")
    client.refit(SPEC)
    monkeypatch.setattr(queueing, "JOBS_KEPT", 2)

    append(client, 12, small.filter(MONTH.is_between(12, 13)).with_columns(pl.col("status").replace("open", "paused")))
    view = catch_up(client)
    assert (view["job"]["state"], view["up_to_date"], view["landmarks"]) == ("failed", False, [])
    assert "paused" in view["job"]["error"]["detail"]

    # Once the spec lists the status, the snapshot is judged on those data too. Its turn ends when a refit waits.
    client.ok("PUT", "/v1/models/m", json=SPEC | {"data": SPEC["data"] | {"active_codes": ["open", "paused"]}})
    monitor.queue_due(client.worker)
    waiting, evaluate = [], Monitor.evaluate
    with monkeypatch.context() as patch:
        patch.setattr(monitor, "TURN_SECONDS", 0)
        patch.setattr(
            Monitor,
            "evaluate",
            lambda *given: waiting.append(client.ok("POST", "/v1/models/m/refits")) or evaluate(*given),
        )
        client.work()
    view = client.ok("GET", PATH)
    assert (judged(view), view["up_to_date"]) == ([(13, 1, 0)], False)
    client.ok("POST", f"/v1/jobs/{waiting[0]['id']}/cancel")
    assert judged(catch_up(client)) == [(11, 1, 2), (12, 1, 1), (13, 1, 0)]

    job = client.ok("POST", PATH)
    assert client.ok("POST", PATH)["id"] == job["id"]
    assert client.ok("GET", "/v1/jobs?kind=monitor")["total"] == 2
    found = api.metrics(client)
    assert found["riskcast_jobs", "queued"] == found["riskcast_oldest_queued_job_seconds",] == 0
    with client.worker.sessions() as session:
        check_queue_capacity(session, limit=1)
    client.ok("DELETE", "/v1/datasets/book/versions/2")
    assert judged(catch_up(client)) == [(11, 1, 0)]
    client.ok("POST", PATH)
    client.ok("DELETE", "/v1/models/m?with_snapshots=true")

    client.upload()
    client.refit()
    client.upload()
    view = catch_up(client)
    assert (view["job"], view["up_to_date"], view["warnings"][0]["code"]) == (None, True, "no_calendar")
    api.assert_problem(client.post(PATH), 422, "no_calendar")
