"""A joined series, against the same values written on a row for every step."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.joint.smoothing import KernelLikelihood
from riskcast.methods.joint.training import build_training
from tests import books
from tests.methods.joint import designs

DESIGN = designs.design("x", "late", at_end=["late"], periods=6, exits=False)
RATE = {"column": "rate", "process": "external", "transform": "log"}
JOIN = {"dataset": "macro", "time": "time", "key": "region", "columns": ["rate"]}
MACRO = pl.DataFrame({"time": np.arange(-2, 24, 0.5)}).join(pl.DataFrame({"region": [0, 1]}), how="cross")
MACRO = MACRO.with_columns(rate=np.random.default_rng(0).lognormal(size=MACRO.height))
# One row for each subject, of whom some are first seen a period after their origin.
LOANS = (
    riskcast.simulate(DESIGN, 150)
    .group_by("id", maintain_order=True)
    .last()
    .with_columns(region=pl.col("id") % 2, opened=pl.col("id") % 11 * 1.0)
    .with_columns(stop=pl.col("opened") + pl.col("time"), time=pl.col("opened"))
)


def spec(*, joined, steps=1, period=1, **options):
    fields = designs.spec(DESIGN, penalty="none", baseline=1, steps_per_period=steps, shock="none", **options)
    data = fields["data"] | {"end_time": "stop", "origin": "opened", "clock": "calendar"}
    return fields | {
        "data": data,
        "period": period,
        "covariates": [{"column": "x"}, {"column": "late", "process": "count", "observed": "at_end"}, RATE],
        "joins": [JOIN] if joined else [],
    }


def merged(loans, steps=1):
    rows = loans.drop("time").join(MACRO.filter(pl.col("time") * steps % 1 == 0), on="region")
    return rows.filter(pl.col("time").is_between("opened", "stop", closed="left"))


def dated(frame, period):
    times = pl.col("^(time|stop|opened)$")
    if period != "month":
        return frame.with_columns((times * period).round(2))
    months = pl.date_range(date(2023, 1, 1), date(2026, 1, 1), "1mo", eager=True).dt.month_end()
    return frame.filter(pl.col("time") % 1 == 0).with_columns(
        times.replace_strict(np.arange(len(months)) - 2.0, months)
    )


def estimates(model):
    return model.coefficients()["estimate", "std_error"]


def upper(model, data, macro=MACRO, **asked):
    return model.score(data, horizons=[1, 3], tables={"macro": macro}, **asked).event_probability.upper


def loan(time, opened=0, **more):
    return [{"id": 1, "history": [{"time": time, "opened": opened, "x": 1, "region": 1}], **more}]


@pytest.fixture(scope="module")
def model():
    return riskcast.load(riskcast.fit(LOANS, spec(joined=True), tables={"macro": MACRO}).to_bytes())


@pytest.mark.parametrize(("period", "steps"), [(1, 1), (1, 2), (0.1, 2), ("month", 1)])
def test_one_row_for_each_subject_gives_the_model_and_scores_of_a_row_for_every_step(period, steps):
    single, every, macro = (dated(each, period) for each in (LOANS, merged(LOANS, steps), MACRO))
    # With grouped times, a row inside a period would also tell that the outcome came after it.
    options = {"steps": steps, "period": period, "likelihood": "grouped" if steps == 1 else "exact_time"}
    found = riskcast.fit(single, spec(joined=True, **options), tables={"macro": macro})
    due = riskcast.fit(every, spec(joined=False, **options))
    assert_allclose(estimates(found), estimates(due), rtol=1e-4)
    assert not found.warnings
    landmark = dated(pl.DataFrame({"time": [7.0]}), period).item()
    for scenario in ({}, {"rate": [9, 0.2]}):
        asked = {"landmark": str(landmark), "scenario": scenario, "horizons": [1, 3], "at_risk_only": True}
        scores = [
            each.score(rows.filter(pl.col("stop") > landmark), **asked, tables=tables)
            for each, rows, tables in ((found, single, {"macro": macro}), (due, every, None))
        ]
        assert_allclose(
            *(each.to_frame().sort("id", "horizon")["event_probability_upper"] for each in scores), rtol=1e-4
        )


def test_a_series_is_read_before_a_late_entry_and_by_the_key_in_force():
    moved = pl.col("time") >= pl.col("opened") + 2
    rows = pl.concat([LOANS.with_columns(pl.col("time") + wait) for wait in (1, 2)]).filter(
        pl.col("time") < pl.col("stop")
    )
    rows = rows.with_columns(region=pl.when(moved).then(1 - pl.col("region")).otherwise("region"))
    training = build_training(
        SurvivalData.read(rows, riskcast.Spec.model_validate(spec(joined=True)), {"macro": MACRO})
    )
    timelines, term = training.sample.timelines, training.structure.inputs[-1]
    subjects = rows.group_by("id", maintain_order=True).first()[timelines.subject]
    age = pl.Series((timelines.time * training.structure.span).round())
    points = subjects.with_columns(
        time=pl.col("opened") + age, read=timelines.external[:, 0] * term.scale + term.centre
    )
    points = (
        points.filter(pl.col("time") < pl.col("stop"))
        .with_columns(region=(pl.col("region") + moved) % 2)
        .join(MACRO, on=["time", "region"])
    )
    assert len(training.sample.late_entrants) == len(timelines)
    assert_allclose(points["read"], np.log(points["rate"]), atol=1e-12)
    assert "external_before_entry" not in designs.codes(training.notices)
    short = {"macro": MACRO.filter(pl.col("time") >= 1)}
    assert "external_before_entry" in designs.codes(riskcast.fit(rows, spec(joined=True), tables=short).warnings)


@pytest.mark.parametrize("landmark", [4, 4.25, 4.5])
def test_scoring_reads_the_past_and_the_landmark_and_nothing_later(model, landmark):
    def with_change(when):
        return upper(
            model, loan(0, landmark=landmark), MACRO.with_columns(rate=pl.when(when).then(50).otherwise("rate"))
        )

    time, plain = pl.col("time"), with_change(False)
    assert_allclose(with_change(time > landmark), plain, rtol=0)
    assert not np.allclose(with_change(time == landmark * 2 // 1 / 2), plain)
    assert not np.allclose(with_change(time == 1), plain)


def test_a_landmark_early_in_a_day_does_not_read_that_evening():
    days = {name: pl.date(2024, 1, 1) + pl.duration(days=pl.col(name).cast(int)) for name in ("time", "stop", "opened")}
    macro = MACRO.filter(pl.col("time") % 1 == 0).with_columns(
        time=days["time"].cast(pl.Datetime) + pl.duration(hours=18)
    )
    model = riskcast.fit(LOANS.with_columns(**days), spec(joined=True, period="day"), tables={"macro": macro})
    asked = loan("2024-01-01", "2024-01-01", landmark="2024-01-05T10:00")
    assert_allclose(
        upper(model, asked, macro), upper(model, asked, macro.filter(pl.col("time") < date(2024, 1, 5))), rtol=0
    )


def test_a_book_is_truncated_reads_nothing_later():
    spoilt = MACRO.with_columns(rate=pl.when(pl.col("time") > 8).then(50).otherwise("rate"))
    fields = riskcast.Spec.model_validate(spec(joined=True, steps=2))
    rows = LOANS.with_columns(pl.col("time", "opened") - 0.5)
    one, other = (build_training(SurvivalData.read(rows, fields, {"macro": each}).as_of(8)) for each in (MACRO, spoilt))
    assert one.structure == other.structure
    assert_allclose(one.sample.timelines.external, other.sample.timelines.external, rtol=0)


@pytest.mark.parametrize(
    ("known", "in_fit", "in_scoring"),
    [
        (pl.col("time") >= 3, "blank_values", "filled"),
        (pl.col("time") <= 3, "stale_series", "stale_series"),
        (pl.col("time") != 5, "blank_values", "carried_forward"),
    ],
)
def test_a_series_that_does_not_span_the_histories_is_warned_of(model, known, in_fit, in_scoring):
    tables = {"macro": MACRO.with_columns(pl.when(known).then("rate"))}
    assert in_fit in designs.codes(riskcast.fit(LOANS, spec(joined=True), tables=tables).warnings)
    warned = [
        designs.codes(model.score(loan(5), tables=each).subject_warnings[0]) for each in (tables, {"macro": MACRO})
    ]
    assert in_scoring in warned[0] - warned[1]


@pytest.mark.parametrize(
    "known", [pl.col("time") <= 3, ~pl.col("time").is_between(2, 7)], ids=["it ends early", "it has a gap"]
)
def test_a_stale_series_is_not_said_to_have_ended(model, known):
    tables = {"macro": MACRO.filter(known)}
    in_fit = riskcast.check(LOANS, spec(joined=True), tables=tables).warnings
    in_scoring = model.score(loan(5), tables=tables).subject_warnings[0]
    for warnings in (in_fit, in_scoring):
        (detail,) = (each.detail for each in warnings if each.code == "stale_series")
        assert "has no recent value" in detail
        assert "Extend the series, or fill its gap" in detail


def test_reasons_follow_the_series(model):
    assert model.score(loan(5), include=["reasons"], tables={"macro": MACRO}).reasons.contributions[0, -1] != 0


def test_portfolios_follow_the_series(model):
    tables = {"macro": MACRO}
    assert model.portfolio(LOANS, landmark=7, horizons=[1, 3], tables=tables).events.expected == pytest.approx(
        model.score(
            LOANS, landmark=7, horizons=[1, 3], at_risk_only=True, tables=tables
        ).event_probability.estimate.sum(axis=0)
    )


def test_backtests_follow_the_series():
    tables = {"macro": MACRO}
    assert len(riskcast.backtest(LOANS, spec(joined=True), landmarks=[8], horizons=[2], tables=tables).trials) == 1


def test_scoring_without_the_joined_table_is_refused(model):
    with books.refused("missing_table", "'macro'"):
        model.score(loan(5))


def test_a_key_that_the_series_lacks_is_refused(model):
    with books.refused("unmatched_key", "'macro'"):
        upper(model, loan(5), MACRO.filter(region=0))


def test_the_kernel_estimator_reads_a_joined_series():
    fields = riskcast.Spec.model_validate(spec(joined=True, estimator="kernel"))
    training = build_training(SurvivalData.read(LOANS, fields, {"macro": MACRO}))
    term = training.structure.inputs[-1]
    factors = KernelLikelihood.of(training, 100, 0.5, 0).factors
    read = np.concatenate([each.points[:, -1] for each in factors]) * term.scale + term.centre
    at_end = LOANS.drop("time").join(MACRO, left_on=["stop", "region"], right_on=["time", "region"])
    assert_allclose(np.sort(read), np.sort(np.log(at_end["rate"])), atol=1e-12)


def test_a_series_that_starts_after_every_history_is_refused():
    with books.refused("blank_column", "Check its times"):
        riskcast.fit(LOANS, spec(joined=True), tables={"macro": MACRO.with_columns(pl.col("time") + 100)})
