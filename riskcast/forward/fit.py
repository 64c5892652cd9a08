"""Fit every cause's blocks of steps, then their joint covariance."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from riskcast.arrays import Floats, Ints
from riskcast.errors import InputError
from riskcast.forward.basis import Basis
from riskcast.forward.blocks import plan_blocks
from riskcast.forward.covariance import FittedBlock, sandwich, score_products
from riskcast.forward.diagnosis import explain_failure
from riskcast.forward.likelihood import BlockLikelihood
from riskcast.forward.newton import NoOptimumError, Restricted, maximise
from riskcast.forward.predictor import Block, ForwardPredictor
from riskcast.forward.risk_sets import Chunk, build_chunk, plan_chunks, weight_units
from riskcast.panel.training import Panel
from riskcast.progress import Progress, silent
from riskcast.spec import LONGEST_HORIZON
from riskcast.threads import thread_map

MOST_PARAMETERS = 5000


def plan_fit(panel: Panel) -> tuple[list[list[range]], list[Ints]]:
    """By cause: its blocks of steps, and the outcomes that inform each step."""
    spec = panel.spec
    steps_seen = np.ceil(panel.duration).astype(np.int64)
    outcomes = [_reaching(steps_seen[panel.cause == cause])[: spec.horizon] for cause in range(len(spec.causes))]
    at_risk = _reaching(steps_seen)[::-1].cumsum()[::-1][: spec.horizon]
    plans = [plan_blocks(spec, outcomes[at], at_risk, has_terms=used.any()) for at, used in enumerate(panel.used)]
    _check_size(sum(map(len, plans)) * (len(panel.values) + 1))
    return plans, outcomes


def planned_blocks(panel: Panel) -> list[Block]:
    """As far as they are known without a fit."""
    plans, outcomes = plan_fit(panel)
    return [_describe(panel, cause, steps, outcomes) for cause, plan in enumerate(plans) for steps in plan]


def fit_forward(panel: Panel, progress: Progress = silent) -> ForwardPredictor:
    spec, basis, (plans, outcomes) = panel.spec, Basis.of(panel.moments), plan_fit(panel)
    block_count = sum(map(len, plans))
    precision = basis.prior_precision(panel.moments) * (spec.options.penalty != "none")
    finished = count(1)

    parts, units = plan_chunks(panel), weight_units(panel)
    with thread_map(len(parts)) as each:
        chunks: list[Chunk] = list(each(lambda part: build_chunk(panel, basis, units, *part), parts))
        reach = np.max(list(each(lambda chunk: np.abs(chunk.design).max(axis=1), chunks)), axis=0)

        def fit_cause(cause: int) -> list[FittedBlock]:
            fitted, span = [], basis.span(panel.used[cause])
            for block in _fit_blocks(panel, chunks, cause, plans[cause], span, precision, reach):
                fitted.append(block)
                progress(0.8 * next(finished) / block_count, "fitting")
            return fitted

        blocks = [block for fitted in each(fit_cause, range(len(plans))) for block in fitted]
        products = np.zeros((block_count * len(precision),) * 2)
        for done, part in enumerate(each(lambda chunk: score_products(chunk, blocks, spec.options), chunks), 1):
            products += part
            progress(0.8 + 0.2 * done / len(chunks), "covariance")
    return ForwardPredictor(
        spec=spec,
        basis=basis,
        blocks=tuple(_describe(panel, each.cause, each.steps, outcomes, each) for each in blocks),
        parameters=np.array([block.coefficients for block in blocks]),
        covariance=sandwich(blocks, products, precision, spec.options),
    )


def _fit_blocks(
    panel: Panel, chunks: list[Chunk], cause: int, plan: list[range], span: Floats, precision: Floats, reach: Floats
) -> Iterator[FittedBlock]:
    """Neighbouring steps are alike, so each starts from the last one's coefficients and Hessian."""
    exact_time, last = panel.spec.options.likelihood == "exact_time", None
    for steps in plan:
        likelihood = BlockLikelihood.of(chunks, cause, steps, precision, exact_time=exact_time)
        start, information = (last.coefficients, last.information) if last else (likelihood.flat_start() @ span, None)
        try:
            last = maximise(Restricted(likelihood, span), start, information, reach @ np.abs(span))
        except NoOptimumError as failure:
            raise explain_failure(panel, cause, steps, span @ failure.direction, flat=failure.flat) from None
        yield FittedBlock(cause, steps, span, last, likelihood.padded)


def _reaching(steps_seen: Ints) -> Ints:
    """By step: how many of these subjects were still there when it began, counted from entry."""
    return np.bincount(steps_seen - 1, minlength=LONGEST_HORIZON)[::-1].cumsum()[::-1]


def _describe(panel: Panel, cause: int, steps: range, outcomes: list[Ints], fitted: FittedBlock | None = None) -> Block:
    found = (fitted.optimum.iterations, fitted.padded) if fitted else (0, False)
    return Block(panel.spec.causes[cause].name, steps.start, steps[-1], int(outcomes[cause][steps.start]), *found)


def _check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        detail = (
            f"The model has {parameters:,} coefficients; the limit is {MOST_PARAMETERS:,}. "
            "Use fewer terms, or let steps share coefficients through `options.shared_steps`."
        )
        raise InputError("too_large", detail)
