"""Partial effects, and backtests by segment or beside another spec, over HTTP and in the console."""

from dataclasses import asdict

import polars as pl
import pytest

import riskcast
from tests.api import BOOK, SPEC, assert_problem
from tests.console.test_pages import page_text, submit_form

pytestmark = pytest.mark.slow

EXTRA = BOOK.select("id").unique().sort("id").with_columns(noise=pl.int_range(pl.len()).sin())
OTHER = SPEC | {
    "covariates": [{"column": "noise"}],
    "joins": [{"dataset": "extra", "subject": "id", "columns": ["noise"]}],
}
OPTIONS = {"folds": 2, "horizons": [2], "landmarks": [2, 3], "segment": "grade"}


@pytest.fixture
def rivals(fitted):
    fitted.upload(EXTRA, "extra")
    fitted.ok("PUT", "/v1/models/other", json=OTHER)
    return fitted


@pytest.mark.parametrize("comparison", [{"compare_with": OTHER}, {"compare_with_model": "other"}])
def test_a_comparison_reads_the_other_specs_tables_and_gives_the_librarys_report(rivals, comparison):
    job = rivals.ok("POST", "/v1/models/m/backtests", json=OPTIONS | comparison)
    rivals.work()
    expected = riskcast.backtest(BOOK, SPEC, tables={"extra": EXTRA}, compare_with=OTHER, **OPTIONS)
    found = rivals.job(job)["result"]["backtest"]
    assert found["segments"] == list(map(asdict, expected.segments)) != []
    assert found["comparison"]["differences"] == list(map(asdict, expected.comparison.differences)) != []


@pytest.mark.parametrize(
    ("body", "status", "code", "words"),
    [
        ({"compare_with_model": "nobody"}, 404, "model_not_found", "nobody"),
        ({"compare_with_model": "m", "compare_with": SPEC}, 422, "invalid_request", "not both"),
        ({"compare_with": SPEC | {"dataset": "elsewhere"}}, 422, "invalid_request", "elsewhere"),
        ({"compare_with": SPEC | {"period": 2}}, 422, "invalid_request", "`period`"),
        ({"compare_with": OTHER}, 404, "dataset_not_found", "extra"),
    ],
)
def test_an_impossible_comparison_is_refused_before_it_is_queued(fitted, body, status, code, words):
    assert_problem(fitted.post("/v1/models/m/backtests", json=body), status, code, words)


def test_the_console_starts_and_shows_a_comparison_by_segment(rivals):
    assert "<option>other</option>" in rivals.get("/console/models/m").text
    submit_form(rivals, "/console/models/m/backtests", segment="grade", compare_with_model="other")
    rivals.work()
    text = page_text(rivals.get("/console/models/m/portfolio"))
    assert [each in text for each in ("Beside another spec", "By segment", "other data")] == [True, True, False]


def test_partial_effects_are_served_and_shown(fitted):
    path, model = "/v1/models/m/snapshots/1/partial-effects", riskcast.fit(BOOK, SPEC)
    assert fitted.ok("GET", path)["points"] == model.partial_effects().to_dicts()
    assert fitted.ok("GET", f"{path}?covariate=x&step=1")["points"] == model.partial_effects("x", steps=[1]).to_dicts()
    assert_problem(fitted.get(f"{path}?covariate=absent"), 422, "invalid_request", "absent")
    assert "hazard ratio of payoff" in fitted.get("/console/models/m/snapshots/1?cause=payoff").text
