"""Backtests learn only from what was known."""

from dataclasses import asdict
from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import beta

import riskcast
from benchmarks import shocked_books
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.progress import silent
from riskcast.validation.replay import fit_without_bootstrap
from tests import books
from tests.methods.joint import designs

TAPE = shocked_books.tape(1500, 24, 0.5, 0.8, 0)
SPEC = shocked_books.SPEC | {"horizon": 3}
SPELLS = books.start_stop(subjects=400)
OUTCOMES = ("quantile_score", "rule_quantile_score", "events", "observed", "auc", "brier", "baseline_brier")


def predictions(report):
    return [{name: value for name, value in asdict(trial).items() if name not in OUTCOMES} for trial in report.trials]


@pytest.mark.parametrize("layout", ["start_stop", "visits", "tape", "lead"])
def test_data_as_of_a_time_fit_like_a_tape_truncated_there(layout):
    frame, data = books.layouts(SPELLS)[layout]
    known = SurvivalData.read(frame, riskcast.Spec(**books.spec("x", **data))).as_of(6)
    expected = riskcast.fit(books.tape(SPELLS).filter(pl.col("t") <= 6), books.spec("x"))
    assert_allclose(
        fit_without_bootstrap(known, 0, silent)[0].coefficients()["estimate", "std_error"],
        books.estimates(expected),
        rtol=1e-6,
    )


def test_a_trial_equals_the_prediction_of_a_refit_at_its_landmark():
    (trial,) = riskcast.backtest(TAPE, SPEC, landmarks=[18], horizons=[3]).trials
    model = riskcast.fit(known := TAPE.filter(pl.col("month") <= 18), SPEC)
    with_shock, independent = (
        model.portfolio(known, horizons=[3], method="analytic", shock=shock).events for shock in ("auto", "none")
    )
    assert (trial.expected, trial.lower, trial.upper) == pytest.approx(
        (with_shock.expected.item(), with_shock.lower.item(), with_shock.upper.item())
    )
    assert (trial.shock, trial.independent_upper) == (True, independent.upper.item())

    scores = model.score(known, at_risk_only=True, horizons=[3])
    defaulted = set(TAPE.filter(pl.col("month") <= 21, status="default")["id"])
    happened, risk = np.array([int(each) in defaulted for each in scores.ids]), scores.event_probability.estimate[:, 0]
    assert (trial.subjects, trial.events, trial.observed) == (len(risk), happened.sum(), happened.sum())
    assert (trial.brier, trial.auc) == pytest.approx(
        (np.mean((happened - risk) ** 2), np.mean(risk[happened, None] > risk[~happened]))
    )
    baseline = riskcast.fit(known, SPEC | {"covariates": []}).portfolio(known, horizons=[3]).events
    assert trial.baseline_expected == pytest.approx(baseline.expected.item())


def alter_future(frame, later, values):
    """After the landmark: other values and outcomes, lost rows and new subjects."""
    row = pl.int_range(pl.len())
    changes = {name: pl.when(later).then(pl.col(name) * 3 + 50).otherwise(name) for name in values}
    changes["status"] = pl.when(later & (row % 9 == 0)).then(pl.lit("default")).otherwise("status")
    newcomers = frame.filter(later).with_columns(pl.col("id") + 10**6)
    return pl.concat([newcomers, frame.with_columns(**changes).filter(~later | (row % 5 > 0))])


def test_no_change_after_a_landmark_moves_its_predictions():
    frame = TAPE.with_columns(
        pl.date(2020, 1, 31).dt.offset_by(pl.format("{}mo", "month")).alias("month"),
        strain=pl.when(pl.col("id") % 7 > 0).then("strain"),
        grade=pl.when(pl.col("month") > 10, pl.col("id") % 3 == 0).then(2).otherwise(pl.col("id") % 2),
    )
    covariates = [{"column": "strain", "summary": "level", "window": 3}, {"column": "grade", "kind": "category"}]
    spec, landmark = SPEC | {"period": "month", "covariates": covariates}, date(2021, 6, 30)
    altered = alter_future(frame, pl.col("month") > landmark, ["strain", "grade"])
    first, second = (riskcast.backtest(each, spec, landmarks=[landmark]) for each in (frame, altered))
    assert predictions(first) == predictions(second)
    assert first.trials[0].shock
    assert first.trials[0].events < second.trials[0].events


def test_final_values_repeated_on_every_row_do_not_leak_into_a_joint_backtest():
    plan = designs.design("x", "marker", "late", exits=False, periods=8, visit_chance=1)
    opened = pl.col("id") % 10
    frame = riskcast.simulate(plan, 400).with_columns(
        pl.col("time") + opened, pl.last("late").over("id"), opened=opened
    )
    spec = designs.spec(plan, draws=8, baseline=1) | {"horizon": 2}
    spec["data"] |= {"clock": "calendar", "origin": "opened"}
    spec["covariates"][2]["observed"] = "at_end"
    open_then = ((pl.col("time") > 11) | (pl.col("status") == "active")).all().over("id")
    changed = frame.with_columns(late=pl.col("late") + open_then)
    altered = alter_future(changed, pl.col("time") > 11, ["marker"])
    first, second = (riskcast.backtest(each, spec, landmarks=[11]) for each in (frame, altered))
    assert predictions(first) == predictions(second)
    assert first.trials[0].shock
    assert first.horizons[0].auc > 0.6


MONTH_END = pl.date(2017, 9, 30).dt.month_start().dt.offset_by(pl.format("{}mo", "month")).dt.month_end()


@pytest.mark.parametrize(
    "dates",
    [
        MONTH_END.dt.add_business_days(0, roll="backward"),
        MONTH_END.dt.month_start() + pl.duration(days=pl.col("id") % 28),
    ],
    ids=["last business day", "staggered"],
)
@pytest.mark.slow
def test_wherever_the_landmark_falls_a_period_holds_one_report_of_each_subject(dates):
    frame, spec = TAPE.with_columns(month=dates), SPEC | {"period": "month", "options": {"shock": "none"}}
    landmarks = [date(2018, 12, day) for day in (3, 15, 25, 29, 31)]
    for landmark, trial in zip(
        landmarks, riskcast.backtest(frame, spec, landmarks=landmarks, horizons=[1]).trials, strict=True
    ):
        at_risk = riskcast.fit(frame, spec).score(frame, landmark=landmark, at_risk_only=True).ids
        following = (
            frame.filter(pl.col("month") > landmark, pl.col("id").cast(str).is_in(at_risk)).group_by("id").first()
        )
        assert trial.events == following.filter(status="default").height


def test_events_dated_to_the_day_are_not_rounded_with_the_censored():
    days = np.random.default_rng(0).exponential(9000, 6000).astype(int) + 1
    ends = (pl.date(2020, 1, 31) + pl.duration(days=pl.col("days"))).clip(upper_bound=date(2021, 12, 31))
    frame = pl.DataFrame({"id": range(6000), "t": date(2020, 1, 31), "days": days}).with_columns(
        stop=ends, status=pl.when(pl.col("days") < 700).then(pl.lit("default")).otherwise(pl.lit("current"))
    )
    spec = books.spec(exits=0, period="month", end_time="stop", options={"shock": "none"})
    (trial,) = riskcast.backtest(frame, spec, landmarks=["2021-03-31"], horizons=[1]).trials
    assert trial.events == frame.filter(pl.col("stop").is_between(date(2021, 4, 1), date(2021, 4, 30))).height


@pytest.mark.parametrize("month", [-400, 900])
def test_a_stray_date_leaves_the_shock_as_it_was(month):
    stray = pl.concat(
        [TAPE, TAPE.head(1).with_columns(id=pl.lit(-1, pl.Int64), month=pl.lit(month, TAPE["month"].dtype))]
    )
    assert riskcast.fit(stray, SPEC).diagnostics.shock == riskcast.fit(TAPE, SPEC).diagnostics.shock


def test_days_with_no_report_are_not_taken_for_shocks():
    calm = shocked_books.tape(3000, 40, 0, 0, 0)
    weekdays = calm.with_columns(month=pl.date(2024, 1, 1).dt.add_business_days(pl.col("month")))
    assert riskcast.fit(weekdays, SPEC | {"period": "day", "horizon": 1}).diagnostics.shock[0].factor < 3


def test_the_last_window_rule_is_the_last_rate_spread_by_its_own_errors():
    report = riskcast.backtest(TAPE, SPEC, landmarks=[15], horizons=[3])
    (trial,), (summary,) = report.trials, report.horizons
    ends = TAPE.group_by("id").agg(first=pl.min("month"), last=pl.max("month"), end=pl.last("status"))

    def log_rate(start):
        at_risk = ends.filter(pl.col("first") <= start, pl.col("last") > start)
        return np.log((at_risk.filter(pl.col("last") <= start + 3, end="default").height + 0.5) / at_risk.height)

    spread = np.sqrt(np.mean([(log_rate(start) - log_rate(start - 3)) ** 2 for start in range(3, 13)]))
    expected = trial.subjects * np.exp(log_rate(12) + spread * np.array([0, -1.959964, 1.959964]))
    assert (trial.rule_expected, trial.rule_lower, trial.rule_upper) == pytest.approx(tuple(expected), rel=1e-5)
    assert (summary.quantile_score, summary.rule_quantile_score) == (trial.quantile_score, trial.rule_quantile_score)
    assert summary.width == pytest.approx((trial.upper + 1) / (trial.lower + 1))


def test_the_summary_follows_from_the_trials():
    report = riskcast.backtest(TAPE, SPEC, landmarks=[14, 15, 17, 20, 23], horizons=[3], risk_groups=4)
    (summary,), trials = report.horizons, report.trials_frame().drop_nulls("observed")
    assert (report.design, summary.trials) == ("rolling", 4)
    assert summary.coverage == trials.select(pl.col("observed").is_between("lower", "upper").mean()).item()
    assert summary.brier < summary.baseline_brier
    disjoint, groups = trials.filter(pl.col("landmark") != 15), summary.calibration
    assert sum(each.subjects for each in groups) == disjoint["subjects"].sum()
    assert sum(each.subjects * each.predicted for each in groups) == pytest.approx(disjoint["expected"].sum())
    assert sum(each.subjects * each.observed for each in groups) == pytest.approx(summary.events)
    assert sorted(each.predicted for each in groups) == [each.predicted for each in groups]
    for each in groups:
        events = each.subjects * each.observed
        assert each.p_value == pytest.approx(beta(events + 0.5, each.subjects - events + 0.5).cdf(each.predicted))


def test_on_an_age_clock_each_subject_is_held_out_once_and_noise_gains_no_auc():
    noise = {f"noise{at}": np.random.default_rng(at).normal(size=SPELLS.height) for at in range(40)}
    real, fake = (
        riskcast.backtest(SPELLS.with_columns(**noise), books.spec(*names, end_time="stop"), horizons=[2], folds=3)
        for names in (["x", "flag"], noise)
    )
    at_two = real.trials_frame().filter(landmark=2)
    assert (real.design, at_two["fold"].to_list()) == ("held_out", [0, 1, 2])
    assert (
        at_two["subjects"].sum()
        == riskcast.fit(SPELLS, books.spec(end_time="stop")).portfolio(SPELLS, landmark=2).subject_count
    )
    assert real.horizons[0].auc > 0.6 > 0.56 > fake.horizons[0].auc
    assert fake.horizons[0].brier > fake.horizons[0].baseline_brier


def test_untestable_landmarks_and_horizons_are_warned_of_or_refused():
    report = riskcast.backtest(TAPE, SPEC, landmarks=[0, 22, 500], horizons=[1, 3])
    assert books.codes(report.warnings) == ["skipped", "skipped", "too_short"]
    with books.refused("too_short", "earlier `landmarks`"):
        riskcast.backtest(TAPE, SPEC, landmarks=[24])
    with books.refused("horizon_too_long"):
        riskcast.backtest(TAPE, SPEC, horizons=[4])
    with books.refused("nobody_at_risk", "later landmark"):
        riskcast.backtest(TAPE, SPEC, landmarks=[-5])


def test_a_short_history_has_no_shock_and_says_so():
    model = riskcast.fit(young := TAPE.filter(pl.col("month") <= 5), SPEC)
    assert (model.diagnostics.shock, books.codes(model.warnings)[-1]) == ((), "no_shock")
    assert books.codes(model.portfolio(young).warnings)[0] == "assumes_independence"


def test_the_shock_is_stored_with_the_model():
    model = riskcast.fit(TAPE, SPEC)
    assert riskcast.load(model.to_bytes()).portfolio(TAPE).to_frame().equals(model.portfolio(TAPE).to_frame())
    assert [each.horizon for each in model.diagnostics.shock] == [1, 2, 3]
