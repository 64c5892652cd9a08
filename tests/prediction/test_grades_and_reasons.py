"""Grades on a master scale, and the principal adverse reasons."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.prediction.adverse import AdverseRanking
from riskcast.prediction.grades import grade_places
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import ScoreOptions
from tests import books
from tests.methods.joint import designs

BOOK = books.start_stop(subjects=400)
LIMITS = {"A": 0.1, "B": 0.3, "C": 1}
SCALE = {"grades": [{"name": name, "up_to": limit} for name, limit in LIMITS.items()], "horizon": 2}
STRAIN = {"code": "R1", "text": "Too much strain"}
SPEC = books.spec({"column": "x", "reason": STRAIN}, "flag", end_time="stop") | {"master_scale": SCALE}
MODEL = riskcast.fit(BOOK, SPEC)
LOANS = pl.DataFrame({"id": list("abcd"), "t": 2, "x": [-2.0, 0.2, 2, -2], "flag": [0, 1, 1, 1]})


def codes(scores):
    return [[each.code for each in own] for own in scores.reasons.adverse]


def test_a_pd_at_a_limit_is_in_the_better_grade():
    assert grade_places(MODEL.spec.master_scale, np.array([0, 0.1, 0.1001, 0.3, 1])).tolist() == [0, 0, 1, 1, 2]


@pytest.mark.parametrize("asked", [{}, {"horizons": [1]}, {"horizons": [3, 2]}, {"maturity": 1}, {"include": ["rmrl"]}])
def test_the_grade_is_of_the_scales_horizon_whatever_is_asked(asked):
    scores = MODEL.score(LOANS, **asked)
    assert_allclose(scores.grades.pd, MODEL.score(LOANS).event_probability.estimate[:, 1])
    assert (scores.grades.names, scores.grades.ranks.tolist()) == (list("ABCA"), [1, 2, 3, 1])
    assert scores.to_frame().unique("id", maintain_order=True)["grade"].to_list() == list("ABCA")


def test_a_joint_models_grade_leaves_its_curves_alone():
    plain = designs.fit(designs.design("x", "walk"), 150, draws=8, baseline=1)
    graded = plain.with_master_scale(SCALE)
    subject = books.one({"time": 3, "x": 1, "walk": 2.5})
    found, both = graded.score(subject, horizons=[1], include=["reasons"]), plain.score(subject, horizons=[1, 2])
    assert_allclose(
        [found.event_probability.estimate[0, 0], *found.grades.pd], both.event_probability.estimate[0], rtol=5e-3
    )
    assert [(each.code, each.missing) for each in found.reasons.adverse[0]][:1] == [("x", False)]


def test_reasons_are_those_that_raise_the_risk_in_the_lenders_words():
    scores = MODEL.score(LOANS, horizons=[1], include=["reasons"])
    assert codes(scores) == [[], ["flag", "R1"], ["R1", "flag"], ["flag"]]
    first = scores.reasons.adverse[2][0]
    assert (first.text, first.covariate, first.missing) == ("Too much strain", "x", False)
    assert first.contribution == pytest.approx(scores.reasons.contributions[2, 0])
    frame = scores.to_frame()
    assert frame["adverse_1_text"].to_list() == [None, "flag", "Too much strain", "flag"]
    assert (frame["adverse_4_code"].dtype, frame["adverse_4_missing"].dtype) == (pl.String, pl.Boolean)


def ranked(covariates, contributions, **fields):
    spec = riskcast.Spec(**books.spec(*covariates, end_time="stop") | fields)
    request = PredictionRequest.of(MODEL._model, LOANS.head(1), ScoreOptions(), False)
    ranking = AdverseRanking(spec, [each.label for each in spec.covariates], request.selection, regular=True)
    return [(each.code, each.text, round(each.contribution, 9)) for each in ranking.rank(np.array([contributions]))[0]]


def test_there_are_at_most_four_and_none_is_slight():
    assert [code for code, _, _ in ranked("abcde", [0.1, 0.5, 0.3, 0.2, 0.4])] == list("becd")
    assert ranked("abc", [0.009, 0.011, -3]) == [("b", "b", 0.011)]


def test_a_shared_code_adds_up_and_has_the_words_of_its_largest_part():
    shared = [{"column": name, "reason": {"code": 7, "text": name.upper()}} for name in "ab"]
    assert ranked([*shared, "c"], [0.2, 0.3, 0.4]) == [("7", "B", 0.5), ("c", "c", 0.4)]
    assert ranked([*shared, "c"], [0.2, -0.3, 0.4]) == [("c", "c", 0.4)]


def test_an_interaction_goes_to_its_factors_and_a_series_is_no_reason():
    both, series = {"kind": "interaction", "of": ["a", "b"]}, {"dataset": "macro", "time": "t", "columns": ["b"]}
    assert ranked(["a", "b", both], [0.1, 0.2, 0.4]) == [("b", "b", 0.4), ("a", "a", 0.3)]
    assert ranked(["a", "b", both | {"reason": STRAIN}], [0.1, 0, 0.4]) == [
        ("R1", STRAIN["text"], 0.4),
        ("a", "a", 0.1),
    ]
    assert ranked(["a", "b", both], [0.1, 2, 0.4], joins=[series]) == [("a", "a", 0.5)]
    assert ranked(["a", "b"], [0.1, 2], joins=[series | {"key": "id"}])[0] == ("b", "b", 2)


def test_a_reason_says_when_the_value_was_missing():
    blank = pl.col("id").is_in([*BOOK.filter(status="default")["id"][::2], "s1", "s2", "s3", "s4", "s5"])
    book = BOOK.with_columns(x=pl.when(~blank).then("x"))
    model = riskcast.fit(
        book, books.spec({"column": "x", "missing_flag": True, "missing_codes": [99]}, end_time="stop")
    )
    histories = [[None], [99], [3], [3, None]]
    subjects = [
        {"id": at, "history": [{"t": t, "x": x} for t, x in enumerate(own)]} for at, own in enumerate(histories)
    ]
    adverse = model.score(subjects, include=["reasons"]).reasons.adverse
    assert [own[0].missing for own in adverse] == [True, True, False, False]


def test_a_model_takes_another_scale_and_wording_and_keeps_them_when_saved():
    scale = {"grades": [{"name": "pass", "up_to": 0.5}, {"name": "fail", "up_to": 1}]}
    changed = MODEL.with_master_scale(scale).with_reasons({"flag": {"code": "R2", "text": "Flagged"}})
    scores = riskcast.load(changed.to_bytes()).score(LOANS, include=["reasons"])
    assert (scores.grades.horizon, scores.grades.names[2], codes(scores)[2]) == (3, "fail", ["R1", "R2"])
    assert_allclose(scores.event_probability.upper, MODEL.score(LOANS).event_probability.upper)
    assert changed.with_master_scale(None).score(LOANS).grades is None
    with books.refused("invalid_spec", "no covariate 'flg'", "'flag'"):
        changed.with_reasons({"flg": STRAIN})
    with books.refused("invalid_spec", "master_scale.horizon"):
        changed.with_master_scale(SCALE | {"horizon": 4})
