"""The same subjects, written down in other ways, give the same joint model."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests.joint import designs

PLAN = designs.design("x", "line", "late", at_end=["line", "late"])
ROWS = riskcast.simulate(PLAN, 300)


def spec(observed=None, period=1, **data):
    fields = designs.spec(PLAN, draws=32)
    for covariate in fields["covariates"][1:]:
        covariate["observed"] = observed
    return fields | {"period": period, "data": fields["data"] | data}


def estimates(rows, fields):
    model = riskcast.fit(rows, fields)
    return pl.concat(each["estimate", "std_error"] for each in (model.coefficients(), model.processes())).to_numpy()


ENDS = ROWS.group_by("id", maintain_order=True).last()
OPENED = pl.date(2020, 1 + pl.col("id") % 12, 1)
LAYOUTS = {
    "shuffled": (ROWS.sample(fraction=1, shuffle=True, seed=0), spec()),
    "one row, with a duration": (ENDS, spec("at_end", time=None, end_time="time")),
    "one row, dated at its end": (ENDS, spec(entry="origin")),
    "final values on every row": (ROWS.with_columns(pl.last("line", "late").over("id")), spec("at_end")),
    "days": (ROWS.with_columns(pl.col("time") * 30), spec(period=30)),
    "month ends": (
        ROWS.with_columns(time=OPENED.dt.offset_by(pl.format("{}mo", "time")).dt.month_end()),
        spec(period="month"),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_changes_nothing(layout):
    assert_allclose(estimates(*LAYOUTS[layout]), estimates(ROWS, spec()), atol=1e-5)


def test_units_only_rescale_the_effects():
    moved = ROWS.with_columns(x=1000 * pl.col("x") + 5e4, line=pl.col("line") / 50 - 3)
    first, second = (riskcast.fit(rows, spec()).score(rows, landmark=0) for rows in (ROWS, moved))
    assert_allclose(second.event_probability.upper, first.event_probability.upper, atol=1e-6)


def test_start_stop_rows_that_break_at_each_jump_show_what_a_tape_shows():
    plan = designs.design("x", "late")
    # A spell cannot show a jump at its very end unless another follows.
    late = pl.when(pl.col("id").is_last_distinct()).then(pl.col("late").shift()).otherwise("late")
    tape = riskcast.simulate(plan, 300).with_columns(late=late)
    later = {name: pl.col(column).shift(-1).over("id") for name, column in (("stop", "time"), ("status", "status"))}
    spells = (
        tape.with_columns(**later)
        .drop_nulls("stop")
        .group_by("id", "late", maintain_order=True)
        .agg(pl.first("time", "x"), pl.last("stop", "status"))
    )
    fields = designs.spec(plan, penalty="none", baseline=[0, 4])
    found = riskcast.fit(spells, fields | {"data": fields["data"] | {"end_time": "stop"}}).coefficients()
    expected = riskcast.fit(tape, fields).coefficients()
    assert_allclose(found["estimate", "std_error"], expected["estimate", "std_error"], atol=1e-5)
