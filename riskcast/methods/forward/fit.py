"""Fit every cause's blocks of steps, then their joint covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.errors import InputError
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.blocks import plan_blocks
from riskcast.methods.forward.covariance import Optimum, sandwich, score_products, spell_products
from riskcast.methods.forward.diagnosis import explain_failure
from riskcast.methods.forward.estimate import Block, ForwardEstimate
from riskcast.methods.forward.likelihood import TILES_PER_TASK, BlockOutcomes, Exposure, Likelihoods
from riskcast.methods.forward.newton import NewtonSearch
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.period_effects import add_period_effects, count_outcomes
from riskcast.methods.forward.risk_sets import Steps, build_tile, plan_tiles
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.progress import Progress, silent, ticker
from riskcast.numerics.threads import thread_map
from riskcast.spec import LONGEST_HORIZON

MOST_PARAMETERS = 5000
# A large panel is first fitted roughly, with all its outcomes and about this many of its tiles.
_TILES_SAMPLED = 20


def plan_fit(panel: Panel) -> tuple[Steps, list[Block]]:
    """The blocks, and their descriptions as far as those are known without a fit."""
    spec = panel.spec
    outcomes = [_reaching(panel.landmarks[panel.cause == cause])[: spec.horizon] for cause in range(len(spec.causes))]
    at_risk = _reaching(panel.landmarks)[::-1].cumsum()[::-1][: spec.horizon]
    plans = [plan_blocks(spec, outcomes[at], at_risk, has_terms=used.any()) for at, used in enumerate(panel.used)]
    _check_size(sum(map(len, plans)) * (len(panel.values) + 1))
    return Steps.of(panel, plans), [
        Block(cause.name, steps.start, steps[-1], int(counts[steps.start]), iterations=0, padded=False)
        for cause, counts, plan in zip(spec.causes, outcomes, plans, strict=True)
        for steps in plan
    ]


def fit_forward(panel: Panel, progress: Progress = silent) -> tuple[ForwardEstimate, Floats | None]:
    """And, with calendar effects, the counts that the cycle is forecast from."""
    spec, basis, (steps, blocks) = panel.spec, Basis.of(panel.moments), plan_fit(panel)
    precision = basis.prior_precision(panel.moments) * (spec.options.penalty != "none")
    by_cause = [basis.span(used) for used in panel.used]
    spans, plan = [by_cause[cause] for cause in steps.cause], plan_tiles(panel, len(steps))

    with thread_map(-(-len(plan) // TILES_PER_TASK)) as each:
        tiles = list(each(lambda subjects: build_tile(panel, basis, subjects), plan))
        outcomes = list(each(lambda block: BlockOutcomes.of(panel, basis, steps, block), range(len(steps))))
        likelihoods = Likelihoods(
            Exposure(tiles, steps, each),
            outcomes,
            np.array([precision] * len(steps)),
            spec.options.likelihood == "exact_time",
        )
        search, likelihoods = _maximise(likelihoods, spans, panel.calendar, ticker(progress, 0, 0.7, "fitting"))
        if search.failures:
            first = min(search.failures)
            raise explain_failure(panel, blocks[first], search.failures[first])

        optimum = Optimum.of(search, likelihoods, spans)
        # Each task's result is as large as the covariance, so a wide model gets longer tasks.
        size = TILES_PER_TASK * max(1, optimum.coefficients.size // 300)
        tasks = [tiles[start : start + size] for start in range(0, len(tiles), size)]
        products, spells = np.zeros((optimum.coefficients.size,) * 2), []
        for done, (part, left) in enumerate(each(lambda task: score_products(task, optimum, spec.options), tasks), 1):
            products += part
            spells.append(left)
            progress(0.7 + 0.3 * done / len(tasks), "covariance")
        covariance = sandwich(optimum, products + spell_products(tiles, np.concatenate(spells)), spec.options)
        counts = None
        if panel.calendar:
            counts = count_outcomes(panel, basis, optimum, likelihoods.exposure, panel.calendar.periods)
    found = zip(blocks, search.iterations.tolist(), optimum.padded.tolist(), strict=True)
    estimate = ForwardEstimate(
        spec=spec,
        basis=basis,
        blocks=tuple(replace(block, iterations=count, padded=half) for block, count, half in found),
        parameters=optimum.coefficients,
        covariance=covariance,
    )
    return estimate, counts


def _maximise(
    whole: Likelihoods, spans: list[Floats], calendar: Calendar | None, tick: Callable[[], None]
) -> tuple[NewtonSearch, Likelihoods]:
    """And the likelihoods with their padding and their priors."""
    exposure, every = whole.exposure, np.arange(len(spans))
    stride, zeros = len(exposure.tiles) // _TILES_SAMPLED, np.zeros((len(spans), len(spans[0])))
    sample = exposure.sample(stride) if stride > 2 else exposure
    exposed = sample.gradient(zeros)
    if sample is not exposure and not (exposed[:, 0].all() and all(own.weights.size for own in whole.outcomes)):
        sample, exposed = exposure, exposure.gradient(zeros)
    whole = replace(whole, outcomes=[own.padding(sums) for own, sums in zip(whole.outcomes, exposed, strict=True)])
    reach = np.max([tile.reach for tile in exposure.tiles], axis=0)

    # A sample can miss a rare level's survivors and lead far astray; a failure stands only from a flat start.
    for first in [exposure] if sample is exposure else [sample, exposure]:
        search = NewtonSearch(whole.flat_start(exposed), spans, reach, tick)
        search.measure(rough := replace(whole, exposure=first), every)
        final = whole
        if first is not exposure or calendar:
            search.maximise(rough, roughly=True)
            if calendar:
                search, final = add_period_effects(search, whole, calendar)
            else:
                search.measure(rough, every)
        search.maximise(final)
        search.measure(final, every)
        if not search.failures:
            break
    return search, final


def _reaching(steps_seen: Ints) -> Ints:
    """By step: how many of these subjects were still there when it began, counted from entry."""
    return np.bincount(steps_seen - 1, minlength=LONGEST_HORIZON)[::-1].cumsum()[::-1]


def _check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        detail = (
            f"The model has {parameters:,} coefficients; the limit is {MOST_PARAMETERS:,}. "
            "Use fewer terms, or let steps share coefficients through `options.shared_steps`."
        )
        raise InputError("too_large", detail)
