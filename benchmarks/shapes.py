"""Shaped fits beside a known truth: coverage where it is curved, and log loss where it is straight and events are few.

python -m benchmarks.shapes [--runs 60] [--first-seed 2000]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import print_table, repeat, require
from riskcast.numerics.arrays import Floats

HORIZON, LONGEST, HORIZONS = 8, 16, (1, 4, 8)
_EXIT_RATE = 0.03
Truth = Callable[[pl.DataFrame, int], Floats]


def curved(subjects: pl.DataFrame, age: int) -> Floats:
    """The event's log rate: a U, a threshold in a skewed covariate, an interaction, levels, and a hump in age."""
    a, b, c = (subjects[name].to_numpy() for name in "abc")
    curves = 0.8 * np.minimum(a**2, 4) / 2 + 0.8 * np.tanh(2 * np.log(b)) + 0.4 * c + 0.25 * np.tanh(a) * np.tanh(c)
    return -4.6 + curves + 0.2 * (subjects["grade"].to_numpy() % 3) + 0.7 * np.sin(age / 5)


def straight(subjects: pl.DataFrame, age: int) -> Floats:
    return -5.6 + 0.7 * subjects["a"].to_numpy() - 0.5 * subjects["c"].to_numpy() + 0.04 * age


def draw_subjects(count: int, random: np.random.Generator) -> pl.DataFrame:
    a, b, c, noise = random.normal(size=(4, count))
    grade = random.integers(6, size=count)
    return pl.DataFrame({"id": np.arange(count), "a": a, "b": np.exp(b), "c": c, "noise": noise, "grade": grade})


def draw_book(truth: Truth, count: int, random: np.random.Generator) -> pl.DataFrame:
    """One row for each subject, followed for 4 to 16 periods."""
    subjects, watched = draw_subjects(count, random), random.integers(4, LONGEST + 1, count)
    end, status = watched.copy(), np.zeros(count, dtype=np.int64)
    for age in reversed(range(LONGEST)):
        luck = random.exponential(size=(2, count))
        outcome = np.where(luck[0] < np.exp(truth(subjects, age)), 1, 2 * (luck[1] < _EXIT_RATE)) * (age < watched)
        end, status = np.where(outcome, age + 1, end), np.where(outcome, outcome, status)
    return subjects.with_columns(end=end, status=status)


def true_probability(truth: Truth, subjects: pl.DataFrame, age: int) -> Floats:
    """Subjects by horizons from 1."""
    rates = np.exp([truth(subjects, age + step) for step in range(HORIZON)]).T
    active = np.exp(rates + _EXIT_RATE - (rates + _EXIT_RATE).cumsum(axis=1))
    return (active * -np.expm1(-rates)).cumsum(axis=1)


def spec(shape: str | None, **changes: dict[str, Any]) -> dict[str, Any]:
    covariates = {name: {"column": name} for name in ("a", "b", "c", "noise")}
    covariates |= {"grade": {"column": "grade", "kind": "category"}, "age": {"kind": "time_since_origin"}}
    return {
        "data": {"subject": "id", "end_time": "end", "status": "status", "active_codes": [0]},
        "event": {"name": "event", "codes": [1]},
        "exits": [{"name": "exit", "codes": [2]}],
        "period": 1,
        "horizon": HORIZON,
        "covariates": [each | {"shape": shape} | changes.get(name, {}) for name, each in covariates.items()],
    }


def one_run(truth: Truth, count: int, first_seed: int, run: int) -> pl.DataFrame:
    """A row for each spec, landmark and horizon, over 200 new subjects."""
    random, rows = np.random.default_rng(first_seed + run), []
    book, new = draw_book(truth, count, random), draw_subjects(200, random)
    for name, shape in (("shaped", "auto"), ("linear", None)):
        model = riskcast.fit(book, spec(shape))
        for age in (0, 5):
            found, true = model.score(new, landmark=age).event_probability, true_probability(truth, new, age)
            held = (found.lower <= true) & (true <= found.upper)
            estimate = found.estimate.clip(1e-12, 1 - 1e-12)
            # The expected log loss on unseen subjects, less the truth's own.
            excess = true * np.log(true / estimate) + (1 - true) * np.log((1 - true) / (1 - estimate))
            for at in np.array(HORIZONS) - 1:
                width = np.median(found.upper[:, at] / found.lower[:, at])
                rows.append((name, (book["status"] == 1).sum(), held[:, at].mean(), width, excess[:, at].mean()))
    return pl.DataFrame(rows, ["spec", "events", "coverage", "upper / lower", "excess log loss"], orient="row")


def study(truth: Truth, count: int, runs: int, first_seed: int) -> pl.DataFrame:
    found = pl.concat(repeat(partial(one_run, truth, count, first_seed), runs))
    means = found.group_by("spec", maintain_order=True).agg(pl.all().mean())
    return means.select(pl.lit(truth.__name__).alias("truth"), pl.lit(count).alias("subjects"), pl.all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=2000, help="the settings were tuned on seeds below 2000")
    asked = parser.parse_args()
    cases = ((curved, 1000), (curved, 5000), (straight, 700))
    found = pl.concat(study(*case, asked.runs, asked.first_seed) for case in cases)
    print_table(found.columns, [(*row[:3], round(row[3]), *row[4:6], f"{row[6]:.5f}") for row in found.rows()])
    coverage = found.filter(truth="curved", spec="shaped")["coverage"]
    shaped, linear = found.filter(truth="straight")["excess log loss"]
    require(
        {
            "coverage of 0.92 to 0.97 with a curved truth": coverage.is_between(0.92, 0.97).all(),
            "a log loss no worse than the linear spec's with a straight one": shaped <= linear,
        }
    )


if __name__ == "__main__":
    main()
