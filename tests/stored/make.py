"""Adds a database as this version writes it, with the answers that it gives. Those already here never change.

python -m tests.stored.make NAME
"""

import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import riskcast
from tests import api
from tests.joint import designs

PLAN = designs.design("x", "price", "marker", "walk", "late", at_end=["late"], visit_chance=0.5, periods=4)
HISTORY = [{"time": 0, "x": 0.4, "price": 101, "marker": 0.2, "walk": 2.5}, {"time": 1, "marker": 0.9, "late": 1}]
QUESTIONS = {
    "m/score": api.REQUEST | {"include": ["rmrl", "exits"]},
    "m/portfolio": {"dataset": "book", "landmark": 2},
    "joint/score": {"subjects": [{"id": "a", "history": HISTORY}], "include": ["future_count"], "horizons": [1, 3]},
}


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
        client.queue()
        asked = [("POST", f"/v1/models/{path}", body) for path, body in QUESTIONS.items()]
        read = ("datasets", "jobs", "models/m/live/history", "models/m/snapshots/1", "models/joint/snapshots/1")
        asked += [("GET", f"/v1/{path}", None) for path in read]
        answers = [[method, path, body, client.ok(method, path, json=body)] for method, path, body in asked]
        with closing(sqlite3.connect(f"{folder}/made.db")) as database:
            database.execute("VACUUM INTO ?", [f"{stem}.sqlite"])
    Path(f"{stem}.json").write_text("[\n" + ",\n".join(map(json.dumps, answers)) + "\n]\n")


if __name__ == "__main__":
    main(sys.argv[1])
