import json
import math

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskcast
from riskcast_service.scoring.group_schemas import DriftAnswer, PortfolioAnswer
from riskcast_service.scoring.schemas import ScoreAnswer
from tests import books
from tests.api import BOOK, REQUEST, SPEC, assert_problem

MODEL = riskcast.fit(BOOK, SPEC)
ROW = REQUEST["subjects"][0]["history"][0]
JSON = {"content-type": "application/json"}


def documented(schema, response):
    answer = response.json()
    assert schema.model_validate(answer).model_dump(mode="json", exclude_unset=True) == answer
    return answer


def test_scores_are_the_librarys_in_the_documented_shape(fitted):
    subjects = [
        {"id": each, "history": [ROW | {"x": at}]} for at, each in enumerate(["007", 1234567890123456789, "<b>"])
    ]
    options = {"include": ["rmrl", "bands", "exits"], "horizons": [3.0, 1], "level": 0.9}
    answer, expected = (
        documented(ScoreAnswer, fitted.score(subjects=subjects, **options)),
        MODEL.score(subjects, **options),
    )
    assert [each["id"] for each in answer["subjects"]] == ["007", 1234567890123456789, "<b>"]
    assert (answer["model"], answer["snapshot"], answer["level"], answer["horizons"]) == ("m", 1, 0.9, [3, 1])
    for at, subject in enumerate(answer["subjects"]):
        assert_allclose(subject["survival"]["band_upper"], expected.survival.band_upper[at])
        assert_allclose(subject["rmrl"]["lower"], expected.rmrl.lower[at])
        assert_allclose(subject["exits"][0]["estimate"], expected.exits["payoff"].estimate[at])
    assert set(fitted.score().json()["subjects"][0]) == {"id", "landmark", "warnings", "event_probability", "survival"}


def test_a_portfolio_of_a_dataset_equals_one_of_its_subjects_at_risk(fitted):
    at_risk = MODEL.score(BOOK, landmark=2, at_risk_only=True).ids
    subjects = [{"id": each, "history": BOOK.filter(id=each).to_dicts()} for each in at_risk]
    stored, listed = (
        documented(PortfolioAnswer, fitted.post("/v1/models/m/portfolio", json=source | {"landmark": 2, "seed": 5}))
        for source in ({"dataset": "book"}, {"subjects": subjects})
    )
    assert stored["events"] == listed["events"]
    assert (stored["subject_count"], stored["method"], stored["seed"], stored["shock"]) == (
        len(at_risk),
        "resample",
        5,
        "none",
    )
    assert_problem(fitted.post("/v1/models/m/portfolio", json={}), 422, "invalid_request", "either")
    assert_problem(fitted.post("/v1/models/m/portfolio", json={"dataset": "book"}), 422, "landmark_required")


def test_bad_requests_are_answered_with_their_cause(fitted):
    for fields, code, phrase in [
        ({"horizons": [4]}, "horizon_too_long", "at most 3"),
        ({"horizons": [0]}, "invalid_request", "`horizons[0]`"),
        ({"horizon": 2}, "invalid_request", "`horizon`: unknown field"),
        ({"level": 95}, "invalid_request", "`level`"),
        ({"subjects": []}, "invalid_request", "`subjects`"),
        ({"subjects": books.one([])}, "invalid_request", "`subjects[0].history`"),
        ({"subjects": books.one(ROW | {"grade": "Z"})}, "unknown_level", "'Z'"),
        ({"subjects": books.one({"t": 0, "xx": 1, "grade": "A"})}, "missing_column", "Did you mean 'xx'"),
        ({"snapshot": 2**40}, "invalid_request", "`snapshot`"),
    ]:
        assert_problem(fitted.score(**fields), 422, code, phrase)
    for value in ("NaN", "Infinity", "1e999", '"\\ud800"', "[" * 9):
        body = json.dumps(REQUEST).replace("0.5", value)
        assert_problem(fitted.post("/v1/models/m/score", content=body, headers=JSON), 422, "invalid_json", "column")
    nested = json.dumps(REQUEST).replace("0.5", "[" * 20 + "]" * 20)
    assert_problem(fitted.post("/v1/models/m/score", content=nested, headers=JSON), 422, "nested_value", "a list")
    many = {"subjects": REQUEST["subjects"] * 101, "horizons": [600], "tail": "flat", "include": ["bands"]}
    assert_problem(fitted.score(**many), 413, "too_large", "MAX_BAND_POINTS")
    assert_problem(fitted.score("absent"), 404, "model_not_found")


def test_a_body_that_is_not_an_object_is_refused(client):
    for body in ("", "null", "[]", "1"):
        assert_problem(client.post("/v1/models/m/score", content=body, headers=JSON), 422, "invalid_request", "`body`")


def test_an_invalid_model_name_is_refused(client):
    for name in ("-m", "m%0Am", "m" * 101):
        assert_problem(client.score(name), 422, "invalid_request", "`name`")


def test_a_model_with_joins_reads_the_latest_version_of_each_table(client):
    loans, macro = BOOK.group_by("id").agg(pl.first("flag")), pl.DataFrame({"when": range(20)})
    macro = macro.with_columns(rate=pl.col("when").sin())
    joins = [
        {"dataset": "loans", "subject": "id", "columns": ["flag"]},
        {"dataset": "macro", "time": "when", "columns": ["rate"]},
    ]
    spec, book = books.spec("x", "flag", "rate") | {"dataset": "book", "joins": joins}, BOOK.drop("flag")
    for name, frame in {"book": book, "loans": loans, "macro": macro}.items():
        client.upload(frame, name)
    assert client.refit(spec)["state"] == "succeeded"
    model, subjects = riskcast.fit(book, spec, tables={"loans": loans, "macro": macro}), books.one(ROW | {"flag": 1})

    for version, series in enumerate([macro, macro.with_columns(pl.col("rate") + 0.5)], 1):
        if version > 1:
            client.upload(series, "macro")
        answer, tables = documented(ScoreAnswer, client.score(subjects=subjects)), {"macro": series}
        assert [(each["dataset"], each["version"]) for each in answer["joined"]] == [("macro", version)]
        expected = model.score(subjects, tables=tables).event_probability.estimate
        assert_allclose([answer["subjects"][0]["event_probability"]["estimate"]], expected, rtol=1e-6)
        listed = documented(PortfolioAnswer, client.post("/v1/models/m/portfolio", json={"subjects": subjects}))
        assert_allclose([listed["events"]["expected"]], expected, rtol=1e-6)

    stored = {"dataset": "book", "landmark": 2}
    answer = documented(PortfolioAnswer, client.post("/v1/models/m/portfolio", json=stored))
    assert [(each["dataset"], each["version"]) for each in answer["joined"]] == [("loans", 1), ("macro", 2)]
    expected = model.portfolio(book, landmark=2, tables=tables | {"loans": loans}).events.expected
    assert_allclose(answer["events"]["expected"], expected, rtol=1e-6)
    assert documented(DriftAnswer, client.post("/v1/models/m/drift", json=stored))["joined"] == answer["joined"]
    (warning,) = client.score(subjects=books.one(ROW | {"flag": 1, "Rate": 9})).json()["warnings"]
    assert (warning["code"], "'macro'" in warning["detail"]) == ("joined_column_ignored", True)


cells = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
cells |= st.sampled_from(["A", "NA", "1,5", "2024-01-31", "default", 1e308, -1e99, [], {}])
rows = st.fixed_dictionaries(
    {name: st.just(value) | st.just(value) | cells for name, value in ROW.items()}, optional={"status": cells}
)
subjects = st.fixed_dictionaries(
    {"id": st.just("a"), "history": st.lists(rows, min_size=1, max_size=2)}, optional={"landmark": cells}
)


@pytest.mark.parametrize("route", ["score", "portfolio"])
@settings(max_examples=150)
@given(subject=subjects)
@pytest.mark.slow
def test_any_history_gives_finite_numbers_or_a_problem(fitted, route, subject):
    options = {"include": ["rmrl", "bands", "exits"]} if route == "score" else {"draws": 100}
    response = fitted.post(
        f"/v1/models/m/{route}", content=json.dumps({"subjects": [subject], **options}), headers=JSON
    )
    if response.is_error:
        assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    elif route == "score":
        event = documented(ScoreAnswer, response)["subjects"][0]["event_probability"]
        assert all(0 <= value <= 1 for part in ("estimate", "lower", "upper") for value in event[part])
    else:
        assert all(map(math.isfinite, documented(PortfolioAnswer, response)["events"]["expected"]))
