"""The credit cycle over HTTP, in jobs and in the console."""

import asyncio
import io
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import riskcast
from benchmarks import shocked_books
from riskcast.figures.pages import percent
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast_service.scoring.group_schemas import PortfolioAnswer
from riskcast_service.scoring.schemas import ScoreAnswer
from tests import api, books
from tests.console.test_pages import page_text, submit_form

pytestmark = pytest.mark.slow

TAPE = shocked_books.tape_under(np.log(np.repeat([1, 4], [19, 6])), 1500, np.random.default_rng(0))
SPEC = shocked_books.SPEC | {"dataset": "book"}
MODEL = riskcast.fit(TAPE, SPEC)
BASES = [("current", "point-in-time"), ("long_run", "through-the-cycle")]


def at(month):
    return books.one({"month": month, "score": 0, "strain": 1})


@pytest.fixture
def live(client):
    client.upload(TAPE)
    assert client.refit(SPEC)["state"] == "succeeded"
    return client


def test_scores_and_portfolios_follow_the_basis_and_name_it(live):
    expected = {}
    for cycle, fields in (("current", {}), ("long_run", {"cycle": "long_run"})):
        scores = ScoreAnswer(**live.score(subjects=at(24), **fields).json())
        own = MODEL.score(at(24), cycle=cycle).event_probability
        assert_allclose(scores.subjects[0].event_probability.estimate, own.estimate[0])
        book = PortfolioAnswer(**live.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", **fields}))
        assert_allclose(book.events.expected, MODEL.portfolio(TAPE, cycle=cycle).events.expected)
        assert (scores.cycle, book.cycle, book.shock) == (cycle, cycle, "calibrated")
        expected[cycle] = book.events.expected[-1]
    assert expected["current"] > 1.3 * expected["long_run"]
    api.assert_problem(live.score(subjects=at(24), cycle="peak"), 422, "invalid_request", "long_run")


def test_a_model_with_no_cycle_names_no_basis(fitted):
    assert fitted.score(cycle="long_run").json() == fitted.score().json()
    assert "cycle" not in fitted.score().json()
    assert "point-in-time" not in page_text(fitted.get("/console/models/m/portfolio"))


def test_a_landmark_long_after_the_data_is_warned_of(live):
    warned = [live.score(subjects=at(month)).json()["subjects"][0]["warnings"] for month in (25, 60)]
    assert ["stale_cycle" in [each["code"] for each in warnings] for warnings in warned] == [False, True]


def test_a_batch_follows_the_basis_and_names_it(live):
    job = live.ok("POST", "/v1/models/m/batches", json={"cycle": "long_run"})
    live.work()
    result = live.job(job)["result"]
    assert result["cycle"] == "long_run"
    scores = pl.read_parquet(io.BytesIO(live.get(result["download"]).content))
    assert_frame_equal(scores, MODEL.score(TAPE, cycle="long_run").to_frame())


def test_a_snapshot_gives_its_cycle(live):
    points = live.ok("GET", "/v1/models/m/snapshots/1")["diagnostics"]["cycle"]
    assert_frame_equal(pl.DataFrame(points), pl.DataFrame(map(asdict, MODEL.diagnostics.cycle)))
    for path in ("", "/report"):
        assert "Credit cycle of payoff" in live.get(f"/console/models/m/snapshots/1{path}").text


def test_the_cycle_is_forecast_once_for_a_date_and_never_on_the_event_loop(live, monkeypatch):
    on_loop = {"futures": [], "outlook": []}

    def watch(name, method):
        def watched(*arguments):
            on_loop[name].append(asyncio._get_running_loop() is not None)
            return method(*arguments)

        monkeypatch.setattr(CreditCycle, name, watched)

    live.score(subjects=at(24)).raise_for_status()
    for name in on_loop:
        watch(name, getattr(CreditCycle, name))
    for fields in ({}, {"cycle": "long_run"}, {"horizons": [9], "tail": "flat"}):
        assert live.score(subjects=at(10), **fields).json() == live.score(subjects=at(10), **fields).json()
    # The long run is forecast as the snapshot loads.
    assert on_loop == {"futures": [False] * 2, "outlook": [False, True, True, True, False, True]}


@pytest.mark.parametrize(("cycle", "words"), BASES)
def test_the_consoles_pages_follow_the_basis_and_name_it(live, cycle, words):
    scores = MODEL.score(TAPE, at_risk_only=True, cycle=cycle)
    risks = scores.event_probability.estimate[:, -1]
    riskiest, root = scores.ids[risks.argmax()], "/console/models/m"
    portfolio = live.get(f"{root}/portfolio", params={"cycle": cycle})
    stored = live.get(f"{root}/subject", params={"id": riskiest, "cycle": cycle})
    rows = TAPE.filter(id=int(riskiest)).write_csv()
    for page in (portfolio, stored, submit_form(live, f"{root}/subject", rows=rows, cycle=cycle)):
        assert f"This is {words} risk" in page_text(page)
        assert percent(risks.max()) in page_text(page)
        assert ('value="long_run" selected' in page.text) == (cycle == "long_run")
    assert f"{risks.sum():.1f}" in page_text(portfolio)
    assert f"id={riskiest}&amp;landmark=24&amp;cycle={cycle}" in portfolio.text
    assert percent(risks.mean()) in page_text(stored)
