"""Adds a database as this version writes it, with the answers that it gives. Those already here never change.

python -m tests.stored.make NAME
"""

import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import polars as pl

import riskcast
from benchmarks import shocked_books
from tests import api, books
from tests.methods.joint import designs

PLAN = designs.design("x", "price", "marker", "walk", "late", at_end=["late"], visit_chance=0.5, periods=4)
HISTORY = [{"time": 0, "x": 0.4, "price": 101, "marker": 0.2, "walk": 2.5}, {"time": 1, "marker": 0.9, "late": 1}]
REQUESTS = {
    "m/score": api.REQUEST | {"include": ["rmrl", "exits"]},
    "m/portfolio": {"dataset": "book", "landmark": 2},
    "joint/score": {"subjects": [{"id": "a", "history": HISTORY}], "include": ["future_count"], "horizons": [1, 3]},
    "dated/score": {
        "subjects": books.one(
            [{"t": f"2024-0{month}", "x": month / 4, "grade": "new", "flag": 1} for month in (1, 2, 3)]
        ),
        "include": ["reasons"],
    },
    "dated/portfolio": {"dataset": "reports", "landmark": "2024-04-30", "method": "analytic"},
    "shaped/score": {"subjects": books.one({"month": 9, "score": -1, "strain": 1}), "include": ["reasons"]},
    "dated/drift": {"dataset": "reports", "landmark": "2024-04-30"},
}


CYCLE_REQUESTS = [
    (path, body | {"cycle": cycle})
    for cycle in ("current", "long_run")
    for path, body in (
        *(
            ("cycle/score", {"subjects": books.one({"month": month, "score": -1, "strain": 1})})
            for month in (9, 18, 40)
        ),
        ("cycle/portfolio", {"dataset": "tape", "losses": {"exposure": 100, "loss_given_default": 0.5}}),
        ("cycle/portfolio", {"dataset": "tape", "landmark": 12, "shock": "none", "method": "analytic"}),
    )
]


def add_model_with_a_cycle(client):
    """Its cycle moves, so that the answers depend on the filter's settings and on its paths."""
    client.upload(
        shocked_books.tape(500, 18, 1, 0.8, 0).drop("economy").with_columns(pl.col(pl.Float64).round(2)), "tape"
    )
    client.refit(shocked_books.SPEC | {"dataset": "tape", "horizon": 3}, "cycle")
    assert client.ok("GET", "/v1/models/cycle/snapshots/1")["diagnostics"]["cycle"]


def add_shaped_model(client):
    covariates = [{"column": name, "shape": "auto"} for name in ("score", "strain")]
    covariates += [{"kind": "time_since_origin", "shape": "auto"}]
    client.refit(shocked_books.SPEC | {"dataset": "tape", "horizon": 3, "covariates": covariates}, "shaped")


def add_calendar_model(client):
    """With every kind of term, weights, both kinds of join, a cycle, a guarded refit, a backtest and a schedule."""
    book = books.tape(books.start_stop(subjects=300)).with_columns(pl.when(pl.col("x") < 2).then("x"))
    loans = book.group_by("id", maintain_order=True).first().select("id", "flag", w=1 + pl.col("flag"))
    economy = pl.DataFrame({"t": range(-2, 16)}).with_columns(rate=pl.col("t").sin())
    client.upload(books.month_ends(book.drop("flag")).write_csv(separator=";", decimal_comma=True).encode(), "reports")
    client.upload(books.parquet(loans), "loans")
    client.upload(books.month_ends(economy), "economy")
    covariates = (
        {"column": "x", "spline": 2, "winsorise": 0.02, "missing_flag": True},
        {"column": "x", "name": "before", "lag": 1, "summary": "trend", "window": 2, "causes": ["default"]},
        {"column": "grade", "kind": "category", "pool_below": 0.33},
        "flag",
        {"kind": "interaction", "of": ["x", "flag"]},
        "rate",
    )
    joins = [
        {"dataset": "loans", "subject": "id", "columns": ["flag", "w"]},
        {"dataset": "economy", "time": "t", "columns": ["rate"]},
    ]
    spec = books.spec(*covariates, horizon=2, period="month", weight="w") | {"dataset": "reports", "joins": joins}
    assert [client.refit(spec, "dated")["result"]["live"] for _ in range(2)] == [True, True]
    assert client.ok("GET", "/v1/models/dated/snapshots/2")["diagnostics"]["cycle"]
    client.ok("PUT", "/v1/models/dated/schedule", json={"cron": "0 2 * * *", "paused": True})
    client.ok("PUT", "/v1/models/dated/promotion", json={"largest_auc_drop": 0.1})
    for kind, body in (("backtests", {"landmarks": ["2024-04-30"], "risk_groups": 2}), ("batches", None)):
        job = client.ok("POST", f"/v1/models/dated/{kind}", json=body)
        client.work()
        assert client.job(job)["state"] == "succeeded"


def main(name):
    stem = Path(__file__).with_name(name)
    with tempfile.TemporaryDirectory() as folder, api.in_thread(f"sqlite:///{folder}/made.db") as client:
        first = api.BOOK["id"].str.slice(1).cast(int) < 100
        client.upload(api.BOOK.filter(first))
        client.upload(api.BOOK.filter(~first), mode="append")
        client.upload(riskcast.simulate(PLAN, 150), "lives")
        client.refit()
        client.refit(api.SPEC | {"horizon": 2}, promote=False)
        client.ok("PUT", "/v1/models/m/live", json={"snapshot": 2})
        client.refit(PLAN.spec() | {"dataset": "lives"}, "joint")
        add_calendar_model(client)
        add_model_with_a_cycle(client)
        add_shaped_model(client)
        client.queue()
        requests = [("POST", f"/v1/models/{path}", body) for path, body in [*REQUESTS.items(), *CYCLE_REQUESTS]]
        read = ("datasets", "jobs", "models/m/live/history", "models/m/snapshots/1", "models/joint/snapshots/1")
        read += ("models/cycle/snapshots/1",)
        read += ("models/dated/snapshots/2", "models/dated/schedule", "models/dated/promotion", "audit")
        requests += [("GET", f"/v1/{path}", None) for path in read]
        answers = [[method, path, body, client.ok(method, path, json=body)] for method, path, body in requests]
        with closing(sqlite3.connect(f"{folder}/made.db")) as database:
            database.execute("VACUUM INTO ?", [f"{stem}.sqlite"])
    Path(f"{stem}.json").write_text("[\n" + ",\n".join(map(json.dumps, answers)) + "\n]\n")


if __name__ == "__main__":
    main(sys.argv[1])
