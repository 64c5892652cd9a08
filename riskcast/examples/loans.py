"""A synthetic loan book. It describes no real lender or borrower."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl
from pydantic import JsonValue

from riskcast.numerics.arrays import Floats, Ints

_MONTHS = 48
_TERM = 60
_FIRST_REPORT = date(2021, 1, 31)
_REGIONS = ("north", "south", "east", "west")
# Each point of unemployment above 6% adds this to the log hazard of default.
_UNEMPLOYMENT_EFFECT = 0.2
_GRADES = {"A": 0.01, "B": 0.02, "C": 0.04, "D": 0.08, "E": 0.16, "F": 1.0}
_ARREARS = {"code": "R2", "text": "Recent payments missed or short"}
_REASONS = {
    "credit_score": {"code": "R1", "text": "Low credit score"},
    "missed_in_a_row": _ARREARS,
    "paid_level": _ARREARS,
    "paid_trend": _ARREARS,
    "log_balance": {"code": "R3", "text": "Amount owed"},
    "loan_age": {"code": "R4", "text": "Age of the account"},
    "vehicle": {"code": "R5", "text": "Type of vehicle"},
}


def synthetic_loans(loans: int = 2000, *, seed: int = 0, economy: bool = False) -> pl.DataFrame:
    """Simulate a loan tape: month-end reports on car loans over four years.

    Each borrower has a hidden, drifting level of financial stress, which drives both missed payments and default. The
    data describe no real lender or borrower.

    Parameters
    ----------
    loans : int, default 2000
        The number of loans. They are originated over the first three years.
    seed : int, default 0
        The random seed. The same seed gives the same tape.
    economy : bool, default False
        Whether defaults also follow the unemployment of `synthetic_economy`. The loans are then four-year annuities,
        and have the columns that a provision needs: `interest_rate`, `maturity` and `region`.

    Returns
    -------
    polars.DataFrame
        One row for each loan and month, with `loan_id`, `report_date`, `opened`, a `status` of "Current", "Default" or
        "Paid Off", and the covariates `balance`, `paid_share`, `missed_in_a_row`, `credit_score` and `vehicle`.

    Examples
    --------
    >>> tape = examples.synthetic_loans(200, seed=1)
    >>> tape["loan_id"].n_unique(), sorted(tape["status"].unique())
    (200, ['Current', 'Default', 'Paid Off'])
    """
    random = np.random.default_rng(seed)
    opened = random.integers(0, _MONTHS - 12, loans)
    score = np.clip(random.normal(690, 55, loans), 450, 850).round().astype(np.int64)
    used = random.random(loans) < 0.55
    amount = random.lognormal(np.where(used, 9.6, 10.2), 0.35).round(-1)
    credit_risk = (690 - score) / 55 + 0.3 * used
    stress = random.normal(size=loans)
    missed = np.zeros(loans, dtype=np.int64)
    is_open = np.ones(loans, bool)
    rate = (0.08 + 0.015 * credit_risk).clip(0.03).round(4)
    downturn = _UNEMPLOYMENT_EFFECT * (_unemployment() - 6) * economy

    reports = []
    for month in range(_MONTHS):
        age = month - opened
        uniforms = random.random((3, loans))
        log_hazard = -6.2 + 0.45 * credit_risk + 0.6 * stress + 0.8 * missed + downturn[max(month - 1, 0)]
        defaults = (age > 0) & (uniforms[0] < np.exp(log_hazard))
        repays = (age > 0) & (uniforms[1] < np.exp(-4.8 + 0.025 * age - 0.2 * credit_risk - 0.5 * missed))
        stress = 0.9 * stress + random.normal(0, 0.44, loans)
        underpays = (age > 0) & (uniforms[2] < 1 / (1 + np.exp(3.4 - 0.5 * credit_risk - stress - 0.7 * missed)))
        missed = np.where(underpays, missed + 1, 0)
        owed = _annuity(rate, _MONTHS - age) / _annuity(rate, _MONTHS) if economy else 1 - age / _TERM
        report = {
            "loan": np.arange(loans),
            "month": month,
            "opened": opened,
            "status": np.select([defaults, repays], ["Default", "Paid Off"], "Current"),
            "balance": np.where(repays & ~defaults, 0, amount * owed).round(2),
            "paid_share": np.where(underpays, random.random(loans) / 2, 1).round(2),
            "missed_in_a_row": missed,
            "credit_score": score,
            "vehicle": np.where(used, "used", "new"),
        }
        reports.append(pl.DataFrame(report).filter(is_open & (age >= 0)))
        is_open &= ~(defaults | repays)

    tape = pl.concat(reports).sort("loan", "month")
    if economy:
        tape = tape.with_columns(
            interest_rate=rate[tape["loan"].to_numpy()],
            maturity=_month_end(pl.col("opened") + _MONTHS),
            region=random.choice(_REGIONS, loans)[tape["loan"].to_numpy()],
        )
    return tape.select(
        ("SYN" + pl.col("loan").cast(pl.String).str.zfill(6)).alias("loan_id"),
        _month_end("month").alias("report_date"),
        _month_end("opened").alias("opened"),
        pl.exclude("loan", "month", "opened"),
    )


def synthetic_economy() -> pl.DataFrame:
    """Give the invented economy that moves `synthetic_loans(economy=True)`: four years with one recession.

    Returns
    -------
    polars.DataFrame
        One row for each `month`, with the rate of `unemployment`, in percent, that was known at its end.

    Examples
    --------
    >>> unemployment = examples.synthetic_economy()["unemployment"]
    >>> unemployment.min(), unemployment.max(), unemployment.last()
    (4.0, 10.0, 5.0)
    """
    months = pl.DataFrame({"month": np.arange(_MONTHS), "unemployment": _unemployment()})
    return months.with_columns(month=_month_end("month"))


def _unemployment() -> Floats:
    return np.interp(np.arange(_MONTHS), [0, 10, 18, 26, 29, 41, 47], [5, 4, 4.5, 10, 9.6, 5.4, 5]).round(1)


def _annuity(rate: Floats, months: Ints | int) -> Floats:
    """What a payment of 1 a month is worth."""
    return np.asarray((1 - (1 + rate / 12) ** -months) / (rate / 12))


def _month_end(months: str | pl.Expr) -> pl.Expr:
    return pl.lit(_FIRST_REPORT).dt.offset_by(pl.format("{}mo", months))


def loan_spec(*, economy: bool = False) -> dict[str, JsonValue]:
    """Give a spec for `synthetic_loans`: default within twelve months, with payoff as a competing risk.

    Parameters
    ----------
    economy : bool, default False
        Whether to join `synthetic_economy` as the table "economy", so that the model takes scenarios for
        `unemployment`. The spec then also reaches three years ahead, and has a master scale and adverse reasons.

    Returns
    -------
    dict
        A new copy of a monthly forward-intensity spec.

    Examples
    --------
    >>> spec = examples.loan_spec()
    >>> spec["event"]["name"], spec["period"], spec["horizon"]
    ('default', 'month', 12)
    """
    spec: dict[str, Any] = {
        "method": "forward_intensity",
        "dataset": "synthetic_loans",
        "data": {
            "subject": "loan_id",
            "time": "report_date",
            "origin": "opened",
            "status": "status",
            "active_codes": ["Current"],
        },
        "event": {"name": "default", "codes": ["Default"]},
        "exits": [{"name": "payoff", "codes": ["Paid Off"]}],
        "period": "month",
        "horizon": 12,
        "covariates": [
            {"column": "credit_score"},
            {"column": "missed_in_a_row", "transform": "log1p"},
            {"name": "log_balance", "column": "balance", "transform": "log1p"},
            {"name": "paid_level", "column": "paid_share", "summary": "level", "window": 6},
            {"name": "paid_trend", "column": "paid_share", "summary": "trend", "window": 6},
            {"name": "loan_age", "kind": "time_since_origin", "transform": "log1p"},
            {"column": "vehicle", "kind": "category"},
        ],
    }
    if economy:
        for each in spec["covariates"]:
            each["reason"] = dict(_REASONS[each.get("name", each.get("column"))])
        spec["covariates"].append({"column": "unemployment", "process": "external"})
        spec["joins"] = [{"dataset": "economy", "time": "month", "columns": ["unemployment"]}]
        spec["horizon"] = 36
        spec["master_scale"] = {"grades": [{"name": name, "up_to": pd} for name, pd in _GRADES.items()]}
    return spec
