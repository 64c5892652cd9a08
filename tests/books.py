"""Small random books in every layout, and a plain stacking of them that shares no code with the library."""

import copy
import io
import math
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import riskcast

CAUSES = ("default", "payoff", "sold")


def spec(*covariates, exits=1, horizon=3, period=1, options=None, **data):
    return {
        "data": {"subject": "id", "time": "t", "status": "status", "active_codes": ["current"], **data},
        "event": {"name": "default", "codes": ["default"]},
        "exits": [{"name": name, "codes": [name]} for name in CAUSES[1 : 1 + exits]],
        "period": period,
        "horizon": horizon,
        "covariates": [{"column": each} if isinstance(each, str) else copy.deepcopy(each) for each in covariates],
        "options": options or {},
    }


def start_stop(seed=0, subjects=200, exits=1, whole_periods=True):
    """One row per subject and period. `x` moves, `flag` is 0 or 1, and `grade` is a category."""
    random, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        x, flag, grade = random.normal(), int(random.random() < 0.4), "ABC"[random.integers(3)]
        entry, length = int(random.integers(4)), int(random.integers(1, 12))
        for t in range(entry, entry + length):
            rates = np.exp([-2.3 + 0.6 * x + 0.5 * flag, -2.4 - 0.3 * x, -2.6])[: 1 + exits]
            waits = random.exponential(1 / rates)
            status = CAUSES[waits.argmin()] if waits.min() < 1 else "current"
            lasts = min(waits.min(), 1) if status != "current" or t < entry + length - 1 else random.uniform(0.1, 0.9)
            stop = float(t + (1 if whole_periods else lasts))
            rows.append(
                {"id": f"s{subject}", "t": t, "stop": stop, "status": status, "x": x, "flag": flag, "grade": grade}
            )
            x = 0.8 * x + 0.6 * random.normal()
            if status != "current":
                break
    return pl.DataFrame(rows)


def tape(book):
    """Status as of each report. The closing row holds values that no fit may use."""
    closing = book.group_by("id", maintain_order=True).last().with_columns(t=pl.col("stop").cast(pl.Int64))
    closing = closing.with_columns(x=pl.when(status="current").then("x").otherwise(99.0))
    return pl.concat([book.with_columns(status=pl.lit("current")), closing]).drop("stop").sort("id", "t")


def visits(book):
    return book.with_columns(pl.col("stop", "status").last().over("id"))


def layouts(book):
    """The same whole-period book four ways, each with its `data` fields."""
    return {
        "start_stop": (book, {"end_time": "stop"}),
        "visits": (visits(book), {"end_time": "stop"}),
        "tape": (tape(book), {}),
        "lead": (book.drop("stop"), {"status_lead": 1}),
    }


def month_ends(frame, start=(2023, 11)):
    """Period numbers as month-end dates."""
    first = pl.date(*start, 1)
    times = [name for name in ("t", "stop") if name in frame]
    return frame.with_columns(
        first.dt.offset_by(pl.format("{}mo", pl.col(name).cast(pl.Int64))).dt.month_end().alias(name) for name in times
    )


def stacked(book):
    """One row per landmark of a start/stop book, with the time left from it and the subject's outcome."""
    return visits(book).with_columns(left=pl.col("stop") - pl.col("t"))


def risk_set(book, cause, step, order, exact_time=False):
    """The rows of one cause's regression at one step, with `y` and `exposure`."""
    rows = []
    for row in stacked(book).filter(pl.col("left") > step).iter_rows(named=True):
        ends_now = math.ceil(row["left"]) == step + 1 and row["status"] != "current"
        if ends_now and not exact_time and order.index(row["status"]) < order.index(cause):
            continue
        exposure = 1.0 if ends_now and not exact_time else min(row["left"] - step, 1.0)
        rows.append(row | {"y": int(ends_now and row["status"] == cause), "exposure": exposure})
    return pl.DataFrame(rows)


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def with_estimate(model, **changes):
    """A model with other parameters or another covariance."""
    predictor = replace(model._fitted.predictor, estimate=replace(model._fitted.predictor.estimate, **changes))
    return riskcast.Model(replace(model._model, fitted=replace(model._fitted, predictor=predictor)))


def estimates(model):
    return model.coefficients()["estimate", "std_error"].to_numpy()


def curves(scores):
    """Every number in the scores, by subject id."""
    return scores.to_frame().sort("id", "horizon").drop("id", "landmark").select(pl.selectors.numeric()).to_numpy()


def codes(notices):
    return [notice.code for notice in notices]


def one(history, **fields):
    return [{"id": "a", "history": history if isinstance(history, list) else [history], **fields}]


@contextmanager
def refused(code, *phrases):
    with pytest.raises(riskcast.RiskcastError) as caught:
        yield
    assert caught.value.code == code, caught.value.detail
    for phrase in phrases:
        assert phrase in caught.value.detail
