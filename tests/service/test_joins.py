import io

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast_workers.maintenance import fire_schedules
from tests import books
from tests.api import assert_problem
from tests.data.test_joins import BOOK, LOANS, MACRO, TABLES, spec
from tests.workers.test_schedules import NIGHTLY, PATH, next_run, outcomes

SPEC = spec("x", "flag", "rate") | {"dataset": "book"}
REPORTS = BOOK.drop("flag", "grade")
REVISED = MACRO.with_columns(pl.col("rate") + 0.1)


@pytest.fixture
def loaded(client):
    for name, frame in {"book": REPORTS, **TABLES}.items():
        client.upload(frame, name)
    return client


def test_a_job_pins_the_joined_versions_when_it_is_accepted(loaded):
    job = loaded.queue(SPEC)
    assert_problem(loaded.delete("/v1/datasets/macro/versions/1"), 409, "in_use", job["id"])
    loaded.upload(REVISED, "macro", mode="append")
    loaded.work()
    loaded.ok("DELETE", f"/v1/jobs/{job['id']}")
    snapshot, model = loaded.ok("GET", "/v1/models/m/snapshots/1"), riskcast.fit(REPORTS, SPEC, tables=TABLES)
    assert [(each["dataset"], each["version"]) for each in snapshot["provenance"]["joined"]] == [
        ("loans", 1),
        ("macro", 1),
    ]
    assert_allclose([each["estimate"] for each in snapshot["coefficients"]], model.coefficients()["estimate"])
    assert_problem(loaded.delete("/v1/datasets/loans/versions/1"), 409, "in_use", "Snapshot 1")

    batch = loaded.ok("POST", "/v1/models/m/batches")
    loaded.work()
    scores = pl.read_parquet(io.BytesIO(loaded.get(loaded.job(batch)["result"]["download"]).content))
    due = model.score(REPORTS, tables={"loans": LOANS, "macro": REVISED})
    assert_allclose(scores.sort("id", "horizon").drop("id", "landmark", "warnings"), books.curves(due))

    loaded.ok("DELETE", "/v1/models/m?with_snapshots=true")
    loaded.ok("DELETE", "/v1/datasets/macro")


def test_a_new_version_of_a_joined_series_triggers_a_scheduled_refit(loaded):
    def night():
        fire_schedules(loaded.worker, next_run(loaded))
        return outcomes(loaded)[-1]

    loaded.refit(spec("x", joins=[]) | {"dataset": "book"})
    assert [check["passed"] for check in loaded.refit(SPEC)["result"]["decision"]["checks"]] == [True] * 6
    loaded.ok("PUT", PATH, json=NIGHTLY)
    assert night() == "unchanged"
    loaded.upload(REVISED, "macro")
    assert [night(), night()] == ["queued", "unchanged"]
    loaded.work()
    assert loaded.ok("GET", "/v1/models/m/live")["snapshot"] == 3


def test_a_joined_dataset_must_exist_and_stays_while_a_model_joins_it(client):
    client.upload(REPORTS)
    client.upload(LOANS, "loans")
    client.ok("PUT", "/v1/models/m", json=SPEC)
    assert_problem(client.post("/v1/models/m/refits"), 404, "dataset_not_found")
    assert_problem(client.delete("/v1/datasets/loans"), 409, "in_use")
