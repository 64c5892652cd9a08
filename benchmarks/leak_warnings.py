"""How often `check` warns of a legitimate covariate, and of a planted leak.

python -m benchmarks.leak_warnings [BOOKS [FIRST_SEED]]

The columns are renamed first, so that only their values count. Each maker gives a table, its spec, the legitimate
columns, and sets of leaking ones. Each set is planted on its own among the legitimate columns.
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
    return tape, examples.loan_spec(), legitimate, [leaks]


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
    other = random.exponential(10, size)
    had_other = pl.lit(pl.Series(other < time))
    relapse = death * random.beta(2, 1, size) + np.where(random.random(size) < 0.2, np.inf, 0)
    legitimate |= {
        "age at entry": random.uniform(0, 12, size),
        "earlier stroke": (marker + random.normal(size=size) > 1).astype(int),
        "treated": (marker + random.normal(size=size) < 0).astype(int),
    }
    others = [
        {"another outcome's time": np.minimum(other, time), "its flag": had_other.cast(pl.Int64)},
        {"its time, blank if none": pl.when(had_other).then(pl.Series(other))},
        {"its time in other units": (np.minimum(other, time) * 365).round()},
        {"its flag alone": had_other.cast(pl.Int64)},
        {"a relapse's time": np.minimum(relapse, time), "the relapse's flag": (relapse < time).astype(int)},
        {"a relapse's flag alone": (relapse < time).astype(int)},
        {"age at the end": 5 * legitimate["age at entry"] + time},
    ]
    leaks = {
        "a cause of death": pl.when(dead).then(pl.lit("liver")),
        "follow-up in other units": (pl.col("time") * 12).round(),
        "visits made in all": pl.lit(pl.Series(random.poisson(2 * time))),
        "autopsy, in a third of deaths": (dead & (uniform < 1 / 3)).cast(pl.Int64),
    }
    data = {"subject": "id", "end_time": "time", "status": "dead", "active_codes": [0]}
    spec = {"data": data, "event": {"name": "death", "codes": [1]}, "period": 1, "horizon": 3}
    return rows, spec, legitimate, [leaks, *others]


def closed_loans(size, seed):
    """One row each, as a marketplace lender publishes them. A quarter or so are still open."""
    random = np.random.default_rng([seed, 3])
    risk, amount = random.normal(size=size), (9000 * np.exp(0.8 * random.normal(size=size))).round(-1)
    term, rate = random.choice([36, 60], size, p=[0.7, 0.3]), 0.13 + 0.03 * np.tanh(risk)
    default = 4 + 110 * random.weibull(1.3, size) / np.exp(0.6 * risk + 0.3 * (term == 60))
    payoff, seen = np.minimum(random.exponential(50, size), term), random.uniform(6, 80, size)
    months = np.ceil(np.minimum.reduce([default, payoff, seen]))
    status = np.array(["default", "paid", "open"])[np.argmin([default, payoff, seen], axis=0)]
    instalment = amount * rate / 12 / (1 - (1 + rate / 12) ** -term)
    balance = instalment * (1 - (1 + rate / 12) ** (months - term)) / (rate / 12)
    paid, lost = status == "paid", status == "default"
    recovered = lost * balance * random.beta(1, 8, size) * (random.random(size) < 0.7)
    legitimate = {
        "amount": amount,
        "term": term,
        "rate": rate,
        "instalment": instalment,
        "income": amount * np.exp(1.5 + 0.5 * random.normal(size=size)),
        "score": 700 - 40 * risk + 15 * random.normal(size=size),
        "inquiries": random.poisson(np.exp(0.5 * risk)),
        "months since arrears": np.where(risk > random.normal(size=size), random.uniform(1, 80, size), np.nan),
        "month of issue": np.floor(80 - seen),
    }
    leaks = {
        "total paid": instalment * months + paid * balance + recovered,
        "principal repaid": amount - ~paid * balance,
        "interest paid": instalment * months - (amount - balance),
        "recoveries": recovered,
        "amount charged off": lost * balance,
        "balance outstanding": (status == "open") * balance,
        "balance at the end": ~paid * balance,
        "last payment": instalment + paid * balance,
        "late fees": 15 * random.poisson(0.002 * months + 0.3 * lost),
    }
    rows = pl.DataFrame({"id": np.arange(size), "months": months, "status": status})
    data = {"subject": "id", "end_time": "months", "status": "status", "active_codes": ["open"]}
    causes = {"event": {"name": "default", "codes": ["default"]}, "exits": [{"name": "payoff", "codes": ["paid"]}]}
    spec = {"data": data, **causes, "period": 6, "horizon": 2}
    return rows, spec, legitimate, [{name: np.round(values, 2)} for name, values in leaks.items()]


def leak_warnings_for(rows, spec, columns):
    names = {f"c{at}": name for at, name in enumerate(columns)}
    rows = rows.with_columns(
        (each if isinstance(each := columns[name], pl.Expr) else pl.Series(each, nan_to_null=True)).alias(short)
        for short, name in names.items()
    )
    covariates = [{"column": name, "kind": "category" if rows[name].dtype == pl.String else "number"} for name in names]
    report = riskcast.check(rows, spec | {"covariates": covariates})
    return {names[each.column]: each for each in report.warnings if each.code.startswith("leak")}


def warned_of(rows, spec, legitimate, leaks):
    """The columns that draw a warning with any one set of leaks, or with none."""
    return {name for planted in [{}, *leaks] for name in leak_warnings_for(rows, spec, legitimate | planted)}


def main(books=10, first_seed=100):
    for make in (loans, patients, closed_loans):
        warned = Counter()
        for size in SIZES:
            for seed in range(first_seed, first_seed + books):
                rows, spec, legitimate, leaks = make(size, seed)
                warned.update((name, size) for name in warned_of(rows, spec, legitimate, leaks))
        print(f"\n{make.__name__}: books warned of, out of {books}, with {SIZES} subjects")
        for kind, names in (("legitimate", legitimate), ("leak", [name for each in leaks for name in each])):
            for name in names:
                print(f"{kind:11}{name:40}", *(f"{warned[name, size]:4}" for size in SIZES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
