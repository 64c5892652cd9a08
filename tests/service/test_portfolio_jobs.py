"""Backtests, batches, drift and losses over HTTP give the library's answers."""

import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import riskcast
from benchmarks import shocked_books
from riskcast_service.scoring.group_schemas import DriftAnswer, PortfolioAnswer
from riskcast_service.scoring.schemas import ScoreAnswer
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks import batch
from tests.api import BOOK, REQUEST, SPEC, assert_problem
from tests.console.test_pages import page_text
from tests.methods.joint import designs

pytestmark = pytest.mark.slow

MODEL = riskcast.fit(BOOK, SPEC)


def run(client, kind, **body):
    job = client.ok("POST", f"/v1/models/m/{kind}", json=body)
    client.work()
    return client.job(job)


@pytest.mark.parametrize("helped", [False, True])
def test_a_backtest_job_gives_the_librarys_report_on_any_runners(client, monkeypatch, helped):
    tape, spec = shocked_books.tape(600, 16, 0.3, 0.8, 0), shocked_books.SPEC | {"dataset": "book", "horizon": 2}
    client.upload(tape)
    client.ok("PUT", "/v1/models/m", json=spec)
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(WorkerContext, "notify_workers", lambda _: helped and pool.submit(client.work).result())
        job = run(client, "backtests", landmarks=[10, 13, 14])
    assert job["result"]["backtest"] == asdict(riskcast.backtest(tape, spec, landmarks=[10, 13, 14]))
    assert_problem(client.post("/v1/models/m/backtests", json={"horizons": [9]}), 422, "horizon_too_long")


def test_a_batch_downloads_as_parquet_or_csv(fitted, monkeypatch):
    monkeypatch.setitem(batch._POINTS_PER_CHUNK, "forward_intensity", 100)
    fitted.upload(book := BOOK.with_columns(pl.col("id").replace("s0", "=1+1"), due=4), "today")
    options = {"landmark": 3, "horizons": [1, 3], "include": ["marginal", "reasons"], "maturity": "due"}
    job = run(fitted, "batches", dataset="today", **options)
    expected = MODEL.score(book, **options).to_frame()
    assert job["result"]["subject_count"] == expected.height // 2
    assert_frame_equal(pl.read_parquet(io.BytesIO(fitted.get(job["result"]["download"]).content)), expected)
    as_csv = pl.read_csv(fitted.get(job["result"]["download"], params={"format": "csv"}).content)
    assert_allclose(as_csv["reason_x"], expected["reason_x"])
    assert as_csv["id"][0] == "'=1+1"

    refit = fitted.ok("GET", "/v1/jobs")["items"][-1]
    assert_problem(fitted.get(f"/v1/jobs/{refit['id']}/scores"), 409, "no_scores")
    fitted.ok("DELETE", f"/v1/jobs/{job['id']}")
    assert_problem(fitted.get(job["result"]["download"]), 404, "job_not_found")


def test_losses_segments_drift_and_reasons_keep_to_their_schemas(fitted):
    fitted.upload(book := BOOK.with_columns(balance=100 + pl.col("flag"), state=pl.col("grade")))
    options = {
        "landmark": 3,
        "segment": "state",
        "quantiles": [0.9],
        "losses": {"exposure": "balance", "loss_given_default": 0.5},
    }
    answer = PortfolioAnswer(**fitted.ok("POST", "/v1/models/m/portfolio", json=options | {"dataset": "book"}))
    expected = MODEL.portfolio(book, **options)
    assert answer.segments[1].losses.value_at_risk == expected.segments[1].losses.value_at_risk.tolist()
    assert answer.events.quantiles[0].values == expected.events.quantiles[0].values.tolist()

    drift = DriftAnswer(**fitted.ok("POST", "/v1/models/m/drift", json={"dataset": "book", "landmark": 3}))
    assert drift.terms == MODEL.drift(book, landmark=3).terms

    (subject,) = ScoreAnswer(**fitted.score(include=["reasons", "marginal"]).json()).subjects
    scores = MODEL.score(REQUEST["subjects"], include=["reasons", "marginal"])
    assert [each.value for each in subject.reasons.contributions] == sorted(
        scores.reasons.contributions[0], reverse=True
    )
    assert subject.conditional.upper == scores.conditional.upper[0].tolist()


def test_scenarios_and_a_schedule_reach_the_api_and_the_console(client):
    plan = designs.design("x", "price", periods=4)
    client.upload(book := riskcast.simulate(plan, 300).with_columns(balance=1000, left=3, side=pl.col("id") % 2))
    client.refit(spec := plan.spec() | {"dataset": "book"})
    scenarios = [{"name": "base", "weight": 0.75}, {"name": "<slump>", "weight": 0.25, "series": {"price": [85.0]}}]
    losses = {"exposure": {"balance": "balance", "schedule": "linear"}, "loss_given_default": 0.4}
    options = {"landmark": 1, "losses": losses, "maturity": {"periods_left": "left"}, "segment": "side"}
    expected = riskcast.fit(book, spec).portfolio(book, scenarios=scenarios, **options)

    plain = client.post("/v1/models/m/portfolio", json=options | {"dataset": "book"})
    assert (plain.status_code, '"scenarios"' in plain.text) == (200, False)
    body = options | {"dataset": "book", "scenarios": scenarios}
    answer = PortfolioAnswer(**client.ok("POST", "/v1/models/m/portfolio", json=body))
    assert_allclose(answer.segments[1].scenarios[1].losses.upper, expected.segments[1].scenarios[1].losses.upper)
    assert_allclose(answer.events.variance_shares.scenarios, expected.events.variance_shares.scenarios)

    form = {"landmark": 1, "balance": "balance", "schedule": "linear", "loss_given_default": "40%", "maturity": "left"}
    form |= {"counts_periods": "on", "scenarios": "base, 0.75\n<slump>, 0.25, price, 85"}
    page = client.get("/console/models/m/portfolio", params=form)
    shown = [f"{each.losses.value_at_risk[-1]:,.0f}" for each in (expected, *expected.scenarios)]
    assert [each for each in ("weighted whole", "Riskiest", *shown) if each not in page_text(page)] == []
    assert "<slump>" not in page.text
    for change, phrase in [({"loss_given_default": "40"}, "not a percentage"), ({"balance": "owed"}, "'owed'")]:
        assert phrase in page_text(client.get("/console/models/m/portfolio", params=form | change))
