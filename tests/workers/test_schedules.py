"""Schedules, with the test playing the scheduler and its clock."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from riskcast_service.schedules import store
from riskcast_service.schedules.slots import next_slot
from riskcast_workers.maintenance import fire_schedules
from tests.api import BOOK, SPEC, assert_problem

PATH = "/v1/models/m/schedule"
NIGHTLY = {"cron": "30 2 * * *", "timezone": "Asia/Tokyo"}
DAY = timedelta(days=1)


def next_run(client):
    return datetime.fromisoformat(client.ok("GET", PATH)["next_run_at"])


def outcomes(client):
    return [run["outcome"] for run in client.ok("GET", f"{PATH}/runs")["items"]][::-1]


def test_a_slot_refits_on_the_newest_data_unless_nothing_changed(client):
    def night():
        fire_schedules(client.worker, next_run(client))
        return outcomes(client)[-1]

    client.ok("PUT", "/v1/models/m", json=SPEC)
    client.ok("PUT", PATH, json=NIGHTLY)
    assert next_run(client).astimezone(ZoneInfo("Asia/Tokyo")).strftime("%H:%M") == "02:30"
    fire_schedules(client.worker, next_run(client) - timedelta(seconds=1))
    assert (outcomes(client), night()) == ([], "no_data")
    client.upload(BOOK.reverse())
    client.upload()
    assert [night(), night()] == ["queued", "unchanged"]
    client.work()
    job = client.ok("GET", "/v1/jobs")["items"][0]
    assert (job["requested_by"], job["id"]) == ("schedule", client.ok("GET", f"{PATH}/runs")["items"][1]["job"])
    assert client.ok("GET", "/v1/models/m/snapshots/1")["provenance"]["dataset_version"] == 2
    client.upload()
    assert night() == "unchanged"
    client.ok("PUT", "/v1/models/m", json=SPEC | {"horizon": 2})
    assert night() == "queued"
    client.work()
    client.upload(BOOK.drop("x"))
    assert night() == "queued"
    client.work()
    assert (night(), client.score().json()["snapshot"]) == ("queued", 2)


def test_several_schedulers_after_downtime_make_one_run(fitted):
    fitted.upload(BOOK.reverse())
    fitted.ok("PUT", PATH, json=NIGHTLY)
    first = next_run(fitted)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda at: fire_schedules(fitted.worker, first + 9.5 * DAY + timedelta(seconds=at)), range(8)))
    assert (outcomes(fitted), fitted.ok("GET", "/v1/jobs?state=queued")["total"]) == (["queued"], 1)
    assert next_run(fitted) == first + 10 * DAY


def test_a_clock_that_is_set_back_fires_no_slot_again(fitted):
    fitted.ok("PUT", PATH, json=NIGHTLY)
    first = next_run(fitted)
    fire_schedules(fitted.worker, first)
    assert fitted.ok("PUT", PATH, json=NIGHTLY | {"paused": True})["next_run_at"] is None
    fire_schedules(fitted.worker, first + 3 * DAY)
    fitted.ok("PUT", PATH, json=NIGHTLY)
    fire_schedules(fitted.worker, first)
    assert (len(outcomes(fitted)), next_run(fitted)) == (1, first + DAY)


def test_setting_the_same_schedule_again_keeps_a_slot_that_is_due(fitted, monkeypatch):
    fitted.ok("PUT", PATH, json=NIGHTLY)
    due = next_run(fitted)
    monkeypatch.setattr(store, "now", lambda: due + DAY)
    assert fitted.ok("GET", "/v1/schedules")["items"] == [fitted.ok("PUT", PATH, json=NIGHTLY)]
    assert next_run(fitted) == due
    fitted.ok("DELETE", PATH)
    assert_problem(fitted.get(PATH), 404, "schedule_not_found")


def test_only_the_newest_runs_are_kept(fitted, monkeypatch):
    monkeypatch.setattr(store, "MAX_RUNS_KEPT", 2)
    fitted.ok("PUT", PATH, json=NIGHTLY)
    for _ in range(4):
        fire_schedules(fitted.worker, last := next_run(fitted))
    kept = [datetime.fromisoformat(run["slot"]) for run in fitted.ok("GET", f"{PATH}/runs")["items"]]
    assert kept == [last, last - DAY]


@pytest.mark.parametrize("lateness", [0, 1, 40])
@pytest.mark.parametrize(
    ("cron", "start", "expected"),
    [
        ("30 1 * * *", "2027-11-06", ["06 05:30", "07 05:30", "08 06:30"]),
        ("30 2 * * *", "2027-03-13", ["13 07:30", "14 07:00", "15 06:30"]),
        ("0 * * * *", "2027-11-07T04:30", ["07 05:00", "07 06:00", "07 07:00"]),
    ],
    ids=["a time that comes twice", "a time that never comes", "hourly"],
)
def test_a_slot_comes_once_when_new_yorks_clocks_change(cron, start, expected, lateness):
    moment, slots = datetime.fromisoformat(start).replace(tzinfo=UTC), []
    for _ in expected:
        slots.append(next_slot(cron, "America/New_York", moment))
        moment = slots[-1] + timedelta(minutes=lateness)
    assert [f"{slot:%d %H:%M}" for slot in slots] == expected


@pytest.mark.parametrize(
    ("fields", "phrase"),
    [
        ({"cron": "@daily"}, '"30 2 * * *"'),
        ({"cron": "0 30 2 * * *"}, "the minute, hour"),
        ({"cron": "0 25 * * *"}, "bad hour"),
        ({"cron": "0 0 30 2 *"}, "bad day-of-month"),
        ({"timezone": "Eastern"}, "IANA"),
        ({"timezone": "../etc"}, "IANA"),
    ],
)
def test_a_faulty_schedule_is_refused(fitted, fields, phrase):
    assert_problem(fitted.put(PATH, json=NIGHTLY | fields), 422, "invalid_request", phrase)
