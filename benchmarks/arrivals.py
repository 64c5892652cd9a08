"""Data alarms on real books, replayed period by period: on clean periods, and with a fault put into the newest.

python -m benchmarks.arrivals BOOKS DATA [--only NAME ...] [--trials 6] [--list]

BOOKS has NAME.parquet, NAME.json and NAME_economy.csv for autos, banks, firms and sba. DATA has fannie/ and
taiwan_cards_wide.csv.gz. The thresholds were tuned on the books in `TUNED_ON`, and on no other.
"""

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import print_table
from riskcast import Spec, examples
from riskcast.data.survival_data import SurvivalData
from riskcast.io.frames import to_frame
from riskcast.numerics.arrays import ends_group
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds, Trusted
from riskcast.validation.arrivals.cells import read_values
from riskcast.validation.arrivals.comparison import find_alarms
from riskcast.validation.arrivals.series import find_jumps

TUNED_ON = ("autos", "autos, 300", "banks", "demo")
FIRST_PERIOD = 3
ID, T, STATUS = pl.col("id"), pl.col("t"), pl.col("status")


@dataclass(frozen=True)
class Book:
    """A tape with `id`, `t`, `status` and covariates."""

    tape: pl.DataFrame
    exits: list[str]
    categories: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return self.tape.columns[3:]

    @property
    def spec(self) -> Spec:
        return Spec(
            data={"subject": "id", "time": "t", "status": "status", "active_codes": ["open"], "clock": "calendar"},
            event={"name": "event", "codes": ["event"]},
            exits=[{"name": name, "codes": [name]} for name in self.exits],
            period=1,
            horizon=1,
            covariates=[{"column": c, "kind": "category" if c in self.categories else "number"} for c in self.columns],
        )

    def alarms(self, new: pl.DataFrame, period: int) -> list[Alarm]:
        """Of these rows, appended to the periods before."""
        tape = pl.concat([self.tape.filter(T.lt(period)), new], how="vertical_relaxed").sort("id", "t")
        found = find_alarms(SurvivalData.read(tape, self.spec), Trusted(period - 1))
        return [each for each in found if not each.accepted]


def as_book(frame: pl.DataFrame, spec: Spec) -> Book:
    """The rows, outcomes and columns that the spec reads."""
    histories = SurvivalData.read(frame, spec).histories
    rows, names = histories.rows, ["event", *(each.name for each in spec.exits), "open"]
    status = np.array(names)[np.where(ends_group(rows.subject), histories.cause[rows.subject], -1)]
    period = rows.clock.periods(np.full(len(rows.time), rows.time.min()), rows.time).round().astype(int)
    values = {each.column: read_values(rows, each) for each in spec.covariates if each.column}
    tape = pl.DataFrame({"id": rows.subject, "t": period, "status": status, **values}, nan_to_null=True)
    return Book(tape, names[1:-1], tuple(each.column for each in spec.covariates if each.kind == "category"))


def shared_book(folder: Path, name: str, subjects: int | None = None) -> Book:
    tape, spec = pl.read_parquet(folder / f"{name}.parquet"), json.loads((folder / f"{name}.json").read_text())["spec"]
    if subjects:
        tape = tape.filter(ID.is_in(tape["id"].unique().sort().sample(subjects, seed=0).implode()))
    return as_book(tape, Spec(**spec))


def fannie(path: Path) -> Book:
    return as_book(to_frame(path, None, ())[0], Spec(**riskcast.suggest(path).spec))


def taiwan(path: Path) -> Book:
    """Six statements of each client. Outcomes are known only after the last."""
    wide = to_frame(path, None, ())[0]
    months = [
        wide.select(
            id=pl.col("ID").cast(pl.Int64),
            t=6 - back,
            status=pl.lit("open"),
            **{
                name: pl.col(column).cast(pl.Float64)
                for name, column in zip(
                    ("limit", "age", "late", "bill", "paid"),
                    ("LIMIT_BAL", "AGE", f"PAY_{back if back > 1 else 0}", f"BILL_AMT{back}", f"PAY_AMT{back}"),
                    strict=True,
                )
            },
        )
        for back in range(1, 7)
    ]
    return Book(pl.concat(months), [])


def all_books(books: Path, data: Path) -> dict[str, Callable[[], Book]]:
    return {
        "autos": partial(shared_book, books, "autos"),
        "autos, 300": partial(shared_book, books, "autos", 300),
        "banks": partial(shared_book, books, "banks"),
        "demo": lambda: as_book(examples.synthetic_loans(economy=True), Spec(**examples.loan_spec())),
        "firms": partial(shared_book, books, "firms"),
        "firms, 300": partial(shared_book, books, "firms", 300),
        "sba": partial(shared_book, books, "sba"),
        "Fannie 2007": partial(fannie, data / "fannie/Performance_2007Q3.txt.gz"),
        "Fannie 2017": partial(fannie, data / "fannie/2017Q1_108col.csv.gz"),
        "Taiwan": partial(taiwan, data / "taiwan_cards_wide.csv.gz"),
    }


def faults(book: Book, period: int, trial: int) -> Iterator[tuple[str, pl.DataFrame]]:
    """The period's rows with each fault. The trials take the columns of numbers in turn, however hard each is."""
    rows, before = book.tape.filter(T.eq(period)), book.tape.filter(T.eq(period - 1))
    numbers = [each for each in book.columns if each not in book.categories and rows[each].n_unique() > 1]
    name, other = islice(cycle(numbers), trial, trial + 2)
    draw, fresh = pl.Series(np.random.default_rng(trial).random(rows.height)), ID + 10**7

    def times(factor: float) -> pl.Expr:
        return pl.col(name) + np.log(factor) if name.lower().startswith("log") else pl.col(name) * factor

    yield "a column × 100", rows.with_columns(times(100))
    yield "a column / 100", rows.with_columns(times(0.01))
    yield "a column × 1,000", rows.with_columns(times(1000))
    yield "× 100 in 40% of rows", rows.with_columns(pl.when(draw < 0.4).then(times(100)).otherwise(name))
    yield "a column blank", rows.with_columns(pl.lit(None).alias(name))
    yield "a column zero", rows.with_columns(pl.lit(0).alias(name))
    if other != name:
        yield "two columns swapped", rows.with_columns(pl.col(name).alias(other), pl.col(other).alias(name))
    yield "half the rows missing", rows.filter(draw < 0.5)
    yield "a fifth missing", rows.filter(draw < 0.8)
    if (rows["status"] != "open").any():
        yield "all outcomes lost", rows.with_columns(status=pl.lit("open"))
    if book.exits and (rows["status"] == book.exits[0]).any():
        yield "one exit lost", rows.with_columns(STATUS.replace(book.exits[0], "open"))
    yield "last period again", before.with_columns(t=period)
    yield "twice, under other ids", pl.concat([rows, rows.with_columns(fresh)])
    yield "ids respelt", rows.with_columns(fresh)
    yield "ids shuffled", rows.with_columns(ID.shuffle(seed=trial))
    if period < book.tape["t"].max():
        yield "a period skipped", book.tape.filter(T.eq(period + 1))
    typo = pl.int_range(pl.len()) == (STATUS == "open").arg_max()
    yield "one date far ahead", rows.with_columns(t=pl.when(typo).then(period + 120).otherwise(T))


def study(book: Book, trials: int, listing: bool) -> dict[str, Any]:
    """Faults go into periods that raise no alarm as they are, and have 50 rows or more."""
    sizes, clean = dict(book.tape.group_by("t").len().sort("t").rows()), []
    periods = list(sizes)[FIRST_PERIOD:]
    for period in periods:
        if not (alarms := book.alarms(book.tape.filter(T.eq(period)), period)):
            clean.append(period)
        for each in alarms if listing else ():
            print(" ", each.kind, each.detail)
    eligible, found = [each for each in clean if sizes[each] >= 50], defaultdict(list)
    for trial, at in enumerate(np.linspace(0, len(eligible), trials, endpoint=False) + len(eligible) / trials / 2):
        for fault, rows in faults(book, period := eligible[int(at)], trial):
            found[fault].append(bool(book.alarms(rows, period)))
            if listing and not found[fault][-1]:
                print("  missed:", fault, "at", period, "in trial", trial)
    caught = {fault: (sum(each), len(each)) for fault, each in found.items()}
    return {"periods as they are": (len(periods) - len(clean), len(periods)), **caught}


def series_study(folder: Path, name: str) -> tuple[str, ...]:
    """Each value from the thirteenth on is taken as the newest."""
    economy, found = pl.read_csv(folder / f"{name}_economy.csv"), defaultdict(list)
    for values in (economy[each].to_numpy() for each in ("unemployment", "house_price_growth")):
        for end in range(13, len(values) + 1):
            for factor in (1, 10, 0.1, 100):
                typed = np.append(values[: end - 1], factor * values[end - 1])
                found[factor].append(find_jumps(typed, np.zeros(end, dtype=int), AlarmThresholds())[-1])
    return name, *(f"{sum(each)}/{len(each)}" for each in found.values())


def cost(book: Book) -> str:
    data, started = SurvivalData.read(book.tape, book.spec), time.process_time()
    find_alarms(data)
    return f"{1000 * (time.process_time() - started):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--list", action="store_true", help="print each alarm on a clean period, and each miss")
    options, results, costs = parser.parse_args(), {}, []
    for name, load in all_books(options.books, options.data).items():
        if name in (options.only or [name]):
            print(name, flush=True)
            results[name] = study(book := load(), options.trials, options.list)
            costs.append(cost(book))
    table = []
    for row in dict.fromkeys(row for each in results.values() for row in each):
        counts = np.array([each.get(row, (0, 0)) for each in results.values()])
        is_tuned = np.isin(list(results), TUNED_ON)
        totals = [*counts, counts[is_tuned].sum(axis=0), counts[~is_tuned].sum(axis=0)]
        table.append([row, *(f"{alarms}/{tried}" for alarms, tried in totals)])
    print_table(["alarms", *results, "tuned on", "the others"], [*table, ["processor ms", *costs, "", ""]])
    names = [name for name in ("autos", "banks", "firms", "sba") if name in results]
    print_table(["series", "as it is", "× 10", "/ 10", "× 100"], map(partial(series_study, options.books), names))


if __name__ == "__main__":
    main()
