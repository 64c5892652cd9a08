"""What must hold for any book and any subject."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskcast
from tests import books

pytestmark = pytest.mark.slow

COVARIATES = (
    "x",
    "flag",
    {"column": "grade", "kind": "category"},
    {"name": "x_trend", "column": "x", "summary": "trend", "window": 3},
    {"name": "age", "kind": "time_since_origin"},
)
EVERYTHING = ["rmrl", "bands", "exits"]
FORMS = [{}, {"ties": "exit_first"}, {"likelihood": "exact_time"}]

seeds = st.integers(0, 10_000)
cases = st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(0, 2))


def spec(exits, form, **fields):
    return books.spec(*COVARIATES, exits=exits, horizon=5, options=FORMS[form], **fields)


@cache
def fitted(seed, exits, form):
    book = books.start_stop(seed, subjects=80, exits=exits)
    return book, riskcast.fit(book, spec(exits, form, end_time="stop"))


def same_scores(one, other):
    assert_allclose(books.curves(one), books.curves(other), rtol=1e-6, atol=1e-9)


@given(cases, st.lists(st.floats(-5, 5) | st.floats(-1e100, 1e100), min_size=1, max_size=4), st.booleans())
def test_curves_are_monotone_and_bounded_and_outcomes_add_to_one(case, path, symmetric):
    history = [{"t": t, "x": x, "flag": 1, "grade": "B"} for t, x in enumerate(path)]
    interval = "symmetric" if symmetric else "log_log"
    scores = fitted(*case)[1].score(books.one(history), include=EVERYTHING, interval=interval)
    event, survival = scores.event_probability, scores.survival
    for curve in (event, *scores.exits.values()):
        assert (np.diff(curve.estimate) >= 0).all()
    for curve in (survival, scores.still_active):
        assert (np.diff(curve.estimate) <= 0).all()
    for curve in (event, survival):
        ordered = [0 * curve.lower, curve.band_lower, curve.lower, curve.estimate, curve.upper, curve.band_upper]
        assert (np.diff([*ordered, 1 + 0 * curve.upper], axis=0) >= 0).all()
    total = event.estimate + scores.still_active.estimate + sum(curve.estimate for curve in scores.exits.values())
    assert_allclose(total, 1, atol=1e-12)
    assert (event.estimate <= 1 - survival.estimate + 1e-12).all()
    assert (scores.rmrl.lower >= 0).all()
    assert (scores.rmrl.upper <= np.arange(1, 6)).all()


@given(cases, seeds)
def test_row_order_changes_nothing(case, seed):
    book, model = fitted(*case)
    shuffled = book.sample(fraction=1, shuffle=True, seed=seed)
    refitted = riskcast.fit(shuffled, model.spec)
    assert_allclose(books.estimates(refitted), books.estimates(model), rtol=1e-7, atol=1e-9)
    same_scores(model.score(shuffled), model.score(book))
    counts = [model.portfolio(rows, landmark=3, draws=200).to_frame() for rows in (book, shuffled)]
    assert_allclose(*counts, rtol=1e-12)


@given(cases, st.integers(0, 79), st.sets(st.integers(1, 5), min_size=1))
def test_batch_and_choice_of_horizons_change_nothing(case, subject, horizons):
    book, model = fitted(*case)
    few = book.filter(pl.col("id").is_in([f"s{subject}", "s1", "s2", "s3"]))
    batch = model.score(few, include=EVERYTHING).to_frame()
    batch = batch.filter(pl.col("horizon").is_in(horizons), id=f"s{subject}")
    alone = model.score(
        books.one(few.filter(id=f"s{subject}").to_dicts()), horizons=sorted(horizons), include=EVERYTHING
    )
    assert_allclose(
        books.curves(alone),
        batch.drop("id", "landmark", "horizon", "warnings").insert_column(0, batch["horizon"]),
        rtol=1e-6,
    )


@given(cases, st.floats(-9, 9), st.floats(-1000, 1000), st.sampled_from([1 / 12, 0.1, 7, 30.4375, 86_400]))
def test_units_change_nothing(case, power, shift, period):
    book, model = fitted(*case)
    scale = 10.0**power
    other = book.with_columns(
        (pl.col("x") + shift) * scale, pl.col("flag") * -scale + 3 * scale, pl.col("t", "stop") * float(period)
    )
    refitted = riskcast.fit(other, spec(*case[1:], end_time="stop", period=period))
    same_scores(refitted.score(other), model.score(book))


@given(seeds, st.integers(0, 2), st.integers(0, 2), st.booleans())
def test_layout_changes_nothing(seed, exits, form, dated):
    book = books.start_stop(seed, subjects=60, exits=exits).with_columns(opened=0)
    results = []
    for frame, data in books.layouts(book).values():
        landmark = 3
        if dated:
            frame, landmark = books.month_ends(frame).with_columns(opened=pl.date(2023, 11, 30)), "2024-02-29"
        model = riskcast.fit(
            frame, spec(exits, form, period="month" if dated else 1, origin="opened", clock="age", **data)
        )
        # Only a tape has a row, and so fresh values, at the moment of censoring.
        followed = frame.filter(pl.col("id").is_in(book.filter(t=3)["id"].to_list()))
        results.append(
            (books.estimates(model), model.portfolio(followed, landmark=landmark, draws=100).events.expected)
        )
    plain = riskcast.fit(book, spec(exits, form, end_time="stop"))
    for estimates, expected in results:
        assert_allclose(estimates, books.estimates(plain), rtol=1e-9, atol=1e-12)
        assert_allclose(expected, results[0][1], rtol=1e-9)


@given(cases, st.floats(3, 8), st.sampled_from([1e6, None, "nonsense"]))
def test_no_row_after_the_landmark_changes_anything(case, landmark, junk):
    book, model = fitted(*case)
    later = pl.col("t") > landmark
    altered = book.with_columns(
        x=pl.when(later).then(pl.lit(junk).cast(pl.String)).otherwise(pl.col("x").cast(pl.String)),
        grade=pl.when(later).then(pl.lit("unheard of")).otherwise("grade"),
    )
    known = model.score(book.filter(~later), landmark=landmark).to_frame()
    assert model.score(altered, landmark=landmark).to_frame().equals(known)
