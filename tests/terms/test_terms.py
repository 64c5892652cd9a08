import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.data.selection import listed_subjects
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.forward.panel import build_panel
from riskcast.spec.requests import Subject
from riskcast.terms.cohort import TermEncoder
from tests import books
from tests.books import codes, one, refused

BOOK = books.start_stop().with_columns(size=pl.col("x").exp())
GRADE = {"column": "grade", "kind": "category"}
LOG_SIZE = {"column": "size", "transform": "log"}
MODEL = riskcast.fit(BOOK, books.spec(LOG_SIZE, GRADE, end_time="stop"))
ROW = {"t": 0, "size": 1.0, "grade": "A"}


def panel(book, *covariates, **data):
    return build_panel(SurvivalData.read(book, riskcast.Spec(**books.spec(*covariates, end_time="stop", **data))))


def windowed(summary, **fields):
    return {"name": summary, "column": "size", "summary": summary, "window": 3, **fields}


def test_terms_equal_those_worked_out_by_polars():
    covariates = [windowed("level"), windowed("trend", transform="log1p"), LOG_SIZE, GRADE | {"reference": "b"}]
    built = panel(BOOK, *covariates, {"kind": "time_since_origin", "transform": "log1p"})
    size = pl.col("size")
    expected = BOOK.select(
        level=size.rolling_mean(3, min_samples=1).over("id"),
        trend=size.log1p() - size.log1p().rolling_mean(3, min_samples=1).over("id"),
        log=size.log(),
        a=pl.col("grade") == "A",
        c=pl.col("grade") == "C",
        age=pl.col("t").log1p(),
    )
    assert built.pipeline.names == ["level", "trend", "size", "grade=A", "grade=C", "time_since_origin"]
    assert_allclose(built.values.T, expected.cast(pl.Float64), atol=1e-12)


def test_scoring_builds_the_terms_that_fitting_did_at_every_landmark():
    random = np.random.default_rng(0)
    visits = books.visits(BOOK).with_columns(pl.col("t") + random.random(BOOK.height) * 0.9)
    visits = visits.filter(random.random(BOOK.height) < 0.7)
    visits = visits.with_columns(pl.when(pl.Series(random.random(visits.height) < 0.8)).then(pl.col("size", "grade")))
    built = panel(visits, windowed("level"), windowed("trend", transform="log"), GRADE, {"kind": "time_since_origin"})
    subjects = [
        Subject(id=f"{name}/{landmark}", history=rows.to_dicts(), landmark=landmark)
        for (name,), rows in visits.group_by("id", maintain_order=True)
        for landmark in np.arange(rows["t"][0], rows["stop"][0])
    ]
    chosen = listed_subjects(subjects, built.spec, None, {})
    cohort = TermEncoder(built.pipeline, built.spec).cohort(chosen.rows, chosen.landmarks)
    assert_allclose(cohort.inputs, built.values.T, atol=1e-9)


@pytest.mark.parametrize(("data", "first"), [({}, "t"), ({"clock": "calendar"}, "zero"), ({"origin": "born"}, "ten")])
def test_time_counts_from_zero_the_first_row_or_the_origin(data, first):
    book = BOOK.with_columns(born=pl.col("t").min().over("id") - 10, zero=0, ten=10)
    built = panel(book, {"kind": "time_since_origin"}, **data)
    assert_allclose(
        built.values[0], book.select(pl.col(first).first().over("id") + pl.int_range(pl.len()).over("id"))[first]
    )
    assert ("origin_is_first_row" in codes(built.notices)) == (first == "zero")


def test_an_origin_or_a_constant_that_moves_is_refused():
    with refused("moving_origin", "'x'"):
        panel(BOOK, origin="x")
    with refused("not_constant", "'size'"):
        panel(BOOK, {"column": "size", "process": "constant"})


@pytest.mark.parametrize("blank", [None, "", "NA", "N/A", ".", "null"])
def test_a_blank_is_carried_forward_or_else_filled_with_the_median(blank):
    def score(*sizes):
        scores = MODEL.score(one([ROW | {"t": t, "size": size} for t, size in enumerate(sizes)]))
        return scores.event_probability.estimate.tolist()[0], codes(scores.subject_warnings[0])

    assert score(2.0, blank) == (score(2.0)[0], ["carried_forward"])
    assert score(blank) == (pytest.approx(score(np.exp(BOOK["x"].median()))[0]), ["filled"])


def test_blanks_in_a_fit_are_counted():
    gappy = BOOK.with_columns(size=pl.when(pl.col("t") != 1).then("size"))
    at_entry = BOOK.group_by("id").first().filter(t=1).height
    (blanks,) = panel(gappy, "size").summary.blanks
    assert (blanks.filled, blanks.carried_forward) == (at_entry, BOOK.filter(t=1).height - at_entry)
    with refused("blank_column", "'size'"):
        panel(BOOK.with_columns(size=None), "size")


def test_constant_and_duplicated_columns_are_dropped_by_name():
    book = BOOK.with_columns(same=0.1, twice=pl.col("size").log() * 2 + 1, pool=pl.lit("one"))
    steady = {"name": "steady", "column": "same", "summary": "trend", "window": 3}
    spec = books.spec("same", LOG_SIZE, "twice", steady, GRADE, {"column": "pool", "kind": "category"}, end_time="stop")
    model = riskcast.fit(book, spec)
    assert set(model.diagnostics.data.dropped_terms) == {"same", "twice", "steady", "pool"}
    assert codes(model.warnings).count("dropped_term") == 4
    assert_allclose(books.curves(model.score(one(ROW))), books.curves(MODEL.score(one(ROW))))


@pytest.mark.parametrize("subjects", [1, 8])
def test_a_code_for_unknown_is_warned_of_and_does_not_tighten_the_prior(subjects):
    book = books.start_stop(subjects=400)
    never = book.group_by("id", maintain_order=True).last().filter(status="current")["id"][:subjects].to_list()
    spoilt = book.with_columns(x=pl.when(pl.col("id").is_in(never)).then(-999999).otherwise("x"))
    clean, model = (riskcast.fit(each, books.spec("x", end_time="stop")) for each in (book, spoilt))
    assert (codes(clean.warnings), codes(model.warnings)) == ([], ["placeholder_values", "outliers"])
    slopes = [each.coefficients().filter(cause="default", term="x")["estimate"] for each in (model, clean)]
    assert_allclose(*slopes, rtol=0.1)


def test_a_category_with_one_level_still_catches_another():
    model = riskcast.fit(BOOK.with_columns(grade=pl.lit("A")), books.spec(GRADE, end_time="stop"))
    with refused("unknown_level", "'B'"):
        model.score(one(ROW | {"grade": "B"}))


def test_a_history_too_short_for_its_window_is_warned_of_unless_the_subject_is_new():
    model = riskcast.fit(BOOK, books.spec(windowed("level"), end_time="stop"))
    for times, expected in (([5], ["short_history"]), ([3, 5], []), ([0, 1], [])):
        assert codes(model.score(one([ROW | {"t": t} for t in times])).subject_warnings[0]) == expected


def test_levels_match_whatever_their_case_spacing_or_number_spelling():
    assert_allclose(books.curves(MODEL.score(one(ROW | {"grade": " a "}))), books.curves(MODEL.score(one(ROW))))
    model = riskcast.fit(BOOK, books.spec({"column": "flag", "kind": "category"}, end_time="stop"))
    assert len({model.score(one({"t": 0, "flag": flag})).survival.estimate[0, 0] for flag in (1, 1.0, "1", "1.0")}) == 1


@pytest.mark.parametrize(
    ("subjects", "code", "phrases"),
    [
        (one(ROW | {"grade": "Z"}), "unknown_level", ["'Z' at row 1 of subject 'a'", "'A', 'B', 'C'"]),
        (one({"t": 0, "siez": 1, "grade": "A"}), "missing_column", ["'size'", "Did you mean 'siez'"]),
        (one(ROW) + one({"t": 0, "size": 1}), "missing_column", ["'grade'"]),
        (one(ROW | {"size": 0}), "outside_transform", ["above 0 under log"]),
        (one(ROW | {"size": float("inf")}), "not_finite", ["'size'"]),
        (one(ROW | {"size": 10**400}), "not_finite", ["'size'"]),
        (one(ROW | {"size": "big"}), "not_a_number", ["'big'"]),
        (one(ROW | {"size": [1]}), "nested_value", ["'size'"]),
        (one([ROW | {"id": 5}, ROW | {"id": 6, "t": 1}]), "mixed_history", ["'5', '6'"]),
        (one(ROW | {"size": "\ud800"}), "not_a_number", ["'size'"]),
        (one(ROW | {"t": None}), "blank_time", ["'t'"]),
        (one(ROW, landmark=-1), "no_row_at_landmark", ["'a'"]),
        (one(ROW, landmark=""), "blank_time", ["landmark"]),
        (one([ROW, ROW | {"size": 2}]), "conflicting_rows", ["'size'"]),
    ],
)
def test_a_history_that_cannot_be_scored_is_refused(subjects, code, phrases):
    with refused(code, *phrases):
        MODEL.score(subjects)


@pytest.mark.parametrize(
    ("subjects", "expected"),
    [
        (one([ROW, ROW | {"note": {"any": "thing"}}]), []),
        (one(ROW | {"size": 1e30}), ["out_of_range"]),
        (one(ROW | {"t": BOOK["stop"].max() + 3}), []),
        (one(ROW | {"t": 2 * BOOK["stop"].max()}), ["extrapolation"]),
        (one(ROW, landmark=5), ["stale_history"]),
        (one(ROW | {"stop": 0.5, "status": "default"}, landmark=0.5), ["already_closed"]),
        (one(ROW | {"status": "charged off"}), ["unknown_status"]),
        (one(ROW | {"stop": 4, "status": "default"}), []),
    ],
)
def test_a_doubtful_history_is_scored_with_a_warning(subjects, expected):
    assert codes(MODEL.score(subjects).subject_warnings[0]) == expected


def test_ids_stay_as_typed():
    ids = ["007", "7", "1234567890123456789", "1234567890123456788", "1.10", "1.1", "=1+1"]
    frame = pl.DataFrame([ROW | {"id": each} for each in ids])
    assert MODEL.score(frame).ids == ids
    with refused("rounded_id", "as text"):
        MODEL.score(frame.with_columns(id=pl.lit(1234567890123456789.0)))
