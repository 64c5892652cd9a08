"""Expected credit loss over HTTP, at once and as a job, gives the library's answers."""

import io
from dataclasses import asdict
from functools import cache

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import riskcast
from riskcast.prediction.losses import provision as library
from riskcast_service.jobs import outputs
from riskcast_service.provisions.schemas import ExpectedLossAnswer, Provision
from tests import api
from tests.api import BOOK, SPEC, assert_problem

LOANS = BOOK.with_columns(
    pl.col("id").replace("s10", "=1+1"), balance=100 + 10 * pl.col("flag"), left=9, late=30 * (pl.col("x") > 1)
)
TERMS = {
    "exposure": {"balance": "balance", "schedule": "annuity", "rate": 0.08},
    "loss_given_default": 0.5,
    "discount_rate": 0.05,
    "periods_per_year": 4,
    "maturity": {"periods_left": "left"},
    "staging": {"relative": 1.3, "arrears": "late", "backstop": 30},
    "segment": "grade",
    "overlays": [{"name": "floods", "segment": "B", "multiplier": 1.5}],
    "scenarios": [{"name": "base", "weight": 0.75}, {"name": "other", "weight": 0.25}],
    "landmark": 3,
}
NOW, LATER = "/v1/models/m/expected-loss", "/v1/models/m/provisions"


@cache
def expected():
    return riskcast.fit(BOOK, SPEC).expected_loss(LOANS, **TERMS)


def assert_totals(found):
    for name in ("by_stage", "by_segment", "by_scenario", "by_period", "overlays"):
        assert found[name] == [pytest.approx(asdict(each)) for each in getattr(expected(), name)], name
    assert found["total"] == pytest.approx(asdict(expected().total))


def test_listed_loans_come_back_in_the_order_sent(fitted):
    loans = expected().to_frame().reverse()
    assert set(loans["stage"]) == {1, 2, 3}
    subjects = [{"id": name, "history": LOANS.filter(id=name).to_dicts()} for name in loans["id"]]
    subjects[0]["id"] = 7
    subjects[0]["history"] = LOANS.filter(id=loans["id"][0]).drop("id").to_dicts()
    answer = fitted.ok("POST", NOW, json=TERMS | {"subjects": subjects})
    assert_totals(answer)
    parsed = ExpectedLossAnswer(**answer)
    assert parsed.model_dump(exclude_unset=True) == answer
    assert [each.id for each in parsed.subjects] == [7, *loans["id"][1:]]
    assert [each.stage_rule for each in parsed.subjects] == loans["stage_rule"].to_list()
    assert_allclose([each.by_scenario[1].loss for each in parsed.subjects], loans["loss_under_other"])


@pytest.mark.slow
def test_a_dataset_gives_its_totals_within_the_limit(database_url):
    with api.in_thread(database_url, max_loss_points=5000) as client:
        client.upload(LOANS)
        client.refit()
        answer = client.ok("POST", NOW, json=TERMS | {"dataset": "book"})
        assert_totals(answer)
        assert (answer["subjects"], answer["dataset_version"]) == (None, 1)
        longer = client.post(NOW, json=TERMS | {"dataset": "book", "maturity": 360})
        assert_problem(longer, 413, "too_large", "MAX_LOSS_POINTS", "/provisions")


def test_a_job_gives_the_totals_and_its_loans_download(fitted, monkeypatch):
    monkeypatch.setattr(outputs, "_CELLS_PER_CHUNK", 600)
    fitted.upload(LOANS, "today")
    asked = {"json": TERMS | {"dataset": "today"}, "headers": {"Idempotency-Key": "march"}}
    job = fitted.ok("POST", LATER, **asked)
    assert fitted.ok("POST", LATER, **asked)["id"] == job["id"]
    assert_problem(fitted.get(f"/v1/jobs/{job['id']}/losses"), 409, "no_losses", "queued provision")
    fitted.work()
    result = fitted.job(job)["result"]
    assert_totals(Provision(**result["expected_loss"]).model_dump())
    assert_frame_equal(pl.read_parquet(io.BytesIO(fitted.get(result["download"]).content)), expected().to_frame())
    as_csv = pl.read_csv(fitted.get(result["download"], params={"format": "csv"}).content)
    assert_allclose(as_csv["loss"], expected().to_frame()["loss"])
    assert "'=1+1" in as_csv["id"]
    assert_problem(fitted.get(f"/v1/jobs/{job['id']}/scores"), 409, "no_scores")


def test_a_job_with_bad_input_names_it_and_a_cancelled_one_stores_nothing(fitted, monkeypatch):
    assert_problem(fitted.post(LATER, json=TERMS | {"discount_rate": 5}), 422, "invalid_request", "percentage")
    fitted.upload(LOANS.with_columns(owed=-1))
    job = fitted.ok("POST", LATER, json=TERMS | {"exposure": "owed"})
    fitted.work()
    assert fitted.job(job)["error"]["code"] == "out_of_bounds"

    job, warnings = fitted.ok("POST", LATER, json=TERMS), library._warnings
    cancel = f"/v1/jobs/{job['id']}/cancel"
    monkeypatch.setattr(library, "_warnings", lambda *given: fitted.ok("POST", cancel) and warnings(*given))
    fitted.work()
    assert (fitted.job(job)["state"], fitted.job(job)["result"]) == ("cancelled", None)
    assert_problem(fitted.get(f"/v1/jobs/{job['id']}/losses"), 409, "no_losses")
