"""Portfolio intervals rolled forward through simulated books, or through a real one, with and without the shock.

python -m benchmarks.portfolio_coverage [--books 40]
python -m benchmarks.portfolio_coverage --real auto_loans.csv.gz
"""

import argparse
from functools import partial
from pathlib import Path

import polars as pl

import riskcast
from benchmarks import shocked_books
from benchmarks.studies import print_table, repeat, require

HORIZONS = (3, 6)
FACTORS = {
    "none": (0, 0),
    "SD 0.15, persistence 0.9": (0.15, 0.9),
    "SD 0.3, persistence 0.9": (0.3, 0.9),
    "SD 0.5, persistence 0.8": (0.5, 0.8),
}
CAR_LOANS = {
    "data": {"subject": "loan_id", "time": "report_date", "status": "status", "active_codes": ["Current"]},
    "event": {"name": "default", "codes": ["Default"]},
    "exits": [{"name": "payoff", "codes": ["Paid Off"]}],
    "period": "month",
    "horizon": 6,
    "covariates": [
        *(
            {"column": name}
            for name in ("age_months", "missed_in_a_row", "missed_total", "rate", "credit_score", "payment_to_income")
        ),
        {"column": "balance", "transform": "log1p"},
    ],
}


def one_book(
    factor: tuple[float, float], run: int, loans: int = 6000, months: int = 72, every: int = 8
) -> pl.DataFrame:
    tape = shocked_books.tape(loans, months, *factor, seed=run)
    landmarks = range(24, months - max(HORIZONS) + 1, every)
    return riskcast.backtest(tape, shocked_books.SPEC, landmarks=landmarks, horizons=HORIZONS).trials_frame()


def measures(trials: pl.DataFrame) -> pl.DataFrame:
    """By horizon, with the shock and then without."""
    seen, columns = pl.col("observed"), {}
    for name, prefix in (("", ""), ("_alone", "independent_")):
        lower, upper = pl.col(f"{prefix}lower"), pl.col(f"{prefix}upper")
        missed = (lower - seen).clip(0) + (seen - upper).clip(0)
        columns |= {
            f"coverage{name}": seen.round().is_between(lower, upper),
            f"score{name}": upper - lower + 40 * missed,
        }
    width = (pl.col("upper") - pl.col("lower")) / (pl.col("independent_upper") - pl.col("independent_lower"))
    by_trial = trials.drop_nulls("observed").select("horizon", **columns, width=width)
    return by_trial.group_by("horizon", maintain_order=True).agg(pl.len(), pl.all().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40)
    parser.add_argument("--real", type=Path)
    arguments = parser.parse_args()
    if arguments.real:
        tape = pl.read_csv(arguments.real, try_parse_dates=True, infer_schema_length=None)
        landmarks = tape["report_date"].unique().sort()[24:]
        report = riskcast.backtest(tape, CAR_LOANS, landmarks=landmarks.to_list(), horizons=HORIZONS)
        results = {"car loans": (found := measures(report.trials_frame()))}
        targets = {
            "coverage of at least 0.85": found["coverage"].min() >= 0.85,
            "an interval score a fifth below algorithm 4's": (found["score"] / found["score_alone"]).max() <= 0.8,
        }
    else:
        results = {
            name: measures(pl.concat(repeat(partial(one_book, each), arguments.books)))
            for name, each in FACTORS.items()
        }
        shocked = pl.concat(each for name, each in results.items() if name != "none")
        targets = {
            "coverage of 0.90 to 0.98 under a hidden factor": shocked["coverage"].is_between(0.9, 0.98).all(),
            "at most 1.3 times as wide with none": results["none"]["width"].max() <= 1.3,
        }
    header = [
        "book",
        "τ",
        "landmarks",
        "coverage",
        "interval score",
        "algorithm 4: coverage",
        "interval score",
        "width ratio",
    ]
    rows = (
        [name, *row[:3], round(row[3]), row[4], round(row[5]), row[6]]
        for name, each in results.items()
        for row in each.rows()
    )
    print_table(header, rows)
    require(targets)


if __name__ == "__main__":
    main()
