import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import riskcast
from riskcast import examples
from riskcast.methods.forward import fit as forward
from riskcast.methods.joint import conditional
from riskcast.terms import learning
from tests import books
from tests.books import codes

SPANS = books.start_stop(subjects=60)
TAPE = books.tape(SPANS).with_columns(amount=pl.when(status="current").then(100.0 + pl.col("t")).otherwise(0))
GRADE, AMOUNT = {"column": "grade", "kind": "category"}, {"column": "amount", "transform": "log"}
SPEC = books.spec("x", AMOUNT, GRADE)
OPEN = np.flatnonzero((TAPE["status"] == "current") & (TAPE["id"] == TAPE["id"].shift(-1)).fill_null(False))


def with_bad_cells(*changes):
    """With cells, on rows that the fit reads, replaced by text."""
    book = TAPE.cast(pl.String)
    for at, name, text in changes:
        book[int(OPEN[at]), name] = text
    return book


def problems(report):
    assert not report.passed
    return {(each.code, each.column or each.field) for each in report.problems}


def test_a_clean_check_reports_what_the_fit_does():
    book = pl.concat([SPANS, SPANS[:2]]).with_columns(pl.when(pl.col("t") != 2).then("x"), twin="flag")
    spec = books.spec("x", "flag", "twin", GRADE, end_time="stop")
    report, model = riskcast.check(book, spec), riskcast.fit(book, spec)
    assert (report.passed, report.problems, report.data) == (True, [], model.diagnostics.data)
    assert ["intercept", *report.terms] == model.coefficients()["term"].unique(maintain_order=True).to_list()
    assert {each.detail for each in report.warnings} <= {each.detail for each in model.warnings}
    assert set(codes(report.warnings)) >= {"duplicate_rows", "blank_values", "dropped_term"}
    for step in report.steps:
        rows = {cause: books.risk_set(SPANS, cause, step.step, books.CAUSES) for cause in ("default", "payoff")}
        assert step.at_risk == rows["default"].height
        assert {each.cause: each.count for each in step.outcomes} == {name: it["y"].sum() for name, it in rows.items()}


def test_errors_in_the_spec_columns_rows_and_cells_are_reported_together():
    book = with_bad_cells(
        *[(0, "x", "oops"), (5, "amount", "-1"), (9, "amount", "much"), (14, "status", "late"), (20, "t", "soon")],
        (30, "id", None),
    )
    book = pl.concat([book, book[int(OPEN[40])].with_columns(grade=pl.lit("Z"))])
    more = [{"column": "flag", "window": 3}, {"column": "flgg"}, {"column": "flag", "name": "f", "process": "markov"}]
    product = {"kind": "interaction", "of": ["flag", "x"]}
    spec = books.spec(
        "x", AMOUNT, GRADE | {"reference": "Q"}, *more, product, options={"penalty": "strong"}, clok="age"
    )
    report = riskcast.check(book, spec | {"horizon": 0})
    assert problems(report) == {
        *(("invalid_spec", place) for place in ("horizon", "options.penalty", "data.clok")),
        *(("invalid_spec", f"covariates[{at}]") for at in (3, 5)),
        ("missing_column", "flgg"),
        ("blank_id", "id"),
        ("not_a_number", "t"),
        ("conflicting_rows", "grade"),
        ("unknown_status", "status"),
        ("not_a_number", "x"),
        ("not_a_number", "amount"),
        ("outside_transform", "amount"),
        ("unknown_level", "grade"),
    }
    assert len(report.problems) == 14
    assert report.data is None
    details = " ".join(each.detail for each in report.problems)
    assert f"'oops' at row {OPEN[0] + 1} " in details
    # The zeros on closing rows are never read.
    assert f"'-1' at row {OPEN[5] + 1} (subject '{TAPE['id'][int(OPEN[5])]}')." in details


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"data": SPEC["data"] | {"time": "when"}}, {("missing_column", "when")}),
        ({"data": SPEC["data"] | {"active_codes": []}}, {("unknown_status", "status")}),
        ({"period": "month"}, {("not_a_date", "t")}),
        (
            {"exits": [*SPEC["exits"], {"name": "d", "codes": ["default"]}], "event": {"name": "e", "codes": ["?"]}},
            {("no_events", None)},
        ),
    ],
)
def test_cells_are_still_read_when_no_history_can_be(change, expected):
    report = riskcast.check(with_bad_cells((0, "x", "oops"), (5, "amount", "-1")), SPEC | change)
    assert problems(report) == {("not_a_number", "x"), ("outside_transform", "amount"), *expected}


def test_the_valid_covariates_are_still_counted():
    report = riskcast.check(with_bad_cells((0, "x", "oops")), SPEC)
    assert (problems(report), report.terms[0], report.data.subjects) == ({("not_a_number", "x")}, "amount", 60)


@pytest.mark.parametrize("spec", [None, [], {}, {"data": 1, "covariates": [1, {"column": 2}], "joins": "x"}])
def test_anything_can_be_checked_as_a_spec(spec):
    assert set(codes(riskcast.check(TAPE, spec).problems)) == {"invalid_spec"}


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(0, 50), st.sampled_from(TAPE.columns), st.sampled_from([None, "0", "x", "1e200", "1,5"])),
        max_size=3,
    ),
    st.sampled_from(["data", "event", "exits", "period", "horizon", "covariates", "options", "method", *[None] * 12]),
    st.sampled_from([None, [], {}, 2, "joint"]),
)
def test_a_check_passes_just_when_the_fit_takes_the_input(changes, field, value):
    book, spec = with_bad_cells(*changes), SPEC | ({field: value} if field else {})
    report = riskcast.check(book, spec)
    try:
        riskcast.fit(book, spec)
    except riskcast.InputError as error:
        assert error.code in codes(report.problems)  # noqa: PT017
    else:
        assert report.passed


JOINT = examples.late_payments(150), examples.late_payments_spec()


@pytest.mark.parametrize(
    ("module", "limit", "inputs"),
    [
        (learning, "MOST_CELLS", (TAPE, SPEC)),
        (forward, "MOST_PARAMETERS", (TAPE, SPEC)),
        (conditional, "MOST_WORK", JOINT),
    ],
)
def test_a_check_applies_the_size_limits_of_the_fit(monkeypatch, module, limit, inputs):
    assert riskcast.check(*inputs).passed
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(riskcast.InputError) as refusal:
        riskcast.fit(*inputs)
    assert [(each.code, each.detail) for each in riskcast.check(*inputs).problems] == [
        ("too_large", str(refusal.value))
    ]


def test_a_joint_model_is_checked_by_its_own_preparation():
    rows, spec = JOINT
    final = rows.with_columns(pl.col("late_payments").last().over("id"))
    assert not any(code.startswith("leak") for code in codes(riskcast.check(final, spec).warnings))
    wrong = [{"column": "house_price"}, {"column": "debt", "process": "count"}]
    assert problems(riskcast.check(rows, spec | {"covariates": wrong})) == {
        ("not_constant", "house_price"),
        ("not_a_count", "debt"),
    }


def test_joined_tables_are_checked_for_errors_and_leaks():
    loans = TAPE.group_by("id").agg(pl.first("flag"), bad=(pl.last("status") == "default").cast(pl.Int8))
    rates = pl.DataFrame({"month": range(20), "rate": np.sin(np.arange(20))})
    joins = [
        {"dataset": "loans", "subject": "id", "columns": ["flag", "bad"]},
        {"dataset": "rates", "time": "month", "columns": ["rate"]},
    ]
    spec, book = books.spec("x", "flag", "bad", "rate") | {"joins": joins}, TAPE.drop("flag")
    report = riskcast.check(book, spec, tables={"loans": loans, "rates": rates})
    assert (report.passed, report.terms) == (True, ["x", "flag", "bad", "rate"])
    assert [each.column for each in report.warnings if each.code.startswith("leak")] == ["bad"]

    tables = {"loans": loans.drop("bad").with_columns(flag=pl.lit("oops")), "other": rates}
    assert problems(riskcast.check(with_bad_cells((0, "x", "oops")), spec, tables=tables)) == {
        ("missing_column", "bad"),
        ("not_a_number", "flag"),
        ("not_a_number", "x"),
        ("missing_table", "joins[1]"),
        ("unknown_table", "joins"),
    }


def test_a_value_that_comes_with_a_start_stop_rows_end_is_a_leak():
    book = books.start_stop(subjects=200, whole_periods=False).with_columns(
        status=pl.when((pl.col("status") == "current") & (pl.col("x") > 0.3))
        .then(pl.lit("relapse"))
        .otherwise("status")
    )
    book = book.with_columns(size=pl.when(status="relapse").then("flag"), gap=pl.col("stop") - pl.col("t"))
    spec = books.spec("flag", "size", "gap", end_time="stop", active_codes=["current", "relapse"])
    leaks = {each.column: each.code for each in riskcast.check(book, spec).warnings if each.column}
    assert leaks == {"size": "leak_in_blanks", "gap": "leak_of_time"}


def test_a_passed_check_shows_its_counts_and_terms():
    shown = repr(riskcast.check(TAPE, SPEC))
    assert shown.startswith("Check: passed\n  data: 60 subjects")
    assert "terms: x, amount, grade" in shown


def test_a_failed_check_shows_only_its_first_problems():
    shown = repr(riskcast.check(TAPE, books.spec(*(f"absent{at}" for at in range(40)))))
    assert shown.startswith("Check: failed with 40 problems\n  problem 1 (missing_column)")
    assert shown.count("missing_column") == 5


def test_a_check_shows_a_columns_name_as_text_in_a_notebook():
    html = riskcast.check(TAPE, books.spec("<script>"))._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
