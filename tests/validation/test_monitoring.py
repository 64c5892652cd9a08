from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import riskcast
from benchmarks import shocked_books
from riskcast import examples, figures
from riskcast.validation.metrics import IpcwOutcomes, auc_shortfall, count_p_value
from riskcast.validation.monitoring.alerts import AlertThresholds, find_alerts
from riskcast.validation.tallies import slope_p_value
from tests import books
from tests.service.commands import run_command

MONTH = pl.col("month")
SPEC = shocked_books.SPEC | {"horizon": 2}


def tape(loans=1500, rise=1):
    factor = np.zeros(16)
    factor[14] = np.log(rise)
    return shocked_books.tape_under(factor + 1, loans, np.random.default_rng(0))


@pytest.fixture(scope="module")
def model():
    return riskcast.fit(tape().filter(MONTH <= 12), SPEC)


def test_counts_auc_and_drift_agree_with_a_computation_by_hand(model):
    # A fifth of the loans drop out of sight after the first month.
    book = tape().filter((pl.col("id") % 5 > 0) | (MONTH <= 13))
    (found,) = model.monitor(book, landmarks=[12], horizons=[2]).landmarks
    (forecast,), known = found.forecasts, book.filter(MONTH <= 12)
    count = model.portfolio(known, horizons=[2]).events
    assert_allclose([forecast.expected, forecast.lower, forecast.upper], [*count.expected, *count.lower, *count.upper])
    assert_allclose([each.psi for each in found.drift], model.drift(known).to_frame()["psi"])

    scores = model.score(known, at_risk_only=True, horizons=[2])
    last = {str(row["id"]): row for row in book.iter_rows(named=True)}
    month, status = (np.array([last[each][name] for each in scores.ids]) for name in ("month", "status"))
    followed = month > 13
    first, second = ((month == at) & (status == "default") for at in (13, 14))
    open_after_first = followed | (status == "open")
    aalen_johansen = first.mean() + open_after_first.mean() * second.sum() / followed.sum()
    assert forecast.events == (first | second).sum() < forecast.observed == pytest.approx(len(month) * aalen_johansen)

    weight = np.where(followed, open_after_first.sum() / followed.sum(), status != "open")
    risk, case = scores.event_probability.estimate[:, 0], first | second
    pairs = np.outer(weight[case], weight[~case])
    assert forecast.auc == pytest.approx(np.average(risk[case, None] > risk[~case], weights=pairs))


@pytest.mark.parametrize("method", ["forward_intensity", pytest.param("joint", marks=pytest.mark.slow)])
def test_nothing_dated_after_a_landmark_reaches_its_forecast(method):
    book = tape(400)
    series = book.group_by("month").agg(pl.first("economy")).sort("month")
    spec = SPEC | {
        "method": method,
        "covariates": [{"column": "score"}, {"column": "economy", "process": "external"}],
        "joins": [{"dataset": "series", "time": "month", "columns": ["economy"]}],
    }
    book = book.drop("economy")
    model = riskcast.fit(book.filter(MONTH <= 12), spec, tables={"series": series.filter(MONTH <= 12)})

    def forecast(changed_from):
        tables = {"series": series.with_columns(pl.col("economy") + 2 * MONTH.ge(changed_from))}
        later = book.with_columns(pl.col("score") + 2 * MONTH.ge(max(changed_from, 14)))
        (found,) = model.monitor(later, landmarks=[13], tables=tables).landmarks
        assert [each.moves_with_time for each in found.drift] == [True, False, True]
        return [(each.expected, each.upper, each.auc) for each in found.forecasts], found.drift

    assert forecast(14) == forecast(99) != forecast(13)


def test_a_rise_raises_one_alert_and_wrong_data_raise_none(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("model.riskcast")
    tape(rise=4).write_parquet("later.parquet")
    status, printed = run_command(monkeypatch, capsys, "monitor later.parquet --fail-on-alert --out found.csv")
    assert status == 3
    assert [line[:35] for line in printed.out.splitlines() if "alert" in line] == [
        "Active alert (count_high, since 14)"
    ]
    assert pl.read_csv("found.csv")["landmark", "horizon"].rows() == [(12, 1), (12, 2), (13, 1), (13, 2), (14, 1)]

    in_cents = tape().with_columns(pl.when(MONTH == 14).then(pl.col("score") * 100).otherwise("score").alias("score"))
    found = model.monitor(in_cents, horizons=[1])
    assert found.to_frame()["data_alarm"].to_list() == [False, False, True]
    assert found.to_frame()["count_p_value"][-1] < 1e-4
    assert (found.alerts, books.codes(found.warnings)) == ([], ["data_alarm"])
    assert "data alarm" in [trace.name for trace in figures.monitoring(found, SPEC)["Events within 1 period"].data]
    assert "alerts: none" in repr(found)
    assert model.monitor(tape().filter(MONTH != 14), horizons=[1]).alerts == []


def test_findings_make_one_alert_until_three_periods_are_quiet(model):
    (clean,) = model.monitor(tape(), landmarks=[12], horizons=[1]).landmarks
    (fine,) = clean.forecasts
    faults = {
        1: {"auc": fine.expected_auc - 0.1, "auc_p_value": 1e-5},
        2: {"auc": fine.expected_auc - 0.01, "auc_p_value": 1e-5, "calibration_slope": 0.5, "slope_p_value": 0.01},
        4: {"auc": fine.expected_auc - 0.1, "auc_p_value": 1e-5},
        6: {"observed": 0, "count_p_value": 0.005, "binomial_p_value": 1e-5},
        7: {"observed": 99, "count_p_value": 0.2, "binomial_p_value": 1e-5},
        8: {"auc": 0.5, "auc_p_value": 1e-5, "calibration_slope": 0.5, "slope_p_value": 1e-5},
    }
    score, first, second = (replace(each, psi=1, p_value=0) for each in clean.drift)
    drifted = [replace(score, moves_with_time=True), first, replace(second, p_value=0.5)]
    landmarks = [
        replace(
            clean,
            landmark=at,
            forecasts=[replace(fine, end=at + 1, **faults.get(at + 1, {}))],
            drift=drifted if at > 6 else clean.drift,
        )
        for at in range(9)
    ]

    def alerts(**thresholds):
        found = find_alerts(landmarks, AlertThresholds(**thresholds))
        return [(each.kind, each.covariate, each.since, each.until, each.active) for each in found]

    assert alerts() == [
        ("auc_fall", None, 1, 4, False),
        ("count_low", None, 6, 6, False),
        ("drift", "score", 7, 8, True),
        ("auc_fall", None, 8, 8, True),
        ("miscalibration", None, 8, 8, True),
    ]
    assert alerts(largest_auc_drop=None, largest_psi=2, largest_slope_error=0.6) == alerts()[1:2]


def test_p_values_are_those_of_a_thinned_count_and_hold_their_level():
    for seen, events in ((1, 9), (0.5, 0), (0.5, 9), (0.8, 2600)):
        mean = 1.05 * max(events, 3) / seen
        happened = np.arange(10_000) < events
        weight = np.where(np.arange(10_000) < 10_000 * seen, 1 / seen, 0)
        exact = 2 * min(stats.poisson.sf(events - 1, mean * seen), stats.poisson.cdf(events, mean * seen))
        found = count_p_value(stats.poisson(mean).sf, IpcwOutcomes(happened, weight))
        assert found == pytest.approx(min(exact, 1), rel=0.05)

    random = np.random.default_rng(0)
    probability = 1 / (1 + np.exp(random.normal(5, 2, 500)))
    draws = [IpcwOutcomes(random.random(500) < probability, np.ones(500)) for _ in range(400)]
    expected, low = np.transpose([auc_shortfall(probability, each) for each in draws])
    assert np.mean([each.auc(probability) for each in draws]) == pytest.approx(expected[0], abs=0.01)
    assert 0.02 < np.mean(low < 0.05) < 0.08
    assert np.mean([slope_p_value(probability, each, np.inf) < 0.05 for each in draws]) < 0.07


def test_landmarks_follow_the_reports_and_start_after_all_that_the_fit_saw():
    spec = examples.loan_spec() | {"horizon": 1, "options": {"shock": "none"}}
    last_business_day = pl.col("report_date").dt.add_business_days(0, roll="backward")
    loans = (
        examples.synthetic_loans(300).with_columns(last_business_day).filter(pl.col("report_date") < date(2024, 8, 1))
    )
    model = riskcast.fit(loans, spec | {"data": spec["data"] | {"as_of": "2024-03-29"}})
    found = model.monitor(loans)
    days = ["2024-03-29", "2024-04-30", "2024-05-31", "2024-06-28", "2024-07-31"]
    assert [each.landmark for each in found.landmarks] == days
    assert [own.end for each in found.landmarks for own in each.forecasts] == days[1:]
    moving = {each.name for each in found.landmarks[0].drift if each.moves_with_time}
    assert moving == {"event_probability", "log_balance", "loan_age"}
    assert (found.alerts, found.warnings) == ([], [])
    with books.refused("in_sample", "2024-03-29"):
        model.monitor(loans, landmarks=["2024-02-29"])
    earlier = model.monitor(loans.filter(pl.col("report_date") < date(2024, 2, 1)))
    assert (earlier.to_frame().height, books.codes(earlier.warnings)) == (0, ["too_short"])
    assert "0 forecasts" in repr(earlier)

    leading = tape(400).with_columns(pl.col("status").shift(-1).over("id")).drop_nulls()
    model = riskcast.fit(leading.filter(MONTH <= 12), SPEC | {"data": SPEC["data"] | {"status_lead": 1}})
    defaults = [leading.filter(at == MONTH, status="default").height for at in (13, 14)]
    assert model.monitor(leading, horizons=[1]).to_frame()["landmark", "events"].rows() == [
        *zip((13, 14), defaults, strict=True)
    ]

    with books.refused("no_calendar", "backtest"):
        riskcast.fit(examples.pbc(), examples.pbc_spec()).monitor(examples.pbc())
    with books.refused("invalid_request", "thresholds.psi"):
        model.monitor(leading, thresholds={"psi": 1})
