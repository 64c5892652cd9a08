"""A book of the paper's size through a refit job, with adaptive LASSO.

python -m benchmarks.joint_book [--loans 30000] [--runs 5]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from os import environ
from typing import Any

import httpx
import numpy as np

import riskcast
from benchmarks.studies import print_table, require

_MONTH = np.arange(44)
DESIGN = riskcast.Design.model_validate(
    {
        "periods": 8,
        "event": {
            "name": "prepaid",
            "rate": [0.02, 0.03, 0.04, 0.05, 0.05, 0.06, 0.06, 0.07],
            "effects": {"x1": 0.4, "x2": -0.25, "x3": 0.1, "x11": 0.3, "gdp": 0.3, "house_price": 0.2, "late": -0.3},
        },
        "covariates": [
            *({"name": f"x{number}", "process": "constant"} for number in range(1, 11)),
            *({"name": f"x{number}", "process": "constant", "chance": 0.3} for number in range(11, 18)),
            {"name": "gdp", "process": "external", "values": np.sin(_MONTH / 4).tolist()},
            {
                "name": "house_price",
                "process": "external",
                "values": (_MONTH / 15 + np.cos(_MONTH / 2) / 3 - 1.5).tolist(),
            },
            {
                "name": "late",
                "process": "count",
                "observed": "at_end",
                "rate": 0.08,
                "effects": {"x1": -0.2, "x4": 0.3, "x12": 0.4, "x13": 0.2, "late": 0.3},
            },
        ],
    }
)
SPEC = DESIGN.spec() | {"dataset": "book", "options": {"selection": "adaptive_lasso"}}


def tally(coefficients: list[dict[str, Any]]) -> tuple[list[bool], list[bool], float]:
    """Whether each true effect was kept and each null one dropped, and the largest error of an estimate."""
    effects = {rate.name: rate.effects for rate in DESIGN.causes + DESIGN.counts}
    pairs = [(row, effects[row["cause"]].get(row["term"], 0)) for row in coefficients]
    kept = [row["selected"] for row, true in pairs if true]
    dropped = [not row["selected"] for row, true in pairs if not true]
    return kept, dropped, max(abs(row["estimate"] - true) for row, true in pairs)


@contextmanager
def _service() -> Iterator[httpx.Client]:
    command = [sys.executable, "-c", "from riskcast_service.cli.app import main; main()", "serve", "--port", "0"]
    plain = {name: value for name, value in environ.items() if not name.startswith("RISKCAST_")}
    with tempfile.TemporaryDirectory() as folder:
        settings = plain | {"RISKCAST_DATABASE_URL": f"sqlite:///{folder}/book.db"}
        with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True) as server:
            try:
                url = re.search(r"http://\S+", server.stdout.readline())[0]
                with httpx.Client(base_url=f"{url}/v1", timeout=300, trust_env=False) as client:
                    yield client
            finally:
                server.terminate()


def _refit(client: httpx.Client, loans: int, seed: int) -> list[dict[str, Any]]:
    book = riskcast.simulate(DESIGN, loans, seed=seed).write_csv().encode()
    client.post("/datasets/book/versions", files={"file": book}).raise_for_status()
    client.put("/models/book", json=SPEC).raise_for_status()
    job = client.post("/models/book/refits").json()
    while job["state"] in ("queued", "running"):
        time.sleep(0.5)
        job = client.get(f"/jobs/{job['id']}").json()
    require({f"the refit succeeds ({job['error']})": job["state"] == "succeeded"})
    return client.get(f"/models/book/snapshots/{job['result']['snapshot']}").json()["coefficients"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=30_000)
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    with _service() as client:
        runs = [tally(_refit(client, arguments.loans, seed)) for seed in range(arguments.runs)]
    rows = ([seed, *(f"{sum(each)} of {len(each)}" for each in run[:2]), run[2]] for seed, run in enumerate(runs))
    print_table(["book", "true effects kept", "null effects dropped", "largest error"], rows)
    require(
        {
            "every true effect is kept": all(all(run[0]) for run in runs),
            "80% of the null effects are dropped": all(np.mean(run[1]) >= 0.8 for run in runs),
        }
    )


if __name__ == "__main__":
    main()
