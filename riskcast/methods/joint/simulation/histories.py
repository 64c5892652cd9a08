"""A design's subjects as the table that a user would have of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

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
    Hidden,
    LinearMixed,
    Markov,
)
from riskcast.methods.joint.simulation.events import World, lines, live, revert, walks
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import cores, thread_map
from riskcast.spec.requests import Seeded
from riskcast.spec.schema import WHOLE, validated

MOST_VALUES = 2 * 10**9
_VALUES_AT_ONCE = 2**20


class _Request(Seeded):
    subjects: Annotated[StrictInt, Field(ge=1, le=10**8), WHOLE]
    threads: Annotated[StrictInt, Field(ge=1), WHOLE] | None


@dataclass(frozen=True)
class _Path:
    """One covariate for a block of subjects. Time is in steps."""

    at: Callable[[Ints, Floats], Floats]
    """The value seen for these subjects at these times."""
    level: Floats | float = 0.0
    slope: Floats | float = 0.0
    stepwise: Floats | None = None
    """Steps by subjects."""


def simulate(
    design: Design | Mapping[str, Any], subjects: int, *, seed: int = 0, threads: int | None = None
) -> pl.DataFrame:
    """Rows of `id`, `time`, `status` and the covariates, at each subject's entry, visits and end.

    The same design, size and seed give the same data, however many `threads` run. `Design.spec()` fits them.
    """
    plan = validated(Design, design, "invalid_design")
    asked = validated(_Request, {"subjects": subjects, "seed": seed, "threads": threads}, "invalid_request")
    each_subject = (plan.periods * plan.steps_per_period + 1) * (len(plan.covariates) + len(plan.causes))
    if asked.subjects * each_subject > MOST_VALUES:
        detail = f"Subjects × steps × (covariates + causes) is over {MOST_VALUES:,}. Simulate fewer of them."
        raise InputError("too_large", detail)
    size = max(1, _VALUES_AT_ONCE // each_subject)

    def block(first: int) -> pl.DataFrame:
        ids = np.arange(first, min(first + size, asked.subjects)) + 1
        return _block(plan, ids, np.random.default_rng([asked.seed, first]))

    with thread_map(asked.threads or cores()) as each:
        blocks: list[pl.DataFrame] = list(each(block, range(0, asked.subjects, size)))
    return pl.concat(blocks)


def _block(design: Design, ids: Ints, random: np.random.Generator) -> pl.DataFrame:
    size, per_period = len(ids), design.steps_per_period
    start = random.random(size)
    paths = {each.name: _draw(each, design, start, random) for each in design.covariates if not isinstance(each, Count)}
    world = _world(design, paths, size)
    thresholds, waits = (random.exponential(size=(size, each)) for each in (len(design.causes), len(world.by_count)))
    end, cause, counts = live(world, thresholds, waits, design.exact_times)
    end = end / per_period if design.exact_times else np.ceil(end / per_period)

    entry = random.integers(0, design.latest_entry + 1, size)
    stay = random.geometric(design.dropout_chance, size) if design.dropout_chance else design.periods
    last_watched = np.minimum(entry + np.minimum(stay, design.periods), design.periods)
    cause, end = np.where(end <= last_watched, cause, -1), np.minimum(end, last_watched)

    # A column for the start of each period, and a last one for the end.
    time = np.column_stack([np.tile(np.arange(design.periods), (size, 1)), end])
    is_end = np.arange(design.periods + 1) == design.periods
    visit = (random.random(time.shape) < design.visit_chance) | (time == entry[:, None]) | is_end
    watched = (time >= entry[:, None]) & ((time < end[:, None]) | is_end) & (end > entry)[:, None]
    visits_matter = any(isinstance(each, Hidden) and each.observed == "visits" for each in design.covariates)
    reported = (visit & visits_matter) | (time == entry[:, None]) | is_end
    subject, slot = np.nonzero(watched & (reported | any(isinstance(each, External) for each in design.covariates)))

    times, closing = time[subject, slot], np.where(is_end[slot], cause[subject], -1)
    statuses = pl.Series([ACTIVE_STATUS, *(each.name for each in design.causes)]).gather(closing + 1)
    columns = {"id": pl.Series(ids[subject]), "time": pl.Series(times if design.exact_times else times.astype(int))}
    columns["status"], steps = statuses, times * per_period
    seen = {"visits": visit[subject, slot], "at_end": (closing >= 0) if design.censored_unseen else is_end[slot]}
    for each in design.covariates:
        values = counts[subject, steps.astype(int)] if isinstance(each, Count) else paths[each.name].at(subject, steps)
        blank = ~seen[each.observed] if isinstance(each, Hidden) else np.zeros(len(values), dtype=bool)
        columns[each.name] = pl.Series(values).set(pl.Series(blank), None)
    return pl.DataFrame(columns)


def _draw(
    covariate: Constant | External | LinearMixed | Markov, design: Design, start: Floats, random: np.random.Generator
) -> _Path:
    size, per_period = len(start), design.steps_per_period
    steps = design.periods * per_period
    match covariate:
        case Constant(mean=mean, sd=sd, chance=chance):
            value = random.normal(mean, sd, size) if chance is None else (random.random(size) < chance).astype(float)
            return _Path(lambda subject, _: value[subject], level=value)
        case External(values=values):
            origin = (start * (len(values) - design.periods)).astype(int)
            series = np.array(values, dtype=float)[origin + (np.arange(steps + 1) // per_period)[:, None]]
            return _Path(lambda subject, time: series[time.astype(int), subject], stepwise=series)
        case LinearMixed(correlation=correlation, noise_sd=noise):
            means = np.array([covariate.intercept_mean, covariate.slope_mean / per_period])
            sds = np.array([covariate.intercept_sd, covariate.slope_sd / per_period])
            level, slope = lines(means, sds, correlation, random.normal(size=(2, size)))
            return _Path(
                lambda subject, time: random.normal(level[subject] + slope[subject] * time, noise), level, slope
            )
        case Markov(mean=mean, sd=sd):
            reversion, normals = covariate.reversion / per_period, random.normal(size=(steps + 2, size))
            walk = walks(reversion, normals)

            def at(subject: Ints, time: Floats) -> Floats:
                step = time.astype(int)
                return mean + sd * revert(walk[step, subject], reversion * (time - step), normals[step + 1, subject])

            return _Path(at, stepwise=mean + sd * walk)


def _world(design: Design, paths: dict[str, _Path], size: int) -> World:
    hazards, steps = design.causes + design.counts, design.periods * design.steps_per_period
    period = np.arange(steps) // design.steps_per_period
    rates = np.column_stack([np.atleast_1d(each.rate).take(period, mode="clip") for each in hazards])
    with np.errstate(divide="ignore"):
        stepwise = np.log(rates / design.steps_per_period)[None]
    level, slope, of_count = np.zeros((size, len(hazards))), np.zeros((size, len(hazards))), np.zeros(len(hazards))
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
    return World(stepwise, level, slope, by_count, np.zeros(size, dtype=np.int64))
