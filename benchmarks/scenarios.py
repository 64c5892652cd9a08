"""How well a forward-intensity model learns an economic series' effect, and forecasts under a scenario.

    python -m benchmarks.scenarios [--books 30] [--first-seed 5000]
    python -m benchmarks.scenarios --real FOLDER [--lag 0] [NAME ...]

A real book is NAME.parquet, a tape with `id`, `t` and `status`; NAME.json, with its `spec` and `landmarks`; and
NAME_economy.csv, with `t` and `unemployment`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import polars as pl

import riskcast
from benchmarks.scenario_books import HORIZON, Book

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
DESIGNS = {
    "national": {},
    "national, with a hidden factor": {"hidden_sd": 0.25},
    "8 regions, with a hidden factor": {"hidden_sd": 0.25, "regions": 8},
}


def simulated(seed: int, design: dict) -> list[float]:
    book = Book.simulate(seed, **design)
    model, tables = riskcast.fit(book.tape, book.spec(), tables=book.tables()), book.tables()
    own = model.coefficients().filter(cause="default", term="unemployment")
    estimate, error = own["estimate"].to_numpy(), own["std_error"].to_numpy()
    now = book.tape.filter(t=book.months, status="open")
    subjects = [{"id": row["id"], "history": [row], "scenario": book.scenario(row["region"])} for row in now.to_dicts()]
    counts, found = book.future_counts(np.random.default_rng([seed, 1]), 100), []
    for data in (subjects, now):
        events = model.portfolio(data, tables=tables, horizons=[HORIZON]).events
        lower, upper = events.lower[0], events.upper[0]
        found += [np.mean((lower <= counts) & (counts <= upper)), (upper + 1) / (lower + 1)]
    return [estimate.mean(), error.mean(), np.mean(np.abs(estimate - book.effect) <= 1.96 * error), *found]


def study_simulated(books: int, first_seed: int) -> None:
    print("design | effect | its SD | its error | held | N held | width | with no scenario, N held | width")
    for at, (name, design) in enumerate(DESIGNS.items()):
        found = np.array([simulated(first_seed + 1000 * at + seed, design) for seed in range(books)])
        effect, *rest = found.mean(axis=0)
        print(name, *(f"{each:.3f}" for each in (effect, found[:, 0].std(ddof=1), *rest)), sep=" | ", flush=True)


def events_after(tape: pl.DataFrame, now: pl.DataFrame, landmark: int, horizon: int) -> float:
    """Among those open at the landmark, by the Aalen-Johansen estimate, since some drop out of sight."""
    ends = tape.join(now.select("id"), on="id").sort("t").group_by("id").last()
    time, status, active, total = ends["t"].to_numpy(), ends["status"].to_numpy(), float(now.height), 0.0
    for t in range(landmark + 1, landmark + horizon + 1):
        watched, closing = max((time >= t).sum(), 1), status[time == t]
        total += active * (closing == "event").sum() / watched
        active *= 1 - (closing != "open").sum() / watched
    return total


def study_real(folder: Path, name: str, lag: int) -> None:
    book, tape = json.loads((folder / f"{name}.json").read_text()), pl.read_parquet(folder / f"{name}.parquet")
    economy, plain = pl.read_csv(folder / f"{name}_economy.csv").sort("t"), book["spec"]
    spec = plain | {
        "joins": [{"dataset": "economy", "time": "t", "columns": ["unemployment"]}],
        "covariates": [*plain["covariates"], {"column": "unemployment", "process": "external", "lag": lag}],
    }
    horizon, observed, quantiles, rises = plain["horizon"], [], [], []
    for landmark in book["landmarks"]:
        known, now = tape.filter(pl.col("t") <= landmark), tape.filter(t=landmark, status="open")
        tables = {"economy": economy.filter(pl.col("t") <= landmark)}
        path = economy.filter(pl.col("t") > landmark)["unemployment"].to_numpy()[:horizon]
        without, model = riskcast.fit(known, plain), riskcast.fit(known, spec, tables=tables)
        asked = {"horizons": [horizon], "quantiles": LEVELS.tolist(), "at_risk_only": False}
        forecasts = [without.portfolio(now, **asked).events] + [
            model.portfolio(now, tables=tables, scenario=scenario, **asked).events
            for scenario in ({}, {"unemployment": path.tolist()}, {"unemployment": (path + 2).tolist()})
        ]
        observed.append(events_after(tape, now, landmark, horizon))
        quantiles.append([[each.values[0] for each in forecast.quantiles] for forecast in forecasts[:3]])
        rises.append(forecasts[3].expected[0] > forecasts[2].expected[0])
    seen, limits = np.array(observed)[:, None], np.array(quantiles, dtype=float)
    miss = np.log1p(seen[..., None]) - np.log1p(limits)
    scores = 2 * np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean(axis=(0, 2))
    held = ((limits[..., 0] <= seen.round()) & (seen.round() <= limits[..., -1])).mean(axis=0)
    widths = np.median((limits[..., -1] + 1) / (limits[..., 0] + 1), axis=0)
    last = model.coefficients().filter(cause="event", term="unemployment").mean()
    print(f"{name}: without the series, with it forecast, with its real path")
    print(f"  score {scores.round(3)}, held {held.round(2)}, width {widths.round(1)}")
    print(f"  last fit's effect {last['estimate'][0]:.3f} ± {last['std_error'][0]:.3f}")
    print(f"  two more points mean more events at {sum(rises)} of {len(rises)} landmarks", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--real", type=Path)
    parser.add_argument("--lag", type=int, default=0)
    parser.add_argument("--books", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=5000)
    asked = parser.parse_args()
    if asked.real is None:
        study_simulated(asked.books, asked.first_seed)
    else:
        for name in asked.names or sorted(path.stem for path in asked.real.glob("*.json")):
            study_real(asked.real, name, asked.lag)
