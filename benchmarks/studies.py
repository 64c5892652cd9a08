"""What the joint model's studies share."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import Queue, get_context
from typing import Any

import numpy as np
import polars as pl

import riskcast


def repeat(run: Callable[[int], Any], runs: int) -> list[Any]:
    """Each process keeps to a core of its own."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    context, cores = get_context("spawn"), os.sched_getaffinity(0)
    free = context.Queue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_core, (free,)) as pool:
        return list(pool.map(run, range(runs)))


def _take_core(free: Queue) -> None:
    os.sched_setaffinity(0, [free.get()])


def beside_truth(model: riskcast.Model, design: riskcast.Design) -> pl.DataFrame:
    """Every effect and process parameter, with the value that it was simulated from."""
    rates, paths = ({each.name: each for each in group} for group in (design.causes + design.counts, design.covariates))
    effects = model.coefficients().rename({"cause": "owner", "term": "name"})
    own = model.processes().rename({"covariate": "owner", "parameter": "name"})
    truth = [rates[owner].effects.get(name, 0) for owner, name in effects["owner", "name"].rows()]
    truth += [getattr(paths[owner], name) for owner, name in own["owner", "name"].rows()]
    return pl.concat([effects[own.columns], own]).with_columns(
        truth=np.array(truth, dtype=float), is_effect=np.arange(len(truth)) < effects.height
    )


def over_runs(runs: Iterable[pl.DataFrame]) -> pl.DataFrame:
    error = pl.col("estimate") - pl.col("truth")
    return (
        pl.concat(runs)
        .group_by("owner", "name", "truth", "is_effect", maintain_order=True)
        .agg(
            bias=error.mean(),
            sd=error.std(),
            square_error=(error**2).mean(),
            std_error=pl.mean("std_error"),
            coverage=pl.col("truth").is_between(pl.col("lower"), pl.col("upper")).mean(),
        )
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.3f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)


def require(targets: dict[str, bool]) -> None:
    if missed := [name for name, met in targets.items() if not met]:
        sys.exit(f"Missed: {'; '.join(missed)}.")
