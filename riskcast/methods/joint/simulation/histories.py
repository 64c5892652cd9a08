"""Simulates a design's subjects, as a table of histories that can be fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field, StrictInt

from riskcast.errors import InputError
from riskcast.methods.joint.simulation.design import (
    ACTIVE_STATUS,
    Constant,
    Count,
    Design,
    External,
    Internal,
    LinearMixed,
    Markov,
)
from riskcast.methods.joint.simulation.events import LogHazards, linear_paths, markov_paths, revert, simulate_outcomes
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import cores, thread_map
from riskcast.spec.requests import Seeded
from riskcast.spec.schema import WHOLE, validated

MOST_VALUES = 2 * 10**9
_VALUES_AT_ONCE = 2**20


class _SimulationRequest(Seeded):
    subjects: Annotated[StrictInt, Field(ge=1, le=10**8), WHOLE]
    threads: Annotated[StrictInt, Field(ge=1), WHOLE] | None


@dataclass(frozen=True)
class _SimulatedPath:
    """One covariate for a block of subjects. Time is in steps."""

    at: Callable[[Ints, Floats], Floats]
    """The value seen for these subjects at these times."""
    level: Floats | float = 0.0
    slope: Floats | float = 0.0
    stepwise: Floats | None = None
    """Steps by subjects."""


def simulate(
    design: Design | Mapping[str, object], subjects: int, *, seed: int = 0, threads: int | None = None
) -> pl.DataFrame:
    """Draw subjects' histories from a joint model whose parameters are known.

    Parameters
    ----------
    design : Design or mapping
        The true model, and how its subjects are observed. A mapping takes the fields of `Design`.
    subjects : int
        How many subjects to draw. With late entry the result can hold fewer, because a subject whose outcome comes
        before its entry is never observed.
    seed : int, default 0
        The same design, number of subjects and seed give the same data.
    threads : int, optional
        How many threads to use; by default, one for each core. It does not affect the data.

    Returns
    -------
    polars.DataFrame
        The columns are `id` (from 1), `time` (periods since the origin), `status` ("active" or the name of a cause)
        and one for each covariate, which is null where it is not observed. A subject has a row at its entry, at each
        visit and at its end. If the design has an external covariate, it has a row in every period.

    Raises
    ------
    InputError
        If the design or another argument is not valid, or the simulation would be too large.

    See Also
    --------
    Design.spec : The spec that fits the same model to these data.

    Examples
    --------
    >>> design = {
    ...     "periods": 12,
    ...     "event": {"name": "default", "rate": 0.05, "effects": {"leverage": 0.5}},
    ...     "covariates": [{"name": "leverage", "process": "constant"}],
    ... }
    >>> loans = riskcast.simulate(design, 100, seed=1)
    >>> loans.columns
    ['id', 'time', 'status', 'leverage']
    >>> loans["id"].n_unique()
    100
    """
    checked = validated(Design, design, "invalid_design")
    asked = validated(_SimulationRequest, {"subjects": subjects, "seed": seed, "threads": threads}, "invalid_request")
    each_subject = (checked.periods * checked.steps_per_period + 1) * (len(checked.covariates) + len(checked.causes))
    if asked.subjects * each_subject > MOST_VALUES:
        detail = f"Subjects × steps × (covariates + causes) is over {MOST_VALUES:,}. Simulate fewer of them."
        raise InputError("too_large", detail)
    size = max(1, _VALUES_AT_ONCE // each_subject)

    def block(first: int) -> pl.DataFrame:
        ids = np.arange(first, min(first + size, asked.subjects)) + 1
        return _block(checked, ids, np.random.default_rng([asked.seed, first]))

    with thread_map(asked.threads or cores()) as mapper:
        blocks: list[pl.DataFrame] = list(mapper(block, range(0, asked.subjects, size)))
    return pl.concat(blocks)


def _block(design: Design, ids: Ints, random: np.random.Generator) -> pl.DataFrame:
    """The rows of one block of subjects. Each block has a random generator of its own."""
    size = len(ids)
    per_period = design.steps_per_period
    start = random.random(size)
    paths = {each.name: _draw(each, design, start, random) for each in design.covariates if not isinstance(each, Count)}
    log_hazards = _log_hazards(design, paths, size)
    thresholds = random.exponential(size=(size, len(design.causes)))
    waits = random.exponential(size=(size, len(log_hazards.by_count)))
    end, cause, counts = simulate_outcomes(log_hazards, thresholds, waits, design.exact_times)
    end = end / per_period if design.exact_times else np.ceil(end / per_period)

    entry = random.integers(0, design.latest_entry + 1, size)
    stay = random.geometric(design.dropout_chance, size) if design.dropout_chance else design.periods
    censoring_time = np.minimum(entry + np.minimum(stay, design.periods), design.periods)
    cause = np.where(end <= censoring_time, cause, -1)
    end = np.minimum(end, censoring_time)

    # A column for the start of each period, and a last one for the end.
    time = np.column_stack([np.tile(np.arange(design.periods), (size, 1)), end])
    is_end = np.arange(design.periods + 1) == design.periods
    visit = (random.random(time.shape) < design.visit_chance) | (time == entry[:, None]) | is_end
    under_observation = (time >= entry[:, None]) & ((time < end[:, None]) | is_end) & (end > entry)[:, None]
    visits_matter = any(isinstance(each, Internal) and each.observed == "visits" for each in design.covariates)
    if any(isinstance(each, External) for each in design.covariates):
        reported = under_observation
    elif visits_matter:
        reported = under_observation & visit
    else:
        reported = under_observation & ((time == entry[:, None]) | is_end)
    subject, slot = np.nonzero(reported)

    times = time[subject, slot]
    final_cause = np.where(is_end[slot], cause[subject], -1)
    statuses = pl.Series([ACTIVE_STATUS, *(each.name for each in design.causes)]).gather(final_cause + 1)
    columns = {"id": pl.Series(ids[subject]), "time": pl.Series(times if design.exact_times else times.astype(int))}
    columns["status"] = statuses
    steps = times * per_period
    seen = {"visits": visit[subject, slot], "at_end": (final_cause >= 0) if design.censored_unseen else is_end[slot]}
    for each in design.covariates:
        values = counts[subject, steps.astype(int)] if isinstance(each, Count) else paths[each.name].at(subject, steps)
        blank = ~seen[each.observed] if isinstance(each, Internal) else np.zeros(len(values), dtype=bool)
        columns[each.name] = pl.Series(values).set(pl.Series(blank), None)
    return pl.DataFrame(columns)


def _draw(
    covariate: Constant | External | LinearMixed | Markov, design: Design, start: Floats, random: np.random.Generator
) -> _SimulatedPath:
    size = len(start)
    per_period = design.steps_per_period
    steps = design.periods * per_period
    match covariate:
        case Constant(mean=mean, sd=sd, chance=chance):
            value = random.normal(mean, sd, size) if chance is None else (random.random(size) < chance).astype(float)
            return _SimulatedPath(lambda subject, _: value[subject], level=value)
        case External(values=values):
            origin = (start * (len(values) - design.periods)).astype(int)
            series = np.array(values, dtype=float)[origin + (np.arange(steps + 1) // per_period)[:, None]]
            return _SimulatedPath(lambda subject, time: series[time.astype(int), subject], stepwise=series)
        case LinearMixed(correlation=correlation, noise_sd=noise):
            means = np.array([covariate.intercept_mean, covariate.slope_mean / per_period])
            sds = np.array([covariate.intercept_sd, covariate.slope_sd / per_period])
            level, slope = linear_paths(means, sds, correlation, random.normal(size=(2, size)))
            return _SimulatedPath(
                lambda subject, time: random.normal(level[subject] + slope[subject] * time, noise), level, slope
            )
        case Markov(mean=mean, sd=sd):
            reversion = covariate.reversion / per_period
            normals = random.normal(size=(steps + 2, size))
            path = markov_paths(reversion, normals)

            def at(subject: Ints, time: Floats) -> Floats:
                step = time.astype(int)
                return mean + sd * revert(path[step, subject], reversion * (time - step), normals[step + 1, subject])

            return _SimulatedPath(at, stepwise=mean + sd * path)


def _log_hazards(design: Design, paths: dict[str, _SimulatedPath], size: int) -> LogHazards:
    hazards = design.causes + design.counts
    steps = design.periods * design.steps_per_period
    period = np.arange(steps) // design.steps_per_period
    rates = np.column_stack([np.atleast_1d(each.rate).take(period, mode="clip") for each in hazards])
    with np.errstate(divide="ignore"):
        stepwise = np.log(rates / design.steps_per_period)[None]
    level = np.zeros((size, len(hazards)))
    slope = np.zeros((size, len(hazards)))
    of_count = np.zeros(len(hazards))
    for covariate in design.covariates:
        effects = np.array([each.effects.get(covariate.name, 0.0) for each in hazards])
        if (path := paths.get(covariate.name)) is None:
            of_count = effects
            continue
        level += np.multiply.outer(path.level, effects)
        slope += np.multiply.outer(path.slope, effects)
        if path.stepwise is not None:
            stepwise = stepwise + np.multiply.outer(path.stepwise[:steps].T, effects)
    by_count = np.outer(np.arange(steps + 1.0), of_count)
    return LogHazards(stepwise, level, slope, by_count, np.zeros(size, dtype=np.int64))
