"""Why a fit failed, or where it is thin, in the user's terms."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from riskcast.errors import FitError, Notice, counted, list_some, quote
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.blocks import planned_starts
from riskcast.methods.forward.estimate import Block
from riskcast.methods.forward.newton import Failure
from riskcast.methods.forward.panel import Panel
from riskcast.spec import INTERCEPT

_OUTCOMES_PER_COEFFICIENT = 5
_FEWEST_FOR_SHAPES = 20


def explain_failure(panel: Panel, block: Block, failure: Failure) -> FitError:
    pull = (
        np.abs((Basis.of(panel.moments).to_user_units() @ failure.direction[: len(panel.values) + 1])[1:])
        * panel.moments.spread
    )
    names = panel.pipeline.names
    blamed = [names[at] for at in np.argsort(-pull) if pull[at] > 0.2 * pull.max()] or [INTERCEPT]
    terms = list_some(map(quote, blamed), len(blamed), 5)
    if failure.flat:
        reason = f"the data set no bound on the effect of {terms}, as when a term separates the outcomes"
    else:
        reason = f"the effect of {terms} was still moving when the search ended"
    repair = "Remove or transform these terms, or let steps share coefficients through `options.shared_steps`."
    if panel.spec.options.penalty == "none":
        repair = 'Use the default `options.penalty`, "weak", or remove these terms.'
    if outlying := [quote(name) for name in blamed if name in compress(names, panel.moments.outlying)]:
        repair = f"A few extreme values dominate {outlying[0]}: blank any that stand for 'unknown', or transform it."
    where = f"{quote(block.cause)} at step {block.first_step}"
    return FitError("not_converged", f"The fit of {where} did not converge: {reason}. {repair}")


def thin_data_notices(panel: Panel, blocks: Sequence[Block]) -> Iterator[Notice]:
    for cause, name in enumerate(each.name for each in panel.spec.causes):
        own = [block for block in blocks if block.cause == name]
        outcomes, last, coefficients = own[0].outcomes, own[-1], int(panel.used[cause].sum()) + 1
        if outcomes == 0:
            detail = f"{quote(name)} never occurs; its rate is that of half an outcome. Check its codes."
            yield Notice("no_outcomes", detail)
            continue
        if outcomes < _OUTCOMES_PER_COEFFICIENT * coefficients:
            detail = (
                f"{quote(name)} has {counted(outcomes, 'outcome')} for {counted(coefficients, 'coefficient')} "
                "per step, so its intervals are rough and may be too narrow."
            )
            yield Notice("few_outcomes", detail)
        if empty := _levels_without(panel, cause):
            detail = f"{quote(name)} never occurs with {list_some(empty, len(empty), 5)}; the prior sets that effect."
            yield Notice("level_without_outcomes", detail)
        if padded := [str(block.first_step) for block in own if block.padded and block.outcomes]:
            steps = list_some(padded, len(padded))
            detail = f"Everyone at risk has {quote(name)} at step {steps}; half a survivor was added."
            yield Notice("no_survivors", detail)
        steps = f"{last.first_step} to {last.last_step}"
        if last.outcomes == 0:
            yield Notice("no_outcomes", f"{quote(name)} never occurs at steps {steps}; half an outcome was added.")
        elif len(own) < len(planned_starts(panel.spec)):
            yield Notice("shared_steps", f"{quote(name)} has few late outcomes, so steps {steps} share coefficients.")
    yield from _extrapolation(panel)


def smooth_notices(panel: Panel) -> Iterator[Notice]:
    """Its priors adapt to thin data, so only a cause with next to no outcomes is warned of."""
    for cause, name in enumerate(quote(each.name) for each in panel.spec.causes):
        if (outcomes := int((panel.cause == cause).sum())) == 0:
            yield Notice("no_outcomes", f"{name} never occurs; its rate is that of half an outcome. Check its codes.")
        elif outcomes < _FEWEST_FOR_SHAPES:
            detail = f"{name} has {counted(outcomes, 'outcome')}, so its effects rest mostly on their priors."
            yield Notice("few_outcomes", detail)
    yield from _extrapolation(panel)


def _extrapolation(panel: Panel) -> Iterator[Notice]:
    if (observed := panel.pipeline.longest_history) < panel.spec.horizon:
        detail = f"No subject was followed for over {counted(observed, 'period')}; later horizons are an extrapolation."
        yield Notice("extrapolation", detail)


def _levels_without(panel: Panel, cause: int) -> list[str]:
    at_outcome, moments = panel.values[:, panel.last_landmark[panel.cause == cause]], panel.moments
    empty, start = [], 0
    for term in panel.pipeline.terms:
        values, (flagged, references) = at_outcome[start : start + len(term.names)], term.level_names()
        levels = len(flagged)
        if panel.used[cause, start : start + levels].any():
            empty += [name for name, flags in zip(flagged, values, strict=False) if not flags.any()]
            if values[:levels].any(axis=0).all():
                empty += references
        for at, name in enumerate(term.names[levels:], start + levels):
            if moments.two_valued[at] and panel.used[cause, at]:
                empty += [
                    f"{name}={end:.6g}" for end in (moments.low[at], moments.high[at]) if end not in at_outcome[at]
                ]
        start += len(values)
    return [quote(name) for name in empty]
