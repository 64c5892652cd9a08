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
from riskcast.forward.newton import NoOptimumError, maximise
from riskcast.forward.predictor import Block, ForwardPredictor
from riskcast.forward.risk_sets import Chunk, build_chunk, plan_chunks
from riskcast.panel.training import Panel
from riskcast.progress import Progress, silent
from riskcast.spec import LONGEST_HORIZON
from riskcast.threads import thread_map

MOST_PARAMETERS = 5000


def fit_forward(panel: Panel, progress: Progress = silent) -> ForwardPredictor:
    spec, basis = panel.spec, Basis.of(panel.moments)
    steps_seen = np.ceil(panel.duration).astype(np.int64)
    outcomes = [_reaching(steps_seen[panel.cause == cause])[: spec.horizon] for cause in range(len(spec.causes))]
    at_risk = _reaching(steps_seen)[::-1].cumsum()[::-1][: spec.horizon]
    plans = [plan_blocks(spec, counts, at_risk, has_terms=len(panel.values) > 0) for counts in outcomes]
    block_count = sum(map(len, plans))
    _check_size(block_count * (len(panel.values) + 1))
    precision = basis.prior_precision(panel.moments) * (spec.options.penalty != "none")
    finished = count(1)

    parts = plan_chunks(panel)
    with thread_map(len(parts)) as each:
        chunks: list[Chunk] = list(each(lambda part: build_chunk(panel, basis, *part), parts))
        reach = np.max(list(each(lambda chunk: np.abs(chunk.design).max(axis=1), chunks)), axis=0)

        def fit_cause(cause: int) -> list[FittedBlock]:
            fitted = []
            for block in _fit_blocks(panel, chunks, cause, plans[cause], precision, reach):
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
        blocks=tuple(_describe(panel, block, outcomes[block.cause]) for block in blocks),
        parameters=np.array([block.optimum.coefficients for block in blocks]),
        covariance=sandwich(blocks, products, precision, spec.options),
    )


def _fit_blocks(
    panel: Panel, chunks: list[Chunk], cause: int, plan: list[range], precision: Floats, reach: Floats
) -> Iterator[FittedBlock]:
    """Neighbouring steps are alike, so each starts from the last one's coefficients and Hessian."""
    exact_time, last = panel.spec.options.likelihood == "exact_time", None
    for steps in plan:
        likelihood = BlockLikelihood.of(chunks, cause, steps, precision, exact_time=exact_time)
        start, information = (last.coefficients, last.information) if last else (likelihood.flat_start(), None)
        try:
            last = maximise(likelihood, start, information, reach)
        except NoOptimumError as failure:
            raise explain_failure(panel, cause, steps, failure) from None
        yield FittedBlock(cause, steps, last, likelihood.padded)


def _reaching(steps_seen: Ints) -> Ints:
    """By step: how many of these subjects were still there when it began, counted from entry."""
    return np.bincount(steps_seen - 1, minlength=LONGEST_HORIZON)[::-1].cumsum()[::-1]


def _describe(panel: Panel, block: FittedBlock, outcomes: Ints) -> Block:
    steps, name = block.steps, panel.spec.causes[block.cause].name
    return Block(name, steps.start, steps[-1], int(outcomes[steps.start]), block.optimum.iterations, block.padded)


def _check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        detail = (
            f"The model has {parameters:,} coefficients; the limit is {MOST_PARAMETERS:,}. "
            "Use fewer terms, or let steps share coefficients through `options.shared_steps`."
        )
        raise InputError("too_large", detail)
