"""Scenarios, grades and adverse reasons over HTTP, in batch jobs and on a subject's page."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast_service.console.scenario_lines import read_scenario_lines
from riskcast_service.scoring.schemas import ScoreAnswer
from tests import api, books
from tests.console.test_pages import page_text, submit_form
from tests.methods.joint import designs
from tests.prediction.test_weighted_scores import SCALE, SCENARIOS
from tests.service.test_scoring import documented

WORDS = {"code": "=1+1", "text": "<b>Strain</b>"}
DESIGN = designs.design("x", "price")
BOOK = riskcast.simulate(DESIGN, 200, seed=0)
SPEC = designs.spec(DESIGN, baseline=1) | {"dataset": "book", "master_scale": SCALE, "horizon": 4}
SPEC["covariates"][0]["reason"] = WORDS
SUBJECTS = books.one({"time": 2, "x": 2, "price": 100})


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with api.in_thread(f"sqlite:///{tmp_path_factory.mktemp('graded')}/test.db", max_score_points=16) as client:
        client.upload(BOOK)
        assert client.refit(SPEC)["state"] == "succeeded"
        yield client


def test_the_answer_is_the_librarys_in_the_documented_shape(live):
    asked = {"scenarios": SCENARIOS, "include": ["reasons", "exits"], "horizons": [1]}
    subject = documented(ScoreAnswer, live.score(subjects=SUBJECTS, **asked))["subjects"][0]
    whole = riskcast.fit(BOOK, SPEC).score(SUBJECTS, **asked)
    assert [(each["name"], each["weight"]) for each in subject["scenarios"]] == [
        ("base", 0.5),
        ("slump", 0.3),
        ("boom", 0.2),
    ]
    for found, due in zip([subject, *subject["scenarios"]], [whole, *whole.scenarios.values()], strict=True):
        assert_allclose(found["event_probability"]["upper"], due.event_probability.upper[0], rtol=1e-5)
        assert (found["grade"]["name"], found["grade"]["horizon"]) == (due.grades.names[0], 2)
        assert found["grade"]["pd"] == pytest.approx(due.grades.pd[0])
        assert WORDS.items() < found["reasons"]["adverse"][0].items()


def test_the_limit_counts_the_scenarios(live):
    assert live.score(subjects=SUBJECTS * 2).is_success
    api.assert_problem(live.score(subjects=SUBJECTS * 2, scenarios=SCENARIOS), 413, "too_large", "scenarios")


def test_a_batch_has_them_all_and_the_lenders_words_stay_text(live):
    job = live.ok("POST", "/v1/models/m/batches", json={"scenarios": SCENARIOS, "include": ["reasons"], "landmark": 3})
    live.work()
    frame = pl.read_csv(live.get(live.wait(job)["result"]["download"], params={"format": "csv"}).content)
    assert_allclose(
        frame["event_probability"],
        sum(each["weight"] * frame[f"event_probability_under_{each['name']}"] for each in SCENARIOS),
    )
    assert (frame["grade"] == "A").to_list() == (frame["grade_pd"] <= 0.3).to_list()
    assert "'=1+1" in frame["adverse_1_code"]


@pytest.mark.slow
def test_the_subjects_page_shows_them(live):
    path, rows = "/console/models/m/subject", "time,x,price\n2,2,100"
    lines = "<i>base, 0.75\nslump, 0.25, price, 90, 80"
    for page in (
        submit_form(live, path, rows=rows, scenarios=lines),
        live.get(path, params={"id": BOOK["id"][0], "scenarios": lines}),
    ):
        assert "<i>base" not in page.text
        assert all(words in page_text(page) for words in ("<i>base75", "slump25", "The grade is that of"))
    page = submit_form(live, path, rows=rows)
    assert "=1+1<b>Strain</b>" in page_text(page)
    assert "<b>Strain" not in page.text
    assert "add up to 0.75" in submit_form(live, path, rows=rows, scenarios="base, 0.75").text


def test_another_scale_and_wording_pass_the_checks_before_promotion(fitted):
    covariates = [each | {"reason": WORDS} for each in api.SPEC["covariates"]]
    result = fitted.refit(api.SPEC | {"master_scale": SCALE, "covariates": covariates})["result"]
    assert (result["live"], result["decision"]["reason"]) == (True, "checks_passed")
    assert fitted.score().json()["subjects"][0]["grade"]["horizon"] == 2


def test_scenarios_are_read_from_lines():
    assert read_scenario_lines("base, .5,\n\nbad, very\t0.5\tu\t6\t7\t\nbad, very\t0.5\tgdp\t-1") == [
        {"name": "base", "weight": 0.5, "series": []},
        {
            "name": "bad, very",
            "weight": 0.5,
            "series": [{"name": "u", "values": [6, 7]}, {"name": "gdp", "values": [-1]}],
        },
    ]
    faults = {
        "a": "no weight",
        "a, 1, u": "no values",
        "a, 25%": "'25%'",
        "a, 1, u, 2,, 3": "''",
        "a, .5\na, .4": "two",
    }
    for text, words in faults.items():
        with books.refused("invalid_request", words):
            read_scenario_lines(text)
