"""A provision job on a million loans with 360 months left, under three scenarios, beside a plain batch job."""

import io
import re
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

import riskcast
from benchmarks.speed.book import WINDOW, standard_book, standard_spec
from benchmarks.speed.growth import show_bytes
from benchmarks.speed.harness import Ratio, Row, agree, compared
from benchmarks.speed.service import Service, as_parquet, riskcast_service

MONTHS, RATE, LOSS_GIVEN_DEFAULT = 360, "interest", 0.45
SCENARIOS = [
    {"name": name, "weight": weight, "series": {"unemployment": {"values": path, "revert_over": 24}}}
    for name, weight, path in (("better", 0.2, [4.8, 4.5]), ("base", 0.5, [5.0]), ("worse", 0.3, [5.3, 5.6, 6.0]))
]
TERMS = {
    "exposure": {"balance": "balance", "schedule": "annuity", "rate": RATE},
    "loss_given_default": LOSS_GIVEN_DEFAULT,
    "discount_rate": RATE,
    "maturity": {"periods_left": "months_left"},
    "scenarios": SCENARIOS,
    "staging": {"relative": 2, "absolute": 0.01, "arrears": "missed_in_a_row", "backstop": 1, "default_at": 3},
    "segment": "vehicle",
}


def measure(scale: float) -> Iterator[Row]:
    book, count = standard_book(scale), round(1_000_000 * scale)
    loans, macro = open_loans(book, count), unemployment(book)
    with riskcast_service() as service:
        for name, frame in (("book", book), ("macro", macro), ("loans", loans)):
            service.upload(name, as_parquet(frame))
        service.define("book", series_spec())
        service.refit("book")
        job, ours = _run(service, "provisions", TERMS)
        peak = _peak_of_worker(service)
        found = pl.read_parquet(io.BytesIO(service.get(job["download"]).content))
        agree("the number of loans", [found.height], [count], 0.5)
        agree("the total", [found["loss"].sum()], [job["expected_loss"]["total"]["loss"]], 1e-9 * found["loss"].sum())
        batch = _run(service, "batches", {"at_risk_only": True})[1]
    model = riskcast.fit(book, series_spec(), tables={"macro": macro})
    _check_by_hand(found.filter(stage=2).head(20), model, loans, macro)
    work = f"a provision job: {count:,} loans with {MONTHS} months left, staged, under three scenarios"
    costs = {
        f"the worker's peak memory in that provision job, of {loans.height:,} rows": show_bytes(np.array([peak])),
    }
    yield compared(work, "a batch job of their scores over 12 months", ours, batch, Ratio.COST, costs)


def series_spec() -> dict[str, Any]:
    """With a credit cycle and one external series."""
    spec = standard_spec(shock="auto")
    covariates = [*spec["covariates"], {"column": "unemployment", "process": "external"}]
    joins = [{"dataset": "macro", "time": "report_date", "columns": ["unemployment"]}]
    return spec | {"covariates": covariates, "joins": joins}


def unemployment(book: pl.DataFrame) -> pl.DataFrame:
    dates = book["report_date"].unique().sort()
    return pl.DataFrame({"report_date": dates, "unemployment": 5 + np.sin(np.arange(len(dates)) / 6)})


def open_loans(book: pl.DataFrame, count: int) -> pl.DataFrame:
    """Copies of the loans that are open at the book's end: each one's first row, for its staging, and its last few."""
    last = book.filter(report_date=book["report_date"].max(), status="Current")["loan_id"]
    place = pl.int_range(pl.len()).over("loan_id")
    rows = book.filter(pl.col("loan_id").is_in(last.implode()))
    rows = rows.filter((place == 0) | (place + WINDOW >= pl.len().over("loan_id")))
    rows = rows.with_columns((pl.col("rate") / 100).round(4).alias(RATE), months_left=MONTHS)
    number = pl.col("loan_id").rank("dense").cast(pl.Int64) - 1
    copies = (rows.with_columns(loan_id=number + first) for first in range(0, count, len(last)))
    return pl.concat(copies).filter(pl.col("loan_id") < count).with_columns(loan_id=pl.format("L{}", "loan_id"))


def _run(service: Service, kind: str, body: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray]:
    """The job's result, and the seconds from the worker's claim to its stored file."""
    job = service.ok("POST", f"/models/book/{kind}", json=body | {"dataset": "loans", "time_limit_seconds": 900})
    while job["state"] in ("queued", "running"):
        time.sleep(0.5)
        job = service.ok("GET", f"/jobs/{job['id']}")
    if job["state"] != "succeeded":
        raise SystemExit(f"The job is {job['state']}: {job['error']}")
    spent = datetime.fromisoformat(job["finished_at"]) - datetime.fromisoformat(job["started_at"])
    return job["result"], np.array([spent.total_seconds()])


def _peak_of_worker(service: Service) -> int:
    """Since it started, and so with the refit."""
    (worker,) = (each for each in psutil.Process(service.pid).children() if "riskcast_workers" in each.cmdline()[-1])
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[0])


def _check_by_hand(found: pl.DataFrame, model: riskcast.Model, loans: pl.DataFrame, macro: pl.DataFrame) -> None:
    """From each loan's scores, making its payments one by one."""
    rows = loans.filter(pl.col("loan_id").is_in(found["id"].implode()))
    scores = model.score(rows, horizons=range(1, MONTHS + 1), tail="flat", scenarios=SCENARIOS, tables={"macro": macro})
    last = pl.DataFrame({"loan_id": scores.ids}).join(
        rows.unique("loan_id", keep="last"), on="loan_id", maintain_order="left"
    )
    balance, rate, loss = last["balance"].to_numpy(), last[RATE].to_numpy(), np.zeros(last.height)
    payment = balance * rate / 12 / (1 - (1 + rate / 12) ** -MONTHS)
    for month, chance in enumerate(np.diff(scores.event_probability.estimate, prepend=0).T, 1):
        loss += chance * balance * LOSS_GIVEN_DEFAULT / (1 + rate) ** (month / 12)
        balance = balance * (1 + rate / 12) - payment
    ours = last.join(found, left_on="loan_id", right_on="id", maintain_order="left")["loss"]
    agree("the lifetime losses", ours, loss, 1e-4 * loss)
