"""Seeded fits through the public calls alone, each as {frame: {column: values}}."""

import json
from datetime import date

import numpy as np
import polars as pl

import riskcast
from riskcast import examples

CURVES = ["rmrl", "bands", "exits", "marginal", "reasons"]


def loans_on_dates():
    """Every kind of term, with lags, windows, blanks, both kinds of join, and weights."""
    loans, row = examples.synthetic_loans(700, seed=1), pl.int_range(pl.len())
    number = pl.col("loan_id").str.slice(3).cast(pl.Int64)
    grade = pl.when(number % 50 == 0).then(pl.lit("rare")).otherwise(pl.format("G{}", number % 3))
    months = pl.date_range(date(2020, 1, 1), date(2025, 1, 1), "1mo", eager=True).dt.month_end()
    tables = {
        "borrowers": loans.unique("loan_id", maintain_order=True).select("loan_id", "credit_score", grade=grade),
        "economy": pl.DataFrame({"month": months, "unemployment": 5 + np.sin(np.arange(len(months)) / 7)}),
    }
    frame = loans.drop("credit_score").with_columns(
        paid_share=pl.when(row % 13 > 0).then("paid_share"),
        vehicle=pl.when(number % 17 > 0).then("vehicle"),
        weight=1 + number % 3 / 2,
    )
    spec = examples.loan_spec() | {"horizon": 4, "options": {"shock": "none"}}
    spec["data"]["weight"] = "weight"
    spec["joins"] = [
        {"dataset": "borrowers", "subject": "loan_id", "columns": ["credit_score", "grade"]},
        {"dataset": "economy", "time": "month", "columns": ["unemployment"]},
    ]
    spec["covariates"] = [
        {"column": "credit_score", "spline": 2},
        {"column": "missed_in_a_row", "lag": 1},
        {"name": "log_balance", "column": "balance", "transform": "log1p", "winsorise": 0.02},
        {"name": "paid_level", "column": "paid_share", "summary": "level", "window": 6, "causes": ["default"]},
        {"name": "paid_trend", "column": "paid_share", "summary": "trend", "window": 3, "lag": 2},
        {"name": "age", "kind": "time_since_origin", "transform": "log1p"},
        {"column": "vehicle", "kind": "category", "reference": "new", "missing_flag": True},
        {"column": "grade", "kind": "category", "pool_below": 0.05},
        {"column": "unemployment", "lag": 3},
        {"kind": "interaction", "of": ["age", "grade"]},
    ]
    losses = {"exposure": "balance", "loss_given_default": 0.4, "discount_rate": 0.05}
    return _results(frame, spec, "2023-06-30", CURVES, tables, segment="grade", losses=losses)


def patients_on_numbers():
    """Irregular visits with the data's own blanks."""
    spec = examples.pbc_spec()
    spec["covariates"] += [
        {"column": "chol", "transform": "log", "missing_flag": True},
        {"name": "bili_trend", "column": "bili", "summary": "trend", "window": 3},
        {"column": "platelet", "lag": 1},
        {"column": "sex", "kind": "category"},
        {"name": "follow_up", "kind": "time_since_origin", "spline": 2},
    ]
    report = riskcast.backtest(examples.pbc(), examples.pbc_spec(), landmarks=[0, 730], horizons=[4], folds=2)
    backtest = {"backtest": _columns(report.to_frame()), "trials": _columns(report.trials_frame())}
    return _results(examples.pbc(), spec, 730, CURVES) | backtest


def patients_in_exact_time():
    options = {"likelihood": "exact_time", "penalty": "none", "shared_steps": [0, 2]}
    return _results(examples.pbc(), examples.pbc_spec() | {"options": options}, 365, ["exits"])


def joint_with_a_count():
    spec = examples.late_payments_spec() | {"horizon": 4, "options": {"baseline": 2}}
    return _results(examples.late_payments(300, seed=1), spec, 6, [*CURVES, "future_count"])


def joint_with_paths():
    covariates = [
        {"name": "marker", "process": "linear_mixed", "slope_sd": 0.1, "noise_sd": 0.5},
        {"name": "walk", "process": "markov", "mean": 0, "sd": 0.8, "reversion": 0.2},
    ]
    event = {"name": "default", "rate": 0.06, "effects": {"marker": 0.6, "walk": 0.5}}
    design = riskcast.Design(periods=5, event=event, covariates=covariates)
    spec = design.spec() | {"horizon": 4, "options": {"draws": 16, "baseline": 1}}
    return _results(riskcast.simulate(design, 150, seed=2), spec, 1, ["bands"])


def example_data():
    makers = (examples.pbc(), examples.synthetic_loans(20), examples.late_payments(20))
    return {name: _columns(frame.tail(2)) for name, frame in zip(("pbc", "loans", "late"), makers, strict=True)}


CASES = {
    case.__name__: case
    for case in (
        loans_on_dates,
        patients_on_numbers,
        patients_in_exact_time,
        joint_with_a_count,
        joint_with_paths,
        example_data,
    )
}


def _results(frame, spec, landmark, include, tables=None, **totals):
    model = riskcast.fit(frame, spec, tables=tables, seed=3)
    common = {"landmark": landmark, "tables": tables, "horizons": [1, 4]}
    few = frame.filter(pl.col(spec["data"]["subject"]).rank("dense") <= 14)
    scores = model.score(few, at_risk_only=True, include=include, **common)
    frames = {
        "coefficients": model.coefficients(),
        "processes": model.processes(),
        "baselines": model.baselines().tail(3),
        # A warning may be reworded, so only its presence and its code are compared.
        "scores": scores.to_frame().with_columns(pl.col("warnings") != ""),
        "warnings": pl.DataFrame(
            {
                "codes": [
                    " ".join(sorted({each.code for each in own}))
                    for own in (model.warnings, scores.warnings, *scores.subject_warnings)
                ]
            }
        ),
        "drift": model.drift(frame, landmark=landmark, tables=tables).to_frame(),
    }
    for method in ("analytic", "resample"):
        frames[method] = model.portfolio(
            frame, method=method, draws=200, quantiles=[0.9], **common, **totals
        ).to_frame()
    return {name: _columns(each) for name, each in frames.items()}


def _columns(frame):
    return json.loads(json.dumps(frame.to_dict(as_series=False), default=str))
