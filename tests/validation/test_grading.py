"""A backtest's results on a master scale."""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from pydantic import TypeAdapter
from scipy.stats import beta

import riskcast
from benchmarks import shocked_books
from riskcast import figures
from riskcast.data.clock import Clock
from riskcast.numerics.fan_out import run_serially
from riskcast.numerics.progress import silent
from riskcast.spec.requests import BacktestOptions
from riskcast.validation import backtests, grade_windows
from riskcast.validation.backtests import Backtester
from riskcast.validation.grading import summarise_grades
from riskcast.validation.metrics import IpcwOutcomes
from riskcast.validation.replay import fit_without_bootstrap
from riskcast.validation.tallies import clusters_of
from tests import books
from tests.data import test_cures

NAMES, LIMITS = ["A", "<b>$B$", "event", "unused"], [0.02, 0.06, 0.999, 1.0]
SCALE = {"grades": [{"name": name, "up_to": limit} for name, limit in zip(NAMES, LIMITS, strict=True)], "horizon": 3}
TAPE = shocked_books.tape(1500, 24, 0.5, 0.8, 0)
PLAIN = shocked_books.SPEC | {"horizon": 4, "options": {"shock": "none"}}
SPEC = PLAIN | {"master_scale": SCALE}
TRIALS = {"landmarks": [14, 15, 18, 23], "horizons": [1]}
TWO_GRADES = {"grades": [{"name": "A", "up_to": 0.05}, {"name": "B", "up_to": 1.0}]}
CLOCK = Clock(riskcast.Spec(**books.spec(horizon=4) | {"master_scale": TWO_GRADES}))


@pytest.fixture(scope="module")
def report():
    return riskcast.backtest(TAPE, SPEC, **TRIALS)


def followed(tape, landmark, spec=PLAIN):
    """For each loan that is open at the landmark: its PD, its grade, and its column of the migration matrix."""
    model = riskcast.fit(tape.filter(pl.col("month") <= landmark), spec)

    def pds(month):
        ids = tape.filter(month=month, status="open")["id"]
        scores = model.score(tape.filter(pl.col("month") <= month, pl.col("id").is_in(ids.implode())), horizons=[3])
        return dict(zip(map(int, scores.ids), scores.event_probability.estimate[:, 0], strict=True))

    def grade(pd):
        return sum(pd > limit for limit in LIMITS)

    later = {loan: grade(pd) for loan, pd in pds(landmark + 3).items()}
    for status, column in (("default", 4), ("payoff", 5)):
        later |= dict.fromkeys(tape.filter(pl.col("month") <= landmark + 3, status=status)["id"], column)
    return [(pd, grade(pd), later.get(loan, 6)) for loan, pd in pds(landmark).items()]


def test_grades_match_scipy_over_windows_that_do_not_overlap(report):
    assert (report.grading.horizon, report.grading.landmarks) == (3, [14, 18])
    loans = np.array(followed(TAPE, 14) + followed(TAPE, 18))
    for at, found in enumerate(report.grading.grades[:3]):
        pd, _, became = loans[loans[:, 1] == at].T
        n, d = len(pd), (became == 4).sum()
        posterior = beta(d + 0.5, n - d + 0.5)
        lower, upper = posterior.interval(0.95)
        assert (found.grade, found.subjects, found.effective_subjects, found.events) == (NAMES[at], n, n, d)
        assert (found.predicted, found.observed, found.observed_lower, found.observed_upper, found.p_value) == (
            pytest.approx((pd.mean(), d / n, lower if d else 0, upper, posterior.cdf(pd.mean())), rel=1e-4)
        )
    assert report.grades_frame().row(3) == ("unused", 0, 0, None, None, None, None, 0, None, False)
    each = report.grades_frame(by_landmark=True)
    assert each["landmark"].unique().sort().to_list() == [14, 15, 18]
    assert each.filter(pl.col("landmark") != 15)["subjects"].sum() == len(loans)


def test_migration_matches_a_count_by_hand_with_censoring():
    tape = TAPE.filter((pl.col("id") % 5 > 0) | (pl.col("month") <= 15 + pl.col("id") % 4))
    found = riskcast.backtest(tape, SPEC, landmarks=[15], horizons=[1])
    moves = Counter(each[1:] for each in followed(tape, 15))
    counts = np.array([[moves[start, end] for end in range(7)] for start in range(4)])
    assert counts[:3, 4:].sum(axis=0).all()
    assert found.migration_frame(counts=True).drop("grade").to_numpy().tolist() == counts.tolist()
    shares = found.migration_frame()
    assert shares.columns == ["grade", *(f"to_{name}" for name in NAMES), "event", "exit", "censored"]
    assert shares.drop("grade")[:3].to_numpy() == pytest.approx(counts[:3] / counts[:3].sum(axis=1, keepdims=True))
    assert shares.row(3) == ("unused", *[None] * 7)


def test_a_pd_is_too_low_only_where_events_exceed_it():
    def two_grades(defaults):
        cases, counts = np.array([0.0, defaults]), np.array([10.0, 100.0])
        moves = np.column_stack([counts - cases, [0, 0], cases, [0, 0], [0, 0]])
        sums = {"pd": counts * [1e-5, 0.1], "known": counts, "moves": moves, "weighted_moves": moves}
        sums |= {"cases": cases, "controls": counts - cases, "numerator_squared": cases, "product": cases}
        sums["denominator_squared"] = counts
        return summarise_grades([grade_windows.GradeWindow(0.0, sums)], CLOCK, 0.95).grades

    assert two_grades(15)[0].p_value < 0.05
    assert [[each.too_low for each in two_grades(defaults)] for defaults in (15, 16)] == [[False, False], [False, True]]


@pytest.mark.slow
def test_rows_after_the_window_change_nothing_under_a_credit_cycle():
    spec = SPEC | {"options": {}}
    whole, cut = (
        riskcast.backtest(tape, spec, landmarks=[18], horizons=[1]).grading
        for tape in (TAPE, TAPE.filter(pl.col("month") <= 21))
    )
    assert whole == cut
    moves = Counter(each[1:] for each in followed(TAPE, 18, PLAIN | {"options": {}}))
    assert [each.counts for each in whole.migration] == [[moves[start, end] for end in range(7)] for start in range(4)]


@pytest.mark.parametrize("layout", ["start_stop", "visits", "tape", "lead"])
def test_held_out_subjects_count_once_in_each_window(layout):
    book = books.start_stop(subjects=400)
    frame, data = books.layouts(book)[layout]
    scale = {"grades": [{"name": "A", "up_to": 0.2}, {"name": "B", "up_to": 1.0}], "horizon": 2}
    spec = books.spec("x", **data) | {"master_scale": scale}
    found = riskcast.backtest(frame, spec, landmarks=[3, 4, 5], horizons=[2], folds=2)
    assert found.grading.landmarks == [3, 5]
    totals = found.migration_frame(counts=True).drop("grade").sum().row(0, named=True)
    ended = book.filter(pl.col("t").is_between(3, 6))["status"].to_list()
    assert (totals["event"], totals["exit"]) == (ended.count("default"), ended.count("payoff"))
    assert sum(totals.values()) == found.trials_frame().filter(pl.col("landmark") != 4)["subjects"].sum()
    going_on = book.filter(pl.col("t").is_in([4, 6]), status="current").height
    assert totals["to_A"] + totals["to_B"] == going_on


def simulated_p_values(monkeypatch, books_count, censoring, kept, understated=1.0):
    """Of known PDs. Only the worse grade is censored, and only loans with no default are sampled."""
    random, found = np.random.default_rng(0), []
    rate = np.repeat([0.006, 0.03], 1500)
    pd = rate / (rate + 0.05) * -np.expm1(-4 * (rate + 0.05))
    for _ in range(books_count):
        waits = random.exponential(size=(3, len(rate))) / np.array(
            [rate, 0 * rate + 0.05, 1e-9 + censoring * (pd > 0.05)]
        )
        time, cause = waits.min(axis=0), np.array([0, 1, -1])[waits.argmin(axis=0)]
        chance = np.where((cause == 0) & (time <= 4), 1, kept)
        numbers = (random.random(len(rate)) < chance).nonzero()[0]
        ends, graded = (time[numbers], cause[numbers]), (numbers, pd[numbers] / understated)
        book = SimpleNamespace(
            spec=CLOCK.spec, clock=CLOCK, time_to_end=lambda *_, ends=ends: ends, as_of=lambda _: None
        )
        monkeypatch.setattr(grade_windows, "_graded_pd", lambda *_, graded=graded: graded)
        window = grade_windows.GradeWindow.follow(None, book, book, 0.0, 1 / chance)
        found.append([each.p_value for each in summarise_grades([window], CLOCK, 0.95).grades])
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(("censoring", "kept"), [(0, 1), (0.2, 1), (0, 0.1), (0.2, 0.1)])
def test_a_right_pd_is_rejected_about_as_often_as_the_level_says(monkeypatch, censoring, kept):
    rejected = (simulated_p_values(monkeypatch, 1500, censoring, kept) < 0.05).mean(axis=0)
    print(censoring, kept, rejected)
    assert ((rejected > 0.025) & (rejected < 0.07)).all()


def test_pseudo_values_are_the_derivatives_of_the_weighted_aalen_johansen_estimate():
    random = np.random.default_rng(0)
    time, cause, weight = random.integers(1, 7, 60) * 1.0, random.integers(-1, 2, 60), random.uniform(0.5, 3, 60)

    def estimate(weight):
        active, total = 1.0, 0.0
        for period in range(1, 5):
            at_risk, ending = weight @ (time >= period), weight * (time == period)
            total += active * (ending @ (cause == 0)) / at_risk
            active *= 1 - ending @ (cause >= 0) / at_risk
        return total

    outcomes = IpcwOutcomes.within(4, time, cause, weight)
    assert np.average(outcomes.weight * outcomes.happened, weights=weight) == pytest.approx(estimate(weight))
    slopes = np.array([estimate(weight + step) - estimate(weight - step) for step in 1e-5 * np.eye(60)]) / 2e-5
    found = grade_windows._pseudo_values(outcomes, time, weight)
    assert found == pytest.approx(estimate(weight) + weight.sum() * slopes, abs=1e-6)


def test_an_understated_pd_is_rejected(monkeypatch):
    assert (simulated_p_values(monkeypatch, 20, 0.2, 0.1, understated=2) < 0.05).mean() > 0.9


@pytest.mark.slow
def test_weights_restore_the_rates_of_the_whole_book_and_their_unit_does_not_matter(report):
    bad = pl.col("status").eq("default").any().over("id")
    sample = TAPE.filter(bad | (pl.col("id") % 3 == 0)).with_columns(weight=pl.when(bad).then(1).otherwise(3))
    spec = SPEC | {"data": SPEC["data"] | {"weight": "weight"}}
    once, scaled = (
        riskcast.backtest(sample.with_columns(pl.col("weight") * unit), spec, **TRIALS).grades_frame()[:3]
        for unit in (1, 0.01)
    )
    assert once.drop("grade").to_numpy() == pytest.approx(scaled.drop("grade").to_numpy(), rel=1e-3)
    whole = report.grades_frame()[:3]
    assert once["events"].sum() == whole["events"].sum()
    assert once["observed"].is_between(whole["observed_lower"], whole["observed_upper"]).all()


def test_a_scale_changes_no_other_result_and_an_earlier_result_loads(report):
    adapter, plain = TypeAdapter(riskcast.Backtest), riskcast.backtest(TAPE, PLAIN, **TRIALS)
    stored = json.loads(adapter.dump_json(report))
    assert adapter.validate_python(stored) == report
    del stored["grading"]
    assert adapter.validate_python(stored) == plain
    assert (plain.grades_frame().height, plain.migration_frame().height, figures.grades(plain)) == (0, 0, {})
    assert ("Jeffreys" in repr(report), "Jeffreys" in repr(plain)) == (True, False)


def test_landmarks_too_late_for_the_scale_are_warned_of():
    found = riskcast.backtest(TAPE, SPEC, landmarks=[23], horizons=[1])
    assert found.grading is None
    assert [(each.code, "by grade" in each.detail) for each in found.warnings] == [("too_short", True)]


def test_the_report_shows_grade_names_as_text(report):
    page = figures.report(riskcast.fit(TAPE, SPEC), backtest=report)
    assert "Migration matrix" in page
    assert "<td>&lt;b&gt;$B$</td>" in page
    assert NAMES[1] not in page
    for figure in figures.grades(report).values():
        assert figure.layout.yaxis.ticktext[1] == "&lt;b&gt;&#36;B&#36;"


def test_the_spells_of_a_cured_subject_share_a_cluster_and_a_fold(monkeypatch):
    spec, fitted_to = riskcast.Spec(**books.spec("flag", exits=0, horizon=1, cure_after=2)), []
    backtester = Backtester.read(test_cures.tape(), spec, {}, BacktestOptions(folds=2, landmarks=[30]))
    owner = backtester.book.histories.owner
    assert len(owner) > len(set(owner)) == len(set(zip(owner, clusters_of(backtester.book), strict=True)))

    def record(book, *rest):
        fitted_to.append(set(book.histories.owner))
        return fit_without_bootstrap(book, *rest)

    monkeypatch.setattr(backtests, "fit_without_bootstrap", record)
    backtester.report(run_serially, silent)
    assert fitted_to[0] ^ fitted_to[-1] == set(owner)
