"""The standard model's F and S from its table of coefficients, sharing no code with the scoring that is timed."""

from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks.speed.book import HORIZON, WINDOW
from benchmarks.speed.harness import agree
from riskcast.numerics.arrays import Floats


def terms(histories: pl.DataFrame) -> pl.DataFrame:
    """Each subject's twelve terms, at its last row."""
    month = {name: 12 * pl.col(name).dt.year() + pl.col(name).dt.month() for name in ("report_date", "opened")}
    at_each_row = histories.with_columns(
        pl.col("income").log(),
        pl.col("balance").log1p(),
        pl.col("paid_share").rolling_mean(WINDOW, min_samples=1).over("loan_id"),
        (month["report_date"] - month["opened"]).alias("loan_age"),
        (pl.col("vehicle") == "new").alias("vehicle=new"),
    )
    return at_each_row.group_by("loan_id", maintain_order=True).last()


def curves(model: riskcast.Model, histories: pl.DataFrame) -> dict[str, Floats]:
    table = model.coefficients()
    design = terms(histories).with_columns(intercept=1).select(table["term"].unique(maintain_order=True).to_list())
    event, exit_ = np.exp(table["estimate"].to_numpy().reshape(2, HORIZON, -1) @ design.cast(float).to_numpy().T)
    active = np.exp(event + exit_ - np.cumsum(event + exit_, axis=0))
    incidence = np.cumsum(active * (1 - np.exp(-event)), axis=0)
    return {"event_probability": incidence.T, "survival": np.exp(-np.cumsum(event, axis=0)).T}


def check_scores(scores: riskcast.Scores, model: riskcast.Model, histories: pl.DataFrame) -> None:
    for name, expected in curves(model, histories).items():
        curve = getattr(scores, name)
        agree(name, curve.estimate, expected, 1e-9)
        if not ((curve.lower < curve.estimate) & (curve.estimate < curve.upper)).all():
            raise SystemExit(f"An interval of {name} does not hold its estimate.")


def check_answer(answer: dict[str, Any], scores: riskcast.Scores) -> None:
    """The service's against the library's."""
    for name in ("event_probability", "survival"):
        curve = getattr(scores, name)
        for part in ("estimate", "std_error", "lower", "upper"):
            found = [subject[name][part] for subject in answer["subjects"]]
            agree(f"the service's {name} {part}", found, getattr(curve, part), 1e-4 * curve.std_error)
