"""The standard book: about a million monthly reports on 45,000 synthetic loans. It describes no real lender."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl

import riskcast
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.forward.panel import Panel, build_panel

LOANS, HORIZON, WINDOW = 45_000, 12, 3
_MONTHS, _TERM, _FIRST_REPORT = 60, 72, date(2019, 1, 1)


def standard_book(scale: float = 1) -> pl.DataFrame:
    """Five years of reports, in order of loan and month. Defaults feel a shock that all loans share."""
    random, loans = np.random.default_rng(0), round(LOANS * scale)
    opened = random.integers(0, _MONTHS - 1, loans)
    weakness, stretch, pledge, wealth = random.normal(size=(4, loans))
    used, amount = random.random(loans) < 0.55, random.lognormal(9.8, 0.4, loans)
    constants = pl.DataFrame(
        {
            "credit_score": (690 - 55 * weakness).round().astype(np.int64),
            "rate": (7 + 1.5 * weakness + random.normal(size=loans)).round(2),
            "payment_to_income": (0.1 * np.exp(0.3 * stretch)).round(4),
            "loan_to_value": (0.9 + 0.1 * pledge).round(3),
            "income": np.exp(11 + 0.4 * wealth).round(-2),
            "vehicle": np.where(used, "used", "new"),
        }
    )
    risk = 0.4 * weakness + 0.2 * stretch + 0.15 * pledge - 0.1 * wealth + 0.2 * used
    strain, missed, is_open = random.normal(size=loans), np.zeros(loans, dtype=np.int64), np.ones(loans, dtype=bool)

    reports, shock = [], 0.0
    for month in range(_MONTHS):
        age, luck, shock = month - opened, random.random((4, loans)), 0.8 * shock + random.normal(0, 0.1)
        defaults = (age > 0) & (luck[0] < np.exp(-6.1 + risk + 0.4 * strain + 0.6 * missed + shock))
        repays = (age > 0) & (luck[1] < np.exp(-4.6 + 0.01 * age - 0.2 * weakness + 0.1 * wealth - 0.4 * missed))
        strain = 0.9 * strain + random.normal(0, 0.44, loans)
        short = (age > 0) & (luck[2] < 1 / (1 + np.exp(3.2 - risk - 0.7 * strain - 0.7 * missed)))
        missed = np.where(short, np.minimum(missed + 1, 3), 0)
        report = {
            "loan": np.arange(loans),
            "month": month,
            "opened": opened,
            "status": np.select([defaults, repays], [1, 2], 0),
            "balance": (amount * (1 - age / _TERM)).round(2),
            "paid_share": np.where(short, luck[3], 1).round(2),
            "missed_in_a_row": missed,
            "utilisation": (1 / (1 + np.exp(0.5 - 0.6 * strain - random.normal(0, 0.5, loans)))).round(3),
            "inquiries": random.poisson(np.exp(0.3 * strain - 0.5)),
        }
        reports.append(pl.DataFrame(report).filter(is_open & (age >= 0)))
        is_open &= ~(defaults | repays)

    rows = pl.concat(reports).sort("loan", "month")
    months = pl.date_range(_FIRST_REPORT, date(2030, 1, 1), "1mo", eager=True).dt.month_end()
    return rows.select(
        ("L" + pl.col("loan").cast(pl.String).str.zfill(7)).alias("loan_id"),
        months.gather(rows["month"]).alias("report_date"),
        months.gather(rows["opened"]).alias("opened"),
        pl.Series("status", ["Current", "Default", "Paid Off"]).gather(rows["status"]),
        pl.exclude("loan", "month", "opened", "status"),
    ).hstack(constants[rows["loan"]])


def standard_spec(**options: Any) -> dict[str, Any]:
    """Twelve covariates, twelve steps, an event and one exit: 24 regressions and 312 parameters."""
    plain = (
        "credit_score",
        "rate",
        "payment_to_income",
        "loan_to_value",
        "missed_in_a_row",
        "utilisation",
        "inquiries",
    )
    data = {"subject": "loan_id", "time": "report_date", "origin": "opened", "status": "status"}
    return {
        "dataset": "book",
        "data": data | {"active_codes": ["Current"]},
        "event": {"name": "default", "codes": ["Default"]},
        "exits": [{"name": "payoff", "codes": ["Paid Off"]}],
        "period": "month",
        "horizon": HORIZON,
        "covariates": [
            *({"column": name} for name in plain),
            {"column": "income", "transform": "log"},
            {"column": "balance", "transform": "log1p"},
            {"column": "paid_share", "summary": "level", "window": WINDOW},
            {"name": "loan_age", "kind": "time_since_origin"},
            {"column": "vehicle", "kind": "category"},
        ],
        "options": {"shock": "none", "shared_steps": "none"} | options,
    }


def standard_panel(book: pl.DataFrame, **options: Any) -> Panel:
    return build_panel(SurvivalData.read(book, riskcast.Spec.model_validate(standard_spec(**options))))


def standard_model(book: pl.DataFrame) -> riskcast.Model:
    return riskcast.fit(book, standard_spec())


def histories(book: pl.DataFrame, count: int, rows: int) -> pl.DataFrame:
    """`count` subjects of `rows` consecutive reports each, cut from the open stretches of the book's loans."""
    runs = book.filter(status="Current").with_columns(run=pl.int_range(pl.len()).over("loan_id") // rows)
    whole = runs.filter(pl.len().over("loan_id", "run") == rows).head(count * rows)
    if whole.height < count * rows:
        raise SystemExit(f"The book is too small for {count:,} histories of {rows} rows. Raise --scale.")
    return whole.with_columns(loan_id=pl.format("{}-{}", "loan_id", "run")).drop("run")


def as_subjects(frame: pl.DataFrame) -> list[dict[str, Any]]:
    """As a caller would send them in JSON."""
    by_loan: dict[str, list[dict[str, Any]]] = {}
    for row in frame.drop("status").with_columns(pl.col(pl.Date).cast(pl.String)).iter_rows(named=True):
        by_loan.setdefault(row.pop("loan_id"), []).append(row)
    return [{"id": name, "history": rows} for name, rows in by_loan.items()]
