"""A listed subject's terms, whatever its cells hold and whoever is scored beside it."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.codes import code_text
from riskcast.spec.covariates import Covariate
from riskcast.spec.requests import ScoreOptions, Subject
from riskcast.terms.category import CategoryTerm
from riskcast.terms.values import CovariateValues
from tests import books

SHAPED = [
    {"column": "x", "spline": 3, "missing_flag": True},
    {"name": "level", "column": "size", "transform": "log", "summary": "level", "window": 3},
    {"name": "trend", "column": "x", "summary": "trend", "window": 2, "lag": 1},
    {"name": "earlier", "column": "size", "transform": "log1p", "lag": 2, "winsorise": 0.2},
    {"column": "flag", "process": "constant"},
    {"column": "grade", "kind": "category", "pool_below": 0.1},
    {"name": "age", "kind": "time_since_origin", "transform": "log1p"},
    {"kind": "interaction", "of": ["x", "grade"]},
]
SIMPLE = ["x", {"column": "grade", "kind": "category", "process": "constant"}]
WINDOW = [{"column": "x", "summary": "level", "window": 3}, {"name": "age", "kind": "time_since_origin"}]
CASES = {
    "numbers": (SHAPED, 1, {}),
    "months from an origin": (SHAPED, "month", {"origin": "opened"}),
    "months from the first row": (WINDOW, "month", {}),
    "weeks": (WINDOW, "week", {"origin": "opened"}),
    "irregular": (WINDOW, 0.7, {"origin": "opened"}),
    "start and stop": (SIMPLE, 1, {"end_time": "stop"}),
    "no terms": ([], 1, {}),
}
ODD_CELLS = [
    None,
    True,
    0,
    -1,
    -0.5,
    7,
    1e9,
    1e101,
    -1e101,
    10**400,
    np.nan,
    np.inf,
    np.float32(1),
    "",
    "1",
    "1,5",
    " a ",
]
ODD_CELLS += ["B", "rare", "Z", "default", "CURRENT", "2024-02-30", "2024-01-31", "1700-01-01", "01/02/2024", [], {}]
NAMES = ["t", "x", "size", "flag", "grade", "opened", "status", "Status", "stop", "STOP", "id", "X", "unread"]


def as_time(period, number):
    if period == "week":
        return date(2023, 1, 2) + timedelta(days=round(7 * number))
    if period == "month":
        year, month = divmod(round(number) + 11, 12)
        return date(2023 + year, month + 1, 1) + timedelta(days=round(30 * (number - round(number))) - 1)
    return number


@cache
def model_of(case):
    covariates, period, data = CASES[case]
    book = books.start_stop(subjects=400)
    book = (book if "end_time" in data else books.tape(book).with_columns(pl.col("x").clip(-4, 4))).with_columns(
        t=pl.col("t").map_elements(lambda number: as_time(period, number)),
        grade=pl.when(pl.col("id").str.ends_with("00")).then(pl.lit("rare")).otherwise("grade"),
        size=pl.col("x").exp(),
        opened=as_time(period, -1),
    )
    return riskcast.fit(book, books.spec(*covariates, period=period, options={"shock": "none"}, **data))


def random_subject(random, period):
    def pick(choices):
        return choices[random.integers(len(choices))]

    def time(number):
        moment = as_time(period, number + pick([0] * 8 + [0.005, -0.1, 0.2, 0.5]))
        return str(moment) if isinstance(moment, date) and as_text else moment

    as_text, numbers = random.random() < 0.7, np.cumsum(random.choice([1, 1, 1, 1, 2, 4], random.integers(1, 7))) - 2
    same = {"flag": pick([0, 1, True]), "grade": pick(["A", "B", "c", "rare"]), "opened": time(pick([-1, -1, -2, 0]))}
    same |= pick([{}, {}, {"status": "current"}, {"id": "a"}])
    rows = [same | {"t": time(int(each)), "x": random.normal(), "size": random.lognormal()} for each in numbers]
    for _ in range(pick([0, 0, 1, 1, 2])):
        name, cell, chosen = pick(NAMES), pick(ODD_CELLS), pick([rows, [pick(rows)], [pick(rows)]])
        for row in chosen:
            row[name] = cell
    if random.random() < 0.1:
        pick(rows).pop(pick(NAMES[:6]))
    if random.random() < 0.05:
        rows.append(pick(rows) | {"x": 0.5})
    if random.random() < 0.3:
        random.shuffle(rows)
    return Subject(id="a", history=rows, landmark=pick([None, None, time(int(random.integers(-2, 15)))]))


def terms_of(model, data, landmark=None):
    """With the warnings' codes, or else the code of the refusal."""
    options = ScoreOptions(landmark=landmark)
    try:
        cohort = PredictionRequest.of(model._model, data, options, False).cohort(3, options.cycle)
    except riskcast.InputError as error:
        return error.code, None
    return [books.codes(each) for each in cohort.notices], cohort.inputs


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_any_history_gives_finite_terms_or_a_refusal_and_the_same_beside_others(case):
    model, random, scored = model_of(case), np.random.default_rng(0), []
    for _ in range(500):
        subject = random_subject(random, CASES[case][1])
        codes, terms = terms_of(model, [subject])
        if terms is not None:
            assert np.isfinite(terms).all(), subject
            scored.append((subject, codes[0], terms[0]))
    assert 0.1 < len(scored) / 500 < 0.9
    # How text such as "1,5" is read may depend on the other cells of its column.
    typed = [each for each in scored if "1,5" not in str(each[0]) and "01/02" not in str(each[0])]
    subjects, codes, terms = zip(*typed, strict=True)
    together = terms_of(model, list(subjects))
    assert together[0] == list(codes)
    assert_allclose(together[1], terms, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("written", [lambda cell: cell, str], ids=["numbers", "text"])
def test_listed_rows_give_the_terms_that_a_frame_does(written):
    model, random = model_of("numbers"), np.random.default_rng(0)
    rows = [
        {"t": t, "x": None if t == 3 else round(random.normal(), 6), "size": 1.5 + t, "flag": 1, "grade": "B"}
        for t in range(5)
    ]
    listed = [{name: cell and written(cell) for name, cell in row.items()} for row in rows]
    found, expected = (
        terms_of(model, [{"id": "a", "history": listed}], 3),
        terms_of(model, pl.DataFrame(rows).with_columns(id=1), 3),
    )
    assert found[0] == expected[0]
    assert "carried_forward" in found[0][0]
    assert_allclose(found[1], expected[1], rtol=0)


@pytest.mark.parametrize("asked", [{}, {"horizons": [5, 1], "tail": "flat", "include": ["reasons", "bands"]}])
def test_scores_are_the_same_beside_a_subject_with_a_blank(asked):
    model, row = model_of("start and stop"), {"t": 2, "x": 0.5, "grade": "A"}
    whole, with_blank = books.one(row), [{"id": "b", "history": [row | {"x": None}]}]
    alone, together = model.score(whole, **asked), model.score(whole + with_blank, **asked)
    assert books.codes(together.subject_warnings[1]) == ["filled"]
    assert (alone.landmarks, alone.warnings) == (together.landmarks[:1], together.warnings)
    assert_allclose(books.curves(alone), books.curves(together)[: len(alone.horizons)], rtol=1e-9)


def test_a_level_stored_with_a_full_stop_is_still_matched():
    term = CategoryTerm(Covariate(column="vehicle", kind="category"), "used", ("New.", "used"), ("New.",))
    values = CovariateValues.of(np.array([0, 1, np.nan]), np.zeros(3, bool))
    values.spellings = (code_text("new."), "used")
    assert term.encode({"vehicle": values}).tolist() == [[1, 0, 0]]
