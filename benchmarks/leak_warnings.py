"""How often `check` warns of a legitimate covariate, and of a planted leak.

python -m benchmarks.leak_warnings [BOOKS]
"""

import sys
from collections import Counter

import numpy as np
import polars as pl

import riskcast
from riskcast import examples

SIZES = (150, 600, 3000)


def loans(size, seed):
    """A tape and its spec, then legitimate and leaking columns as expressions."""
    random, tape = np.random.default_rng([seed, 1]), examples.synthetic_loans(size, seed=seed)
    loan = (tape["loan_id"].rank("dense") - 1).to_numpy()
    uniform, noise = (pl.Series(draw(size=size)[loan]) for draw in (random.random, random.normal))
    outcome, missed, score = pl.col("status").last().over("loan_id"), pl.col("missed_in_a_row"), pl.col("credit_score")
    defaults, age = outcome == "Default", pl.int_range(pl.len()).over("loan_id")
    running, months = (missed > 0).cum_sum().over("loan_id"), pl.len().over("loan_id")
    legitimate = {
        **{name: pl.col(name) for name in ("credit_score", "missed_in_a_row", "balance", "paid_share", "vehicle")},
        "missed_total": running,
        "days_past_due": pl.when(missed > 0).then(30 * missed),
        "bucket": pl.format("b{}", missed.clip(0, 4)),
        "grade": pl.format("g{}", score // 35),
        "state": pl.format("s{}", (uniform**2 * 50).cast(pl.Int64)),
        "vintage": pl.format("q{}", pl.col("opened").dt.strftime("%Y-%q")),
        "opened_day": pl.col("opened").cast(pl.Int64),
        "months_to_term": 60 - age,
        "thin_file_score": pl.when(score + 40 * noise > 620).then(score),
        "earlier_arrears": ((690 - score) / 30 + noise).clip(0).round(),
    }
    leaks = {
        "filled only for defaults": pl.when(defaults).then(uniform),
        "filled for 3 in 5 defaults": pl.when(defaults & (uniform < 0.6)).then(uniform),
        "blank only for defaults": pl.when(~defaults).then(score),
        "filled only for payoffs": pl.when(outcome == "Paid Off").then(pl.lit("refinanced")),
        "filled only while still open": pl.when(outcome == "Current").then(score),
        "0 but for 3 in 5 defaults": pl.when(defaults & (uniform < 0.6)).then(uniform).otherwise(0),
        "a level for half of defaults": pl.when(defaults & (uniform < 0.5)).then(pl.lit("agency")).otherwise("vehicle"),
        "the outcome as 0/1": defaults.cast(pl.Int64),
        "the outcome, 3% flipped": (defaults != (uniform < 0.03)).cast(pl.Int64),
        "a score shifted 4 deviations": noise + 4 * defaults,
        "a score shifted 2 deviations": noise + 2 * defaults,
        "next month's default": (pl.col("status").shift(-1).over("loan_id") == "Default").cast(pl.Int64).fill_null(0),
        "the closing date as a number": pl.col("report_date").last().over("loan_id").cast(pl.Int64),
        "months to the end": months - age,
        "total paid": months * (0.3 * noise).exp(),
        "a final count, beside its running one": running.last().over("loan_id"),
        "a final count alone": (pl.col("paid_share") < 0.25).sum().over("loan_id"),
    }
    return tape, examples.loan_spec(), legitimate, leaks


def patients(size, seed):
    """One row each. A deviation of `marker` multiplies the rate by 4.5, and `stage_4` by 8."""
    random = np.random.default_rng([seed, 2])
    marker, stage, nodes = random.normal(size=size), random.random(size) < 0.15, random.poisson(1.5, size)
    death = random.exponential(20 / np.exp(1.5 * marker + np.log(8) * stage + 0.3 * nodes))
    time = np.minimum(death, random.uniform(2, 12, size))
    rows = pl.DataFrame({"id": np.arange(size), "time": time, "dead": (death == time).astype(int)})
    uniform, dead = pl.Series(random.random(size)), pl.col("dead") == 1
    legitimate = {
        "marker": np.exp(marker),
        "stage_4": stage.astype(int),
        "nodes": nodes,
        "band": [f"b{band}" for band in np.digitize(marker, [-1, 0, 1])],
        "centre": [f"c{centre}" for centre in random.integers(30, size=size)],
        "tested_if_ill": pl.Series(np.where(marker + random.normal(size=size) > 0.5, marker, np.nan), nan_to_null=True),
    }
    leaks = {
        "a cause of death": pl.when(dead).then(pl.lit("liver")),
        "follow-up in other units": (pl.col("time") * 12).round(),
        "visits made in all": pl.lit(pl.Series(random.poisson(2 * time))),
        "autopsy, in a third of deaths": (dead & (uniform < 1 / 3)).cast(pl.Int64),
    }
    data = {"subject": "id", "end_time": "time", "status": "dead", "active_codes": [0]}
    spec = {"data": data, "event": {"name": "death", "codes": [1]}, "period": 1, "horizon": 3}
    return rows, spec, {name: pl.lit(pl.Series(values)) for name, values in legitimate.items()}, leaks


def leak_warnings_for(rows, spec, columns):
    rows = rows.with_columns(**columns)
    covariates = [
        {"column": name, "kind": "category" if rows[name].dtype == pl.String else "number"} for name in columns
    ]
    report = riskcast.check(rows, spec | {"covariates": covariates})
    return {each.column: each for each in report.warnings if each.code.startswith("leak")}


def main(books):
    for make in (loans, patients):
        warned = Counter()
        for size in SIZES:
            for seed in range(books):
                rows, spec, legitimate, leaks = make(size, seed)
                warned.update((name, size) for name in leak_warnings_for(rows, spec, legitimate | leaks))
        print(f"\n{make.__name__}: books warned of, out of {books}, with {SIZES} subjects")
        for kind, names in (("legitimate", legitimate), ("leak", leaks)):
            for name in names:
                print(f"{kind:11}{name:40}", *(f"{warned[name, size]:4}" for size in SIZES))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
