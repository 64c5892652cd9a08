"""The joint fit: beside jmstate on the Mayo Clinic's patients, and as the subjects and the threads grow."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import torch
from jmstate import MultiStateJointModel
from jmstate.functions.base_hazards import Exponential
from jmstate.types import ModelData, ModelDesign, ModelParameters, PrecisionParameters
from sklearn.exceptions import ConvergenceWarning

import riskcast
from benchmarks import joint_book
from benchmarks.speed.harness import Ratio, Row, agree, compared, interleave, seconds, timed
from riskcast import examples
from riskcast.numerics.arrays import Floats
from riskcast.numerics.threads import cores, limit_threads
from riskcast.warming import warm

YEAR = 365.25
# jmstate has no step function for a baseline, so both take a constant one. With no prior, the model is then the same.
PBC_SPEC = examples.pbc_spec() | {
    "method": "joint",
    "event": {"name": "death or transplant", "codes": [1, 2]},
    "exits": [],
    "period": YEAR,
    "covariates": [
        {"column": "sex", "kind": "category", "reference": "f"},
        {"column": "bili", "transform": "log", "process": "linear_mixed"},
    ],
    "options": {"baseline": 1, "penalty": "none"},
}
# As in jmstate's own example.
LEARNING_RATE = 0.1
# jmstate's own test stops it after about 170 steps, with the path's means up to a standard error out. That run is the
# one timed, which favours it. The answers are first compared on a run of this many steps.
LONG_RUN, BURN_IN = 1200, 200


def measure(scale: float) -> Iterator[Row]:
    warm("fitting")
    yield _beside_jmstate()
    yield from _growth(scale)


def _beside_jmstate() -> Row:
    torch.set_num_threads(cores())
    torch.manual_seed(0)
    visits = examples.pbc()
    model, patients = riskcast.fit(visits, PBC_SPEC), _patients(visits)
    tables = model.coefficients(), model.processes()
    estimates, errors = pl.concat(each["estimate", "std_error"] for each in tables).to_numpy().T
    started, settled = time.perf_counter(), _jmstate(patients, max_iter=LONG_RUN, tol=0.0)
    costs = {
        f"jmstate on `pbcseq`, {LONG_RUN:,} steps: within half a standard error": seconds(time.perf_counter() - started)
    }
    # Its errors are from the scores' outer products, and ours from the observed information. These are the effects'.
    agree("jmstate's errors", errors[:2], settled.stderr[[-1, -2]], 0.25 * errors[:2])
    agree("jmstate's estimates", estimates, _estimates(settled, LONG_RUN - BURN_IN), 0.5 * errors)

    runs = []
    sides = timed(lambda: riskcast.fit(visits, PBC_SPEC), 5), timed(lambda: runs.append(_jmstate(patients)))
    ours, theirs = interleave(*sides, rounds=5)
    for run in runs:
        agree("the effects of a timed run of jmstate", estimates[:2], _estimates(run, 50)[:2], 0.5 * errors[:2])
    beside = "jmstate: the same model, until its own test of convergence passes"
    return compared("joint fit with errors on `pbcseq`", beside, ours, theirs, Ratio.SPEED, costs)


def _patients(visits: pl.DataFrame) -> ModelData:
    """Padded to the most visits. This is not timed, though our own reading of the frame is."""
    wide = visits.group_by("id", maintain_order=True).agg(
        pl.col("day") / YEAR,
        pl.col("bili").log(),
        pl.first("futime") / YEAR,
        pl.first("sex") == "m",
        pl.first("status") > 0,
    )
    most = wide["day"].list.len().max()
    times, values = (
        torch.tensor([[*own, *[np.nan] * (most - len(own))] for own in wide[name].to_list()])
        for name in ("day", "bili")
    )
    male, end = (torch.tensor(wide[name].cast(float).to_list())[:, None] for name in ("sex", "futime"))
    fates = [[(0.0, 0), (stop.item(), 1)][: 1 + closed] for stop, closed in zip(end, wide["status"], strict=True)]
    return ModelData(male, times, values[..., None], fates, end)


def _jmstate(patients: ModelData, **settings: float) -> Any:
    """At its default settings and precision. Like ours, it starts from the crude rate and effects of 0."""

    def line(age: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
        return (own[..., :1] + own[..., 1:] * age).unsqueeze(-1)

    crude = sum(len(fate) - 1 for fate in patients.trajectories) / patients.c.sum().item()
    parameters = ModelParameters(
        torch.zeros(2),
        PrecisionParameters.from_covariance(torch.eye(2), "full"),
        PrecisionParameters.from_covariance(torch.eye(1), "spherical"),
        {(0, 1): Exponential(crude)},
        {(0, 1): torch.zeros(1)},
        {(0, 1): torch.zeros(1)},
    )
    design = ModelDesign(lambda fixed, _, own: fixed + own, line, {(0, 1): line})
    optimiser = torch.optim.Adam(parameters.parameters(), LEARNING_RATE)
    model = MultiStateJointModel(design, parameters, optimiser, verbose=False, **settings)
    with warnings.catch_warnings(action="ignore" if settings else "error", category=ConvergenceWarning):
        # The errors need no importance samples, which serve only its AIC.
        return model.fit(patients).compute_summary(n_importance_samples=1)


def _estimates(peer: Any, steps: int) -> Floats:
    """In the order of our tables. Its stochastic steps never come to rest, so its last ones are averaged."""
    found, last = peer.params, torch.stack(peer.params_history_[-steps:])
    torch.nn.utils.vector_to_parameters(last.mean(dim=0), found.parameters())
    between, sds = found.random_prec.covariance, found.random_prec.covariance.diag().sqrt()
    parts = (*found.x_coefs.values(), *found.link_coefs.values(), found.fixed_effects, sds, between[0, 1:] / sds.prod())
    return torch.cat([*parts, found.noise_prec.covariance[0].sqrt()]).detach().numpy()


def _growth(scale: float) -> Iterator[Row]:
    sizes, spec = (round(3000 * scale), round(30_000 * scale)), joint_book.SPEC
    small, large = (riskcast.simulate(joint_book.DESIGN, size) for size in sizes)
    found = {}

    def fit(rows: pl.DataFrame, threads: int) -> None:
        limit_threads(threads)
        found[rows.height, threads] = riskcast.fit(rows, spec).coefficients()["estimate"].to_numpy()

    sides = timed(lambda: fit(small, 1), 3), timed(lambda: fit(large, 1)), timed(lambda: fit(large, 2))
    few, many, shared = interleave(*sides, rounds=5)
    agree("the fits on one thread and two", found[large.height, 1], found[large.height, 2], 1e-12)
    rates = joint_book.DESIGN.causes + joint_book.DESIGN.counts
    truth = [rate.effects.get(each.name, 0) for rate in rates for each in joint_book.DESIGN.covariates]
    for rows, size in zip((small, large), sizes, strict=True):
        agree(f"the effects on {size:,} subjects and the true ones", found[rows.height, 1], truth, 20 / size**0.5)
    work = f"joint fit, {sizes[1]:,} subjects: 17 constants, 2 series, an end-only count and adaptive LASSO"
    yield compared(work, f"{sizes[0]:,} subjects, both on one thread", many, few, Ratio.COST)
    yield compared("the same on two threads", "one thread", shared, many, Ratio.SPEED)
