"""The batch that follows a scheduled refit."""

import polars as pl

from riskcast.validation.arrivals.alarms import Alarm
from riskcast_workers.maintenance import fire_schedules
from riskcast_workers.tasks import refit
from tests.api import BOOK, SPEC, assert_problem
from tests.service import test_joins as joins
from tests.workers.test_schedules import NIGHTLY, PATH, next_run


def night(client, meanwhile=lambda: None):
    """The run's two outcomes, and its batch job."""
    fire_schedules(client.worker, next_run(client))
    meanwhile()
    while client.work():
        pass
    run = client.ok("GET", f"{PATH}/runs")["items"][0]
    batch = run["batch_job"] and client.job({"id": run["batch_job"]})
    assert not batch or batch["requested_by"] == "schedule"
    return run["outcome"], run["batch_outcome"], batch


def scored(run):
    outcome, batch_outcome, batch = run
    return outcome, batch_outcome, (batch["result"]["snapshot"], batch["dataset_version"])


def test_a_batch_scores_each_sound_version_once_with_the_live_snapshot(client, monkeypatch):
    def cancel_newest():
        client.ok("POST", f"/v1/jobs/{client.ok('GET', '/v1/jobs')['items'][0]['id']}/cancel")

    client.ok("PUT", "/v1/models/m", json=SPEC)
    assert_problem(client.put(PATH, json=NIGHTLY | {"batch": {"snapshot": 1}}), 422, "invalid_request", "snapshot")
    assert_problem(client.put(PATH, json=NIGHTLY | {"batch": {"horizons": [9]}}), 422, "horizon_too_long")
    assert client.ok("PUT", PATH, json=NIGHTLY | {"batch": {"horizons": [2]}})["batch"]["horizons"] == [2]
    client.upload()
    first = night(client, meanwhile=lambda: client.upload(BOOK.head(300)))
    assert scored(first) == ("queued", "queued", (1, 1))
    assert pl.read_parquet(client.get(first[2]["result"]["download"]).content)["horizon"].unique().to_list() == [2]

    assert [night(client), night(client)] == [("queued", "held_back", None), ("unchanged", "held_back", None)]
    client.ok("PUT", "/v1/models/m/live", json={"snapshot": 2})
    assert night(client, meanwhile=cancel_newest)[2]["state"] == "cancelled"
    assert scored(night(client)) == ("unchanged", "queued", (2, 2))
    assert night(client) == ("unchanged", "unchanged", None)

    client.upload(BOOK.drop("x"))
    assert night(client) == ("queued", None, None)
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "manual"})
    client.upload()
    client.queue()
    assert scored(night(client)) == ("unchanged", "queued", (2, 4))

    due = next_run(client)
    client.ok("PUT", PATH, json=NIGHTLY | {"batch": {"dataset": "applicants"}})
    assert (next_run(client), night(client)) == (due, ("unchanged", "no_data", None))
    client.upload(BOOK, "applicants")
    assert night(client)[2]["dataset"] == "applicants"

    monkeypatch.setattr(refit, "find_alarms", lambda *_: [Alarm("changed_units", "In cents.")])
    client.upload(BOOK.reverse())
    assert night(client) == ("queued", "data_alarm", None)


def test_a_batch_reads_the_joined_versions_that_its_refit_read(client):
    for name, frame in {"book": joins.REPORTS, **joins.TABLES}.items():
        client.upload(frame, name)
    client.ok("PUT", "/v1/models/m", json=joins.SPEC)
    client.ok("PUT", PATH, json=NIGHTLY | {"batch": {}})
    batch = night(client, meanwhile=lambda: client.upload(joins.REVISED, "macro"))[2]
    assert {each["dataset"]: each["version"] for each in batch["joined"]} == {"loans": 1, "macro": 1}

    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "manual"})
    client.upload(joins.TABLES["macro"].with_columns(pl.col("rate") * 100), "macro")
    assert night(client) == ("queued", "data_alarm", None)
    assert client.ok("GET", "/v1/jobs")["items"][0]["result"]["decision"]["alarms"] == []
