"""Which features and loadings a spec gets, and which of their products have a coefficient."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.smooth.design import CurveBasis, SmoothDesign, Timer
from riskcast.methods.forward.smooth.pairs import Lifts
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.covariates import Covariate

# Only so many covariates, those that alone tell most of the event, interact and change their bends with the step.
MOST_INTERACTING = 12
_INTERACTING_LEVELS = 4
_WAVES = 4
_CURVE_LEVELS = np.linspace(0.002, 0.998, 33)
_STEP_KNOTS = (0, 1, 2, 5, 11, 23, 59, 179)
_OUTCOMES_AT_A_KNOT = 20
_TIMER_LEVELS, _FIRST_PERIODS = np.linspace(0, 0.975, 9), (0, 1, 2, 4)
_DIRECTIONS = {"time_since_origin": 1, "time_to_maturity": -1}


class Coefficient(NamedTuple):
    loading: int
    feature: int
    kind: str
    """Coefficients of one kind have priors of about the same size. Those of the kind `fixed` have a weak one."""
    owner: str
    """Coefficients of one kind and owner have the same prior."""
    term: int
    """Which a cause must use for it to have the coefficient; −1 for none. So too the next."""
    other_term: int = -1


@dataclass
class _Effect:
    """A covariate's features."""

    covariate: Covariate
    term: int
    main: list[tuple[int, str]]
    """Each with its kind."""
    bends: list[int] = field(default_factory=list)
    factors: list[int] = field(default_factory=list)
    """Those that interact."""
    steps: Floats | None = None
    """For a number: how each of `main` and `bends` changes from knot to knot, for each unit that the first does."""


@dataclass(frozen=True)
class Layout:
    design: SmoothDesign
    _effects: list[_Effect]
    _coefficients: list[Coefficient]

    def coefficients(self, panel: Panel, cause: int) -> list[Coefficient]:
        """In order of loading. In the event's rate a monotone covariate interacts with nothing."""
        used = np.append(panel.used[cause], True)
        alone = {each.term for each in self._effects if each.covariate.monotone and cause == 0}
        return sorted(
            each
            for each in self._coefficients
            if used[each.term] and used[each.other_term]
            if each.other_term < 0 or not alone & {each.term, each.other_term}
        )

    def constraints(self, coefficients: list[Coefficient]) -> Iterator[tuple[Floats, int]]:
        """For each monotone covariate: rows whose products with the event's coefficients may not be negative, and the
        coefficient of its line, which is ±1 in every row. Between the knots of a curve or of the steps, the slope
        is a mean of those at the knots."""
        places = {(each.loading, each.feature): at for at, each in enumerate(coefficients)}
        knots = len(self.design.step_knots)
        for effect in self._effects:
            features = [feature for feature, _ in effect.main] + effect.bends
            if effect.covariate.monotone and effect.steps is not None and (0, features[0]) in places:
                rows = np.zeros((knots, effect.steps.shape[1], len(coefficients)))
                for feature, steps in zip(features, effect.steps, strict=True):
                    for ramp in (ramp for ramp in range(knots) if (ramp, feature) in places):
                        rows[ramp:, :, places[ramp, feature]] = steps
                sign = 1 if effect.covariate.monotone == "increasing" else -1
                yield sign * rows.reshape(-1, len(coefficients)), places[0, features[0]]


def plan_layout(panel: Panel, lifts: Lifts) -> Layout:
    moments, names, step_knots = panel.moments, panel.pipeline.names, _step_knots(panel)
    scale = np.where(moments.two_valued, moments.high - moments.low, np.sqrt(np.diag(moments.typical_covariance)))
    shaped = [term for term in panel.pipeline.terms if term.covariate.shape]
    levels = [[names.index(name) for name in term.level_names()[0]] for term in shaped]
    categories = [(own[0], own[-1] + 1) for own in levels if len(own) > 1]
    effects, curves, timers, owners = list[_Effect](), list[CurveBasis](), list[Timer](), list[str]()
    next_feature = 1 + len(names) + len(categories)
    for term in panel.pipeline.terms:
        covariate, own = term.covariate, [names.index(name) for name in term.names]
        is_number = term.names[:1] == term.plain_names()[:1] != []
        if covariate.shape and (start := (own[0], own[0] + len(term.level_names()[0])) if own else None) in categories:
            assert start
            flagged = list(range(1 + start[0], 1 + start[1]))
            main = [(each, "level") for each in (*flagged, 1 + len(names) + categories.index(start))]
            commonest = sorted(flagged, key=lambda each: -moments.mean[each - 1])[:_INTERACTING_LEVELS]
            effects.append(_Effect(covariate, own[0], main, factors=commonest))
            own = own[len(flagged) :]
        elif covariate.shape and is_number and (direction := _DIRECTIONS.get(covariate.kind)):
            if timer := _timer(panel, own[0], direction, lifts.sample):
                timers.append(timer)
                owners.append(covariate.label)
                own = own[1:]
        elif covariate.shape and is_number and (curve := _curve(panel, own[0], lifts)):
            raw, rank, *bends = range(next_feature, next_feature := next_feature + len(curve.table))
            steps = np.diff(curve.table) / np.diff(curve.table[0])
            effects.append(_Effect(covariate, own[0], [(raw, "line"), (rank, "rank")], bends, [rank], steps))
            curves.append(curve)
            own = own[1:]
        for at in own:
            is_own = at == names.index(term.names[0])
            line = np.ones((1, 1)) if is_own and is_number else None
            factors = [1 + at] if covariate.shape and is_own and moments.two_valued[at] else []
            main = [(1 + at, "line" if covariate.shape else "fixed")]
            effects.append(_Effect(covariate, at, main, factors=factors, steps=line))

    strongest = sorted(effects, key=lambda each: -lifts.strength[each.term])
    interacting = [each for each in strongest if each.factors][:MOST_INTERACTING]
    coefficients = list(_main_effects(effects, interacting, len(step_knots)))
    products: list[tuple[int, int]] = []
    for first, second in combinations(interacting, 2):
        for pair in ((one, other) for one in first.factors for other in second.factors):
            owner = f"{first.covariate.label}:{second.covariate.label}"
            coefficients.append(Coefficient(0, next_feature + len(products), "pair", owner, first.term, second.term))
            products.append(pair)
    loading = len(step_knots)
    for timer, owner in zip(timers, owners, strict=True):
        coefficients += _timer_effects(timer, owner, loading, interacting)
        loading += len(timer.knots)
    standard = tuple(moments.mean.tolist()), tuple(scale.tolist())
    design = SmoothDesign(*standard, tuple(categories), tuple(curves), tuple(products), step_knots, tuple(timers))
    return Layout(design, effects, coefficients)


def _main_effects(effects: list[_Effect], interacting: list[_Effect], knots: int) -> Iterator[Coefficient]:
    yield Coefficient(0, 0, "fixed", "", -1)
    yield from (Coefficient(ramp, 0, "level by step", "", -1) for ramp in range(1, knots))
    for effect in effects:
        label, term = effect.covariate.label, effect.term
        yield from (Coefficient(0, feature, kind, label, term) for feature, kind in effect.main)
        yield from (Coefficient(0, feature, "bend", label, term) for feature in effect.bends)
        for ramp in range(1, knots):
            yield from (Coefficient(ramp, feature, "by step", label, term) for feature, _ in effect.main)
            if any(effect is each for each in interacting):
                yield from (Coefficient(ramp, feature, "bend by step", label, term) for feature in effect.bends)


def _timer_effects(timer: Timer, owner: str, first: int, interacting: list[_Effect]) -> Iterator[Coefficient]:
    for at in range(len(timer.knots)):
        yield Coefficient(first + at, 0, "timer ramp" if at else "fixed", owner, timer.term)
        for effect in interacting:
            kind, label = "by timer ramp" if at else "by timer", f"{effect.covariate.label}:{owner}"
            yield from (Coefficient(first + at, each, kind, label, effect.term, timer.term) for each in effect.factors)


def _curve(panel: Panel, term: int, lifts: Lifts) -> CurveBasis | None:
    """Ranks are among the landmarks and those of the events in equal parts, so the curve has detail where risk is."""
    parts = [panel.values[term, each] for each in (lifts.sample, lifts.events)]
    values = np.concatenate(parts)
    weights = np.concatenate([np.full(len(each), 0.5 / len(each)) for each in parts])
    knots = np.unique(np.quantile(values, _CURVE_LEVELS, weights=weights, method="inverted_cdf"))
    if len(knots) < 3:
        return None
    order = np.argsort(values)
    below = np.append(0, weights[order].cumsum())
    rank = sum(below[np.searchsorted(values[order], knots, side)] for side in ("left", "right")) / 2
    waves = [np.cos(np.pi * wave * rank) * 2 / wave for wave in range(2, min(len(knots) - 1, _WAVES + 1) + 1)]
    table = np.array([knots, rank, *waves])
    at_values = np.array([np.interp(values, knots, each) for each in table])
    table -= (mean := at_values @ weights)[:, None]
    table[:2] /= np.sqrt((at_values[:2] - mean[:2, None]) ** 2 @ weights)[:, None]
    return CurveBasis(term, tuple(knots.tolist()), tuple(map(tuple, table.tolist())))


def _timer(panel: Panel, term: int, direction: int, sample: Ints) -> Timer | None:
    """Knots are where outcomes are, and in a life's first or last periods. The last has outcomes beyond it, so that
    the flat tail past it rests on more than a few."""
    ends = [panel.values[term, panel.last_landmark[panel.cause == at]] for at in range(len(panel.used))]
    at_outcomes = np.concatenate(ends)
    weights = np.concatenate([np.full(len(each), 1 / max(len(each), _OUTCOMES_AT_A_KNOT)) for each in ends])
    knots = np.quantile(at_outcomes, _TIMER_LEVELS, weights=weights, method="inverted_cdf")
    values = panel.values[term, sample]
    early = [each for each in np.add(_FIRST_PERIODS, direction < 0) if values.min() <= each < knots[-1]]
    knots = np.unique(np.rint([*knots, *early]))
    if len(knots) < 2:
        return None
    uncentred = Timer(term, direction, tuple(knots.tolist()), (0.0,) * len(knots))
    centres = uncentred.loadings(panel.values[:, sample], 0).mean(axis=1)
    return Timer(term, direction, uncentred.knots, tuple(centres.tolist()))


def _step_knots(panel: Panel) -> tuple[int, ...]:
    """Only as far as the outcomes can tell. Past the last knot, an effect stays as it is there."""
    reached = np.sort(panel.landmarks[panel.cause >= 0])
    last = min(int(reached[-min(_OUTCOMES_AT_A_KNOT, len(reached))]), panel.spec.horizon) - 1
    knots = [each for each in _STEP_KNOTS if 1.3 * each < last]
    return (*knots, last)
