"""A backtest's intervals, its segments, and its comparison of two specs."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks import shocked_books
from riskcast.numerics.fan_out import run_serially
from riskcast.numerics.progress import silent
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.backtests import Backtester
from tests import books

TAPE = shocked_books.tape(1500, 24, 0.5, 0.8, 0)
SPEC = shocked_books.SPEC | {"horizon": 3, "options": {"shock": "none"}}
TRIALS = {"landmarks": [14, 15, 18], "horizons": [3]}


def test_a_subject_in_many_trials_counts_once_in_the_intervals():
    once, thrice = (
        riskcast.backtest(TAPE, SPEC, landmarks=landmarks, horizons=[3]).horizons[0]
        for landmarks in ([15], [15, 15.001, 15.002])
    )
    assert (once.trials, thrice.trials) == (1, 3)
    for name in ("auc", "brier", "calibration_slope"):
        lower, estimate, upper = (getattr(once, name + part) for part in ("_lower", "", "_upper"))
        assert lower < estimate < upper
        assert (getattr(thrice, f"{name}_lower"), getattr(thrice, f"{name}_upper")) == pytest.approx(
            (lower, upper), rel=0.01
        )


def test_a_segment_is_read_as_of_the_landmark_and_matches_its_scores():
    odd = pl.when(pl.col("id") % 4 == 1).then(pl.lit("Odd")).when(pl.col("id") % 4 == 3).then(pl.lit("odd"))
    tape = TAPE.with_columns(region=pl.when(pl.col("month") > 18).then(pl.lit("later")).otherwise(odd))
    report = riskcast.backtest(tape, SPEC, landmarks=[18], horizons=[3], segment="region")
    known = TAPE.filter(pl.col("month") <= 18)
    scores = riskcast.fit(known, SPEC).score(known, at_risk_only=True, horizons=[3])
    ids, risk = np.array(scores.ids, dtype=int), scores.event_probability.estimate[:, 0]
    happened = np.isin(ids, TAPE.filter(pl.col("month") <= 21, status="default")["id"])
    assert report.segments_frame()["segment"].to_list() == ["", "Odd"]
    for segment, own in zip(report.segments, (ids % 2 == 0, ids % 2 == 1), strict=True):
        y, p = happened[own], risk[own]
        assert (segment.predictions, segment.events) == (own.sum(), y.sum())
        assert (segment.predicted, segment.observed, segment.brier, segment.auc) == pytest.approx(
            (p.mean(), y.mean(), np.mean((y - p) ** 2), np.mean(p[y, None] > p[~y])), rel=1e-5
        )
        assert segment.observed_lower < segment.observed < segment.observed_upper


def test_one_segment_for_all_repeats_the_summary_on_weighted_held_out_subjects():
    spells = books.start_stop(subjects=400).with_columns(all=pl.lit("all"), weight=pl.col("id").str.len_chars())
    spec = books.spec("x", end_time="stop", weight="weight")
    report = riskcast.backtest(spells, spec, horizons=[2], folds=2, segment="all")
    names = ["auc", "auc_lower", "auc_upper", "brier", "brier_lower", "brier_upper"]
    assert report.segments_frame()[names].row(0) == pytest.approx(report.to_frame()[names].row(0))


@pytest.mark.slow
def test_the_other_spec_gets_its_own_backtest_from_its_own_columns_and_tables():
    # Enough events to tell a real covariate from noise.
    tape = shocked_books.tape(8000, 24, 0.5, 0.8, 0).with_columns(parity=pl.col("id") % 2)
    noise = tape.select("id").unique().sort("id").with_columns(noise=(pl.col("id") * 1.7).sin())
    joins = [{"dataset": "extra", "subject": "id", "columns": ["noise"]}]
    other = SPEC | {"joins": joins, "covariates": [{"column": "noise"}, {"column": "parity"}]}
    tables = {"extra": noise}
    report = riskcast.backtest(tape, SPEC, tables=tables, compare_with=other, **TRIALS)
    alone = riskcast.backtest(tape, other, tables=tables, **TRIALS)
    assert report.comparison.horizons == alone.horizons
    assert replace(report, comparison=None) == riskcast.backtest(tape, SPEC, **TRIALS)
    auc, brier, quantile_score = report.comparison.differences
    for each in (auc, brier, quantile_score):
        own, theirs = (getattr(one.horizons[0], each.measure) for one in (report, alone))
        assert (each.own, each.other, each.difference) == pytest.approx((own, theirs, own - theirs))
    assert 0 < auc.lower < auc.difference < auc.upper
    assert brier.lower < brier.difference < brier.upper
    assert quantile_score.lower is None


def test_a_spec_differs_from_itself_by_nothing_within_the_shorter_horizon():
    report = riskcast.backtest(TAPE, SPEC | {"horizon": 4}, landmarks=[15], compare_with=SPEC)
    assert [each.horizon for each in report.horizons] == [1, 2, 3]
    auc = riskcast.backtest(TAPE, SPEC, compare_with=SPEC, **TRIALS).comparison.differences[0]
    assert (auc.difference, auc.lower, auc.upper) == (0, 0, 0)


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"compare_with": SPEC | {"period": 2}}, "invalid_request", "differs in its `period`"),
        ({"compare_with": SPEC | {"event": {"name": "default", "codes": ["lost"]}}}, "invalid_request", "`event`"),
        ({"compare_with": SPEC | {"horizon": 2}}, "horizon_too_long", "the other spec's"),
        ({"compare_with": SPEC | {"covariates": [{"column": "absent"}]}}, "missing_column", "`compare_with`"),
        ({"segment": "absent"}, "missing_column", "absent"),
        ({"segment": "id"}, "too_large", "segments"),
    ],
)
def test_an_unusable_segment_or_other_spec_is_refused(options, code, words):
    with books.refused(code, words):
        riskcast.backtest(TAPE, SPEC, **TRIALS, **options)


def test_a_part_stored_by_an_earlier_version_gives_the_measures_without_limits():
    def first_part_is_old(*arguments):
        first, *rest = run_serially(*arguments)
        return [json.dumps({"judged": json.loads(first)["judged"], "failure": None}).encode(), *rest]

    backtester = Backtester.read(TAPE, riskcast.Spec(**SPEC), {}, BacktestOptions(**TRIALS))
    old, new = (backtester.report(each, silent).horizons[0] for each in (first_part_is_old, run_serially))
    assert (old.auc, old.auc_lower, old.calibration_slope) == (new.auc, None, None)
