"""Fit each cause's smooth model, then their joint covariance."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import block_diag

from riskcast.errors import FitError, InputError, quote
from riskcast.methods.forward.blocks import SEPARATE_STEPS
from riskcast.methods.forward.covariance import shortfall_root
from riskcast.methods.forward.estimate import Block
from riskcast.methods.forward.fit import MOST_PARAMETERS
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.period_effects import date_bins
from riskcast.methods.forward.risk_sets import DateBins
from riskcast.methods.forward.smooth.design import SmoothDesign
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.methods.forward.smooth.layout import Coefficient, Layout, plan_layout
from riskcast.methods.forward.smooth.pairs import Lifts, Pairs
from riskcast.methods.forward.smooth.penalties import Priors
from riskcast.methods.forward.smooth.period_counts import count_outcomes
from riskcast.methods.forward.smooth.regression import Regression
from riskcast.methods.forward.smooth.search import CauseOptimum, SmoothSearch
from riskcast.numerics.arrays import Floats
from riskcast.numerics.progress import Progress, ticker
from riskcast.numerics.threads import Mapper, cores, thread_map

# A model that would be too large does without these kinds of coefficient: first in its exits, and then in its event.
_FINEST_KINDS = ("bend by step", "by timer ramp", "pair", "bend")
# Subjects are pooled into so many clusters at most, which adds about 1% of noise to a standard error.
_MOST_CLUSTERS = 4096
_LANDMARKS_AT_ONCE = 2**13
_SINGLE: DTypeLike = np.float32


def is_smooth(panel: Panel) -> bool:
    """A long horizon that outruns every history would otherwise rest on the last few outcomes seen."""
    spec, options = panel.spec, panel.spec.options
    outruns = spec.horizon > max(SEPARATE_STEPS, panel.pipeline.longest_history)
    is_default = (options.shared_steps, options.penalty, options.covariance) == ("auto", "weak", None)
    return spec.has_shapes or (outruns and is_default)


def plan_smooth(panel: Panel, lifts: Lifts) -> tuple[Layout, list[list[Coefficient]]]:
    """And each cause's coefficients. One that never occurs has only an intercept."""
    layout = plan_layout(panel, lifts)
    by_cause = [
        layout.coefficients(panel, cause)[: None if (panel.cause == cause).any() else 1]
        for cause in range(len(panel.used))
    ]
    for first_cause, kind in product((1, 0), _FINEST_KINDS):
        if sum(map(len, by_cause)) > MOST_PARAMETERS:
            by_cause[first_cause:] = [[each for each in own if each.kind != kind] for own in by_cause[first_cause:]]
    if (count := sum(map(len, by_cause))) > MOST_PARAMETERS:
        detail = (
            f"The model has {count:,} coefficients; the limit is {MOST_PARAMETERS:,}. Use fewer covariates or exits."
        )
        raise InputError("too_large", detail)
    return layout, by_cause


def fit_smooth(panel: Panel, progress: Progress) -> tuple[SmoothEstimate, Floats | None]:
    """And, with calendar effects, the counts that the cycle is forecast from."""
    layout, by_cause = plan_smooth(panel, lifts := Lifts.of(panel))
    design, tick = layout.design, ticker(progress, 0, 0.9, "fitting")
    bins = date_bins(panel.calendar) if panel.calendar else None
    with thread_map(cores()) as mapper:
        found = [
            _fit_cause(panel, layout, Pairs.of(panel, lifts, cause), own, cause, bins, mapper, tick)
            for cause, own in enumerate(by_cause)
        ]
        progress(0.9, "covariance")
        optima = [optimum for optimum, _ in found]
        covariance = _covariance(optima)
        if bins:
            covariance = _given_cycle(covariance, [anchors for _, anchors in found], by_cause, panel)
        places = [(at, each.loading, each.feature) for at, own in enumerate(by_cause) for each in own]
        estimate = SmoothEstimate(
            spec=panel.spec,
            design=design,
            places=np.array(places).T,
            blocks=tuple(block for at, each in enumerate(optima) for block in _blocks(panel, design, at, each)),
            parameters=np.concatenate([each.point[: len(own)] for each, own in zip(optima, by_cause, strict=True)]),
            covariance=covariance,
        )
        effects = [each.point[len(own) :] for each, own in zip(optima, by_cause, strict=True)]
        return estimate, count_outcomes(panel, estimate, bins, effects, mapper) if bins else None


def _fit_cause(
    panel: Panel,
    layout: Layout,
    pairs: Pairs,
    coefficients: list[Coefficient],
    cause: int,
    bins: DateBins | None,
    mapper: Mapper,
    tick: Callable[[], None],
) -> tuple[CauseOptimum, Floats]:
    """And, at each step knot, the mean of the design over the outcomes that are nearest it."""
    design, has_effects = layout.design, bins is not None and len(coefficients) > 1
    features: Floats = np.empty((design.feature_count, len(pairs.step)), dtype=_SINGLE)
    loadings: Floats = np.empty((design.loading_count, len(pairs.step)), dtype=_SINGLE)

    def fill(start: int) -> None:
        values = panel.values.take(pairs.landmark[part := slice(start, start + _LANDMARKS_AT_ONCE)], axis=1)
        features[:, part] = design.features(values, np.float32)
        loadings[:, part] = design.loadings(values, pairs.step[part], np.float32)

    list(mapper(fill, range(0, len(pairs.step), _LANDMARKS_AT_ONCE)))
    run, count = design.nearest_knot(pairs.step), bins.count if bins and has_effects else 0
    period = panel.last_date[pairs.subject] - panel.last_landmark[pairs.subject] + pairs.landmark + pairs.step
    clusters = min(subjects := int(panel.cluster.max()) + 1, _MOST_CLUSTERS)
    outcomes, exposure = (pairs.weight @ each for each in (pairs.is_outcome, ~pairs.is_outcome))
    regression = Regression(
        pairs=pairs,
        features=features,
        loadings=loadings,
        places=np.array([each[:2] for each in coefficients]).T,
        effect=run * count + bins.of(period) if bins and has_effects else 0 * run,
        cluster=panel.cluster[pairs.subject] * clusters // subjects,
        effects=count * len(design.step_knots),
        clusters=clusters,
        offset=float(np.log(outcomes / (exposure + outcomes / 2))),
        exact_time=panel.spec.options.likelihood == "exact_time",
        mapper=mapper,
    )
    # Each outcome is counted from so many landmarks.
    repeats = float(np.minimum(panel.landmarks[panel.cause == cause], panel.spec.horizon).sum() + 1)
    priors = Priors.of(coefficients, (repeats / ((panel.cause == cause).sum() + 1)) ** 0.5)
    constraints = list(layout.constraints(coefficients)) if cause == 0 else []
    if (optimum := SmoothSearch(regression, priors, count, constraints, tick).run()) is None:
        detail = (
            f"The fit of {quote(panel.spec.causes[cause].name)} did not converge. Look for extreme values in "
            'covariates without "shape": "auto", and blank, transform or shape them.'
        )
        raise FitError("not_converged", detail)
    optimum.point[0] += regression.offset
    weights = [pairs.weight * pairs.is_outcome * (run == at) for at in range(len(design.step_knots))]
    anchors = [regression.gradient(own / (own.sum() or 1))[: regression.size] for own in weights]
    return optimum, np.array(anchors)


def _covariance(optima: list[CauseOptimum]) -> Floats:
    """The sandwich, clustered by subject, with a floor for outcomes that never happened and so show no spread."""
    inverses, extras = [np.linalg.inv(each.information) for each in optima], []
    influence = np.hstack([each.scores @ inverse for each, inverse in zip(optima, inverses, strict=True)])
    for each, inverse in zip(optima, inverses, strict=True):
        root = shortfall_root(each.scores.T @ each.scores + each.prior_products, each.information)
        extras.append(inverse @ (each.prior_products + root @ root.T) @ inverse)
    covariance = influence.T @ influence + block_diag(*extras)
    return np.asarray((covariance + covariance.T) / 2)


def _given_cycle(covariance: Floats, anchors: list[Floats], by_cause: list[list[Coefficient]], panel: Panel) -> Floats:
    """As `ForwardEstimate.covariance_given_cycle`. Only the errors of the intercept and of its ramps change."""
    changes, sampling = [], []
    for cause, (at_knots, own) in enumerate(zip(anchors, by_cause, strict=True)):
        levels = [at for at, each in enumerate(own) if each.feature == 0 and each.loading < len(at_knots)]
        others = at_knots[: len(levels)].copy()
        others[:, levels] = 0
        change = np.eye(len(own))
        change[levels] = -np.diff(others, axis=0, prepend=0)
        changes.append(change)
        sampling += [1 / max((panel.cause == cause).sum(), 0.5), *[0] * (len(own) - 1)]
    change = block_diag(*changes)
    return np.asarray(change @ covariance @ change.T + np.diag(sampling))


def _blocks(panel: Panel, design: SmoothDesign, cause: int, optimum: CauseOptimum) -> list[Block]:
    """The runs of steps that are nearest each knot."""
    run, reached = design.nearest_knot(np.arange(panel.spec.horizon)), panel.landmarks[panel.cause == cause]
    steps = [np.flatnonzero(run == at).tolist() for at in range(len(design.step_knots))]
    name = panel.spec.causes[cause].name
    return [
        Block(name, own[0], own[-1], int((reached > own[0]).sum()), optimum.iterations, not len(reached))
        for own in steps
    ]
