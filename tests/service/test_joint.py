"""A joint model behind the same routes."""

import pytest
from numpy.testing import assert_allclose

import riskcast
from tests.api import assert_problem
from tests.methods.joint import designs

pytestmark = pytest.mark.slow

PLAN = designs.design("x", "price", "marker", "late", at_end=["late"], visit_chance=0.3, periods=6)
BOOK = riskcast.simulate(PLAN, 300)
SPEC = designs.spec(PLAN, selection="adaptive_lasso", draws=16) | {"dataset": "book"}
SUBJECTS = [{"id": "a", "history": [{"time": 2, "x": 1, "price": 100, "marker": 0.5, "late": 1}]}]


def test_the_service_answers_as_the_library_does(client):
    client.upload(BOOK)
    job, model = client.refit(SPEC, seed=7), riskcast.fit(BOOK, SPEC, seed=7)
    assert job["state"] == "succeeded"

    snapshot = client.ok("GET", "/v1/models/m/snapshots/1")
    assert snapshot["coefficients"] == model.coefficients().to_dicts()
    assert snapshot["summary"] == model.summary().to_dicts()
    assert snapshot["processes"] == model.processes().to_dicts()
    assert snapshot["diagnostics"]["joint"]["draws"] == 16
    assert_allclose([each["upper"] for each in snapshot["baselines"]], model.baselines()["upper"])

    options = {"scenario": [{"name": "price", "values": [97, 92]}], "horizons": [2, 4]}
    answer = client.score(subjects=SUBJECTS, include=["future_count", "bands"], **options).json()["subjects"][0]
    expected = model.score(SUBJECTS, include=["future_count", "bands"], **options)
    assert_allclose(answer["event_probability"]["band_upper"], expected.event_probability.band_upper[0])
    assert_allclose(answer["future_count"]["estimate"], expected.future_count.estimate[0])

    answer = client.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", "landmark": 2, **options})
    expected = model.portfolio(BOOK, landmark=2, **options).events
    assert answer["events"]["upper"] == expected.upper.tolist()

    response = client.score(subjects=SUBJECTS, scenario=[{"name": "x", "values": [1]}])
    assert_problem(response, 422, "invalid_request", "not an `external` covariate")


def test_forward_intensity_refuses_what_only_a_joint_model_has(fitted):
    assert_problem(fitted.score(include=["future_count"]), 422, "invalid_request", "no `count`")
    assert_problem(fitted.score(scenario=[{"name": "x", "values": [1]}]), 422, "invalid_request", "has none")
