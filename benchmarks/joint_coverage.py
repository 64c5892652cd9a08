"""How often a joint model's 95% intervals for F hold the event's frequency among a million simulated subjects.

python -m benchmarks.joint_coverage [--runs 300]
"""

import argparse
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks import joint_example
from benchmarks.studies import print_table, repeat, require
from riskcast.numerics.arrays import Flags, Floats

MIXED = riskcast.Design.model_validate(
    {
        "periods": 12,
        "visit_chance": 0.3,
        "dropout_chance": 0.02,
        "event": {"name": "event", "rate": 0.04, "effects": {"x": 0.5, "marker": 0.6, "walk": 0.5, "count": 0.3}},
        "exits": [{"name": "exit", "rate": 0.03, "effects": {"x": -0.3, "count": -0.2}}],
        "covariates": [
            {"name": "x", "process": "constant"},
            {"name": "marker", "process": "linear_mixed", "slope_sd": 0.1, "correlation": 0.4, "noise_sd": 0.5},
            {"name": "walk", "process": "markov", "reversion": 0.2},
            {
                "name": "count",
                "process": "count",
                "observed": "at_end",
                "rate": 0.2,
                "effects": {"x": 0.3, "walk": 0.3},
            },
        ],
    }
)


@dataclass(frozen=True)
class Case:
    """A subject of whom only this is known."""

    name: str
    at_origin: dict[str, float]
    """Constants, and the intercepts of paths that have no noise."""
    landmark: int = 0
    count: int | None = None

    def subject(self) -> dict[str, Any]:
        later = [{"time": self.landmark, "count": self.count}] if self.landmark else []
        return {"id": self.name, "history": [{"time": 0, **self.at_origin}, *later]}

    def frequency(self, design: riskcast.Design, horizons: tuple[int, ...], subjects: int) -> Floats:
        """Of the event, among simulated subjects like this one."""
        fields = design.model_dump() | {"dropout_chance": 0, "periods": self.landmark + max(horizons)}
        fields["visit_chance"] = float(self.count is not None)
        for covariate in fields["covariates"]:
            if covariate["process"] == "count":
                covariate["observed"] = "visits"
            elif (value := self.at_origin.get(covariate["name"])) is not None:
                part = "" if covariate["process"] == "constant" else "intercept_"
                covariate |= {f"{part}mean": value, f"{part}sd": 0}
        time, ends = pl.col("time"), []
        fits = True if self.count is None else ((time == self.landmark) & (pl.col("count") == self.count)).any()
        for seed in range(10):
            rows = riskcast.simulate(fields, subjects // 10, seed=seed)
            ends.append(
                rows.group_by("id").agg(time.max(), pl.last("status"), fits=fits).filter("fits", time > self.landmark)
            )
        end = pl.concat(ends)
        happened = end["status"] == design.event.name
        return np.array([(happened & (end["time"] <= self.landmark + each)).mean() for each in horizons])


@dataclass(frozen=True)
class Study:
    name: str
    design: riskcast.Design
    size: int
    horizons: tuple[int, ...]
    cases: tuple[Case, ...]

    def truth(self, subjects: int) -> Floats:
        return np.array([case.frequency(self.design, self.horizons, subjects) for case in self.cases])

    def fit(self, run: int) -> riskcast.Model:
        return riskcast.fit(riskcast.simulate(self.design, self.size, seed=1000 + run), self.design.spec(), seed=run)

    def covers(self, truth: Floats, run: int) -> Flags:
        return self.covered_by(self.fit(run), truth)

    def covered_by(self, model: riskcast.Model, truth: Floats) -> Flags:
        found = model.score([case.subject() for case in self.cases], horizons=self.horizons).event_probability
        return (found.lower <= truth) & (truth <= found.upper)


STUDIES = (
    Study(
        "mixed",
        MIXED,
        400,
        (1, 3, 6),
        (
            Case("new, low risk", {"x": -1}),
            Case("new, high risk", {"x": 1}),
            Case("at 5, count unseen", {"x": 0}, 5),
            Case("at 5, count of 2", {"x": 0}, 5, 2),
        ),
    ),
    Study(
        "example 4.1",
        joint_example.DESIGN,
        200,
        (5, 15, 25),
        (
            Case("new, paths seen", dict(zip(joint_example.PATHS, [0.5, -0.5, 0, 0.5, 0, -0.5], strict=True))),
            Case("at 15, count of 1", {}, 15, 1),
        ),
    ),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    rows = []
    targets = {}
    for study in STUDIES:
        truth = study.truth(1_000_000)
        coverage = np.mean(repeat(partial(study.covers, truth), runs), axis=0)
        for case, own_truth, own in zip(study.cases, truth, coverage, strict=True):
            shown = (", ".join(f"{each:.3f}" for each in values) for values in (own_truth, own))
            rows.append([study.name, study.size, case.name, ", ".join(map(str, study.horizons)), *shown])
        rows.append([study.name, study.size, "all", "", "", float(coverage.mean())])
        targets[f"coverage of 0.92 to 0.97 for {study.name}"] = 0.92 <= coverage.mean() <= 0.97
    print_table(["design", "n", "subject", "τ", "true F", "coverage"], rows)
    require(targets)


if __name__ == "__main__":
    main()
