"""A synthetic loan book. It describes no real lender or borrower."""

from datetime import date

import numpy as np
import polars as pl
from pydantic import JsonValue

_MONTHS = 48
_TERM = 60
_FIRST_REPORT = date(2021, 1, 31)


def synthetic_loans(loans: int = 2000, *, seed: int = 0) -> pl.DataFrame:
    """Simulate a loan tape: month-end reports on car loans over four years.

    Each borrower has a hidden, drifting level of financial stress, which drives both missed payments and default. The
    data describe no real lender or borrower.

    Parameters
    ----------
    loans : int, default 2000
        The number of loans. They are originated over the first three years.
    seed : int, default 0
        The random seed. The same seed gives the same tape.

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

    reports = []
    for month in range(_MONTHS):
        age = month - opened
        uniforms = random.random((3, loans))
        defaults = (age > 0) & (uniforms[0] < np.exp(-6.2 + 0.45 * credit_risk + 0.6 * stress + 0.8 * missed))
        repays = (age > 0) & (uniforms[1] < np.exp(-4.8 + 0.025 * age - 0.2 * credit_risk - 0.5 * missed))
        stress = 0.9 * stress + random.normal(0, 0.44, loans)
        underpays = (age > 0) & (uniforms[2] < 1 / (1 + np.exp(3.4 - 0.5 * credit_risk - stress - 0.7 * missed)))
        missed = np.where(underpays, missed + 1, 0)
        report = {
            "loan": np.arange(loans),
            "month": month,
            "opened": opened,
            "status": np.select([defaults, repays], ["Default", "Paid Off"], "Current"),
            "balance": np.where(repays & ~defaults, 0, amount * (1 - age / _TERM)).round(2),
            "paid_share": np.where(underpays, random.random(loans) / 2, 1).round(2),
            "missed_in_a_row": missed,
            "credit_score": score,
            "vehicle": np.where(used, "used", "new"),
        }
        reports.append(pl.DataFrame(report).filter(is_open & (age >= 0)))
        is_open &= ~(defaults | repays)

    return (
        pl.concat(reports)
        .sort("loan", "month")
        .select(
            ("SYN" + pl.col("loan").cast(pl.String).str.zfill(6)).alias("loan_id"),
            _month_end("month").alias("report_date"),
            _month_end("opened").alias("opened"),
            pl.exclude("loan", "month", "opened"),
        )
    )


def _month_end(months: str) -> pl.Expr:
    return pl.lit(_FIRST_REPORT).dt.offset_by(pl.format("{}mo", months))


def loan_spec() -> dict[str, JsonValue]:
    """Give a spec for `synthetic_loans`: default within twelve months, with payoff as a competing risk.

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
    return {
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
