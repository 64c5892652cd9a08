"""A wide table, unpivoted by the spec, is its long twin."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.books import refused

LONG = books.tape(books.start_stop()).with_columns(pl.col("t") - pl.col("t").min().over("id")).filter(pl.col("t") < 6)
WIDE = LONG.pivot("t", index=["id", "flag"], values=["x", "status"])
MEASURES = [{"name": name, "columns": [f"{name}_{at}" for at in range(6)]} for name in ("x", "status")]
TREND = {"name": "trend", "column": "x", "summary": "trend", "window": 3}
SPEC = books.spec("x", "flag", TREND, wide={"times": list(range(6)), "measures": MEASURES})


@pytest.mark.parametrize("as_file", [False, True])
def test_a_wide_table_gives_the_long_tables_fit_and_scores(as_file, tmp_path):
    WIDE.write_csv(path := tmp_path / "wide.csv", separator=";", decimal_comma=True)
    data = path if as_file else WIDE
    model, twin = riskcast.fit(data, SPEC), riskcast.fit(LONG, books.spec("x", "flag", TREND))
    assert_allclose(books.estimates(model), books.estimates(twin), rtol=1e-7)
    for table in (data, LONG):
        assert_allclose(books.curves(model.score(table)), books.curves(twin.score(LONG)), rtol=1e-7)
    assert riskcast.check(data, SPEC).passed


def test_a_listed_subject_may_be_one_wide_row():
    model, row = riskcast.fit(WIDE, SPEC), WIDE.filter(pl.col("status_4").is_null(), status_3="current").head(1)
    listed = model.score(books.one(row.drop("id").to_dicts()))
    assert listed.landmarks == [3]
    assert_allclose(books.curves(listed), books.curves(model.score(row)))


def test_a_missing_column_of_a_wide_table_is_named():
    with refused("missing_column", "'x_3'"):
        riskcast.fit(WIDE.drop("x_3"), SPEC)
    assert [each.field for each in riskcast.check(WIDE.drop("x_3"), SPEC).problems] == [
        "data.wide.measures[0].columns[3]"
    ]


def test_an_outcome_that_is_known_only_after_the_last_column_is_one_period_at_risk():
    random, months = np.random.default_rng(0), ["2005-07", "2005-08", "2005-09"]
    late = random.integers(0, 3, (3, 600))
    table = pl.DataFrame(dict(zip(months, late, strict=True))).with_columns(
        status=np.where(random.random(600) < 0.1 + 0.1 * late.mean(axis=0), "default", "current"),
        mean=late.mean(axis=0),
        end=1,
    )
    wide = {"times": months, "measures": [{"name": "late", "columns": months}]}
    level = {"name": "mean", "column": "late", "summary": "level", "window": 3}
    common = {"exits": 0, "horizon": 1, "subject": None, "options": {"shock": "none"}}
    model = riskcast.fit(table, books.spec(level, period="month", wide=wide, entry="last_row", status_lead=1, **common))
    twin = riskcast.fit(table, books.spec("mean", time=None, end_time="end", **common))
    assert_allclose(books.estimates(model), books.estimates(twin), rtol=1e-7)
    assert (model.diagnostics.data.person_periods, model.warnings) == (600, twin.warnings)
    assert_allclose(books.curves(model.score(table)), books.curves(twin.score(table)), rtol=1e-7)
