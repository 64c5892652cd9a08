"""Real counts, hidden until each subject's end, beside the fit that saw every jump and the naive one.

python -m benchmarks.joint_real readmission.csv auto_loans.csv.gz

The first file is `readmission` from R's frailtypack. The second is a month-end tape of car loans, with the columns
named below.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

import riskcast
from benchmarks.studies import print_table

READMISSION = {
    "method": "joint",
    "data": {"subject": "id", "time": "t.start", "end_time": "t.stop", "status": "death", "active_codes": [0]},
    "event": {"name": "death", "codes": [1]},
    "period": 30,
    "horizon": 12,
    "covariates": [
        {"column": "chemo", "kind": "category", "reference": "NonTreated"},
        {"column": "sex", "kind": "category", "reference": "Male"},
        {"column": "dukes", "kind": "category", "reference": "A-B"},
    ],
    "options": {"steps_per_period": 8},
}
LOANS = {
    "method": "joint",
    "data": {"subject": "loan_id", "time": "report_date", "status": "status", "active_codes": ["Current"]},
    "event": {"name": "default", "codes": ["Default"]},
    "exits": [{"name": "payoff", "codes": ["Paid Off"]}],
    "period": "month",
    "horizon": 12,
    "covariates": [{"name": "score/100", "column": "score"}, {"name": "rate, %", "column": "percent"}],
    "options": {"steps_per_period": 2, "shock": "none"},
}


def compare(frame: pl.DataFrame, spec: dict[str, Any], transform: str | None) -> Iterator[list[str]]:
    """`frame` has the running total in `count`, in order of time."""
    subject = spec["data"]["subject"]
    count = {"column": "count", "transform": transform}
    final = frame.with_columns(pl.last("count").over(subject))
    fits = [
        riskcast.fit(data, spec | {"covariates": [*spec["covariates"], count | fields]})
        for data, fields in (
            (frame, {"process": "count"}),
            (final, {"process": "count", "observed": "at_end"}),
            (final, {}),
        )
    ]
    tables = [
        {row[:2]: row[2:] for row in fit.coefficients()["cause", "term", "estimate", "std_error"].rows()}
        for fit in fits
    ]
    for key in tables[0]:
        yield [*key, *("{:.2f} ({:.2f})".format(*table[key]) if key in table else "" for table in tables)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readmission", type=Path)
    parser.add_argument("loans", type=Path)
    arguments = parser.parse_args()
    patients = pl.read_csv(arguments.readmission, infer_schema_length=None).with_columns(count=pl.col("enum") - 1)
    loans = (
        pl.read_csv(arguments.loans, infer_schema_length=None)
        .sort("loan_id", "report_date")
        .with_columns(
            count=pl.col("missed_total") - pl.first("missed_total").over("loan_id"),
            score=pl.col("credit_score") / 100,
            percent=100 * pl.first("rate").over("loan_id"),
        )
    )
    for name, frame, spec in (("readmission", patients, READMISSION), ("car loans", loans, LOANS)):
        for transform in ("log1p", None):
            print(f"\n{name}, with the count {'under log1p' if transform else 'as it is'}")
            print_table(["rate", "term", "every jump", "only at the end", "naive"], compare(frame, spec, transform))


if __name__ == "__main__":
    main()
