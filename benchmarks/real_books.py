"""Default backtests of real books, beside the last-window rule.

python -m benchmarks.real_books FOLDER

The folder has NAME.parquet and NAME.json for each book. The JSON holds a `spec` and the `landmarks`. Each book is also
tried at twice its horizon and, if it has an exit, with that exit as the event. No setting was tuned on those.
"""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import print_table, repeat

Case = tuple[str, Path, dict[str, Any], list[float]]


def cases(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.glob("*.json")):
        book, tape = json.loads(path.read_text()), path.with_suffix(".parquet")
        spec, landmarks = book["spec"], book["landmarks"]
        yield "as given", tape, spec, landmarks
        yield "twice the horizon", tape, spec | {"horizon": 2 * spec["horizon"]}, landmarks
        if spec["exits"]:
            yield "the exit", tape, spec | {"event": spec["exits"][0], "exits": [spec["event"]]}, landmarks


def run(every: list[Case], at: int) -> tuple[Any, ...]:
    task, tape, spec, landmarks = every[at]
    (found,) = riskcast.backtest(pl.read_parquet(tape), spec, landmarks=landmarks, horizons=[spec["horizon"]]).horizons
    ratio = found.quantile_score / found.rule_quantile_score
    return task, tape.stem, found.trials, ratio, found.coverage, found.rule_coverage, found.width, found.rule_width


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    every = list(cases(parser.parse_args().folder))
    rows, table = repeat(partial(run, every), len(every)), []
    for task in dict.fromkeys(row[0] for row in rows):
        own = [row for row in rows if row[0] == task]
        trials, ratio, held, rule_held, width, rule_width = np.transpose([row[2:] for row in own])
        ratio, width, rule_width = np.exp(np.log([ratio, width, rule_width]).mean(axis=1))
        table += [*own, (task, "all", int(trials.sum()), ratio, held.mean(), rule_held.mean(), width, rule_width)]
    print_table(["task", "book", "forecasts", "score / rule's", "held", "rule's", "width", "rule's"], table)


if __name__ == "__main__":
    main()
