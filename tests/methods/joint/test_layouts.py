"""The same subjects, written down in other ways, give the same joint model."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests.methods.joint import designs

DESIGN = designs.design("x", "line", "late", at_end=["line", "late"])
ROWS = riskcast.simulate(DESIGN, 300)


def spec(observed=None, period=1, **data):
    fields = designs.spec(DESIGN, draws=32, shock="none")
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


@pytest.fixture(scope="module")
def from_the_tape():
    return estimates(ROWS, spec())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_the_layout_changes_nothing(layout, from_the_tape):
    assert_allclose(estimates(*LAYOUTS[layout]), from_the_tape, atol=1e-5)


def test_units_only_rescale_the_effects():
    moved = ROWS.with_columns(x=1000 * pl.col("x") + 5e4, line=pl.col("line") / 50 - 3)
    first, second = (
        riskcast.fit(rows, spec()).score(rows.filter(pl.col("id") <= 15), landmark=0) for rows in (ROWS, moved)
    )
    assert_allclose(second.event_probability.upper, first.event_probability.upper, atol=1e-6)


def test_start_stop_rows_that_break_at_each_jump_show_what_a_tape_shows():
    design = designs.design("x", "late")
    # A spell cannot show a jump at its very end unless another follows.
    late = pl.when(pl.col("id").is_last_distinct()).then(pl.col("late").shift()).otherwise("late")
    tape = riskcast.simulate(design, 300).with_columns(late=late)
    later = {name: pl.col(column).shift(-1).over("id") for name, column in (("stop", "time"), ("status", "status"))}
    spells = (
        tape.with_columns(**later)
        .drop_nulls("stop")
        .group_by("id", "late", maintain_order=True)
        .agg(pl.first("time", "x"), pl.last("stop", "status"))
    )
    fields = designs.spec(design, penalty="none", baseline=[0, 4])
    found = riskcast.fit(spells, fields | {"data": fields["data"] | {"end_time": "stop"}}).coefficients()
    expected = riskcast.fit(tape, fields).coefficients()
    assert_allclose(found["estimate", "std_error"], expected["estimate", "std_error"], atol=1e-5)


COUNTED = designs.design("x", "late", at_end=["late"])
TAPE = riskcast.simulate(
    COUNTED.model_copy(update={"covariates": designs.design("x", "late").covariates}), 300
).with_columns(pl.last("late").over("id"), stop=pl.last("time").over("id"))
OPEN_ROWS = TAPE.with_columns(pl.col("status").shift(-1).over("id")).drop_nulls("status")
ENDING_LATER = {
    "status lead": (OPEN_ROWS, {"status_lead": 1}),
    "start/stop": (OPEN_ROWS.with_columns(stop=pl.col("time") + 1), {"end_time": "stop"}),
    "visits": (OPEN_ROWS.with_columns(pl.last("status").over("id")), {"end_time": "stop"}),
    "an origin": (TAPE.with_columns(pl.col("time") + 7, opened=7), {"origin": "opened"}),
}


def counted_spec(observed="at_end", **data):
    fields = COUNTED.spec()
    fields["covariates"][1]["observed"] = observed
    return fields | {"data": fields["data"] | data}


@pytest.mark.parametrize("layout", ENDING_LATER)
@pytest.mark.slow
def test_in_no_layout_is_a_final_value_read_before_the_end(layout):
    rows, data = ENDING_LATER[layout]
    found = riskcast.fit(rows, counted_spec(**data)).score(rows, landmark=4 + 7 * ("origin" in data), at_risk_only=True)
    expected = riskcast.fit(TAPE, counted_spec()).score(TAPE.with_columns(late=None), landmark=4, at_risk_only=True)
    assert found.ids == expected.ids
    assert_allclose(found.event_probability.upper, expected.event_probability.upper, atol=1e-5)
    assert all("value_unused" in designs.codes(each) for each in found.subject_warnings)


def test_an_unmarked_final_value_on_last_rows_is_warned_of():
    on_last = pl.when(pl.col("id").is_last_distinct()).then("late")
    assert "only_on_last_rows" in designs.codes(
        riskcast.fit(OPEN_ROWS.with_columns(late=on_last), counted_spec(None, status_lead=1)).warnings
    )


def test_a_count_that_seldom_changes_is_warned_of():
    one_differs = TAPE.with_columns(late=pl.col("late") + pl.col("time") * (pl.col("id") == 1))
    assert "seldom_changes" in designs.codes(riskcast.fit(one_differs, counted_spec(None)).warnings)


def test_an_unmarked_final_value_on_a_single_row_is_refused():
    one_row = OPEN_ROWS.filter(pl.col("time") == 1).with_columns(status=pl.lit("default"))
    with pytest.raises(riskcast.InputError, match="never seen to change"):
        riskcast.fit(one_row, counted_spec(None, end_time="stop"))


def test_ages_before_the_earliest_entry_are_warned_of():
    rows = TAPE.with_columns(pl.col("time") + 20)
    late_entry = riskcast.fit(rows, counted_spec())
    assert "unwatched_ages" in designs.codes(late_entry.warnings)
    young, old = late_entry.score(
        [{"id": at, "history": [{"time": at, "x": 0}]} for at in (0, 20)], horizons=[3]
    ).subject_warnings
    assert designs.codes(young) - designs.codes(old) == {"extrapolation"}


def test_counting_age_from_the_first_row_is_warned_of_when_scoring():
    rows = TAPE.with_columns(pl.col("time") + 20)
    no_origin = riskcast.fit(rows, counted_spec(clock="calendar") | {"options": {"shock": "none"}})
    assert "origin_is_first_row" in designs.codes(no_origin.score(rows.head(1)).warnings)
