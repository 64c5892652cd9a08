"""Which features and loadings a spec gets, and which of their products have a coefficient."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.smooth.design import CurveBasis, SmoothDesign, Timer
from riskcast.methods.forward.smooth.knots import learn_curve, learn_step_knots, learn_timer
from riskcast.methods.forward.smooth.pairs import Lifts
from riskcast.numerics.arrays import Floats
from riskcast.spec.covariates import Covariate
from riskcast.terms.term import Term

# Only so many covariates, those that alone tell most of the event, interact and change their bends with the step.
MOST_INTERACTING = 12
_INTERACTING_LEVELS = 4
_FIRST_PERIODS = 4
_LEAST_RISE = 1e-9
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


class _Features:
    """Gives each term of the pipeline its features, numbered as `SmoothDesign.features` has them."""

    def __init__(self, panel: Panel, lifts: Lifts) -> None:
        self._panel, self._lifts, self._names = panel, lifts, panel.pipeline.names
        self.effects: list[_Effect] = []
        self.curves: list[CurveBasis] = []
        self.timers: dict[str, Timer] = {}
        shrunk = [self._levels(term) for term in panel.pipeline.terms if term.covariate.shape]
        self.categories = [(levels[0], levels[-1] + 1) for levels in shrunk if len(levels) > 1]
        self.count = 1 + len(self._names) + len(self.categories)
        for term in panel.pipeline.terms:
            places = [self._names.index(name) for name in term.names]
            is_number = bool(places) and term.names[0] in term.plain_names()
            shaped = self._shape(term, places, is_number) if term.covariate.shape else 0
            for place in places[shaped:]:
                self._add_line(term.covariate, place, is_first=place == places[0], is_number=is_number)

    def _shape(self, term: Term, places: list[int], is_number: bool) -> int:
        """How many of the term's first columns this took. A flag, or a number with two values, stays a line."""
        covariate, levels = term.covariate, self._levels(term)
        if len(levels) > 1:
            reference = 1 + len(self._names) + self.categories.index((levels[0], levels[-1] + 1))
            flags = [1 + level for level in sorted(levels, key=lambda level: -self._panel.moments.mean[level])]
            main = [(feature, "level") for feature in (*flags, reference)]
            self.effects.append(_Effect(covariate, levels[0], main, factors=flags[:_INTERACTING_LEVELS]))
            return len(levels)
        if is_number and covariate.kind in _DIRECTIONS:
            if timer := learn_timer(self._panel, places[0], _DIRECTIONS[covariate.kind], self._lifts.sample):
                self.timers[covariate.label] = timer
                return 1
        elif is_number and (curve := learn_curve(self._panel, places[0], self._lifts)):
            line, rank, *bends = range(self.count, self.count + len(curve.table))
            # Beside a few huge values, the line's rise between small knots is lost in rounding.
            steps = np.diff(curve.table)
            steps[0] = np.maximum(steps[0], _LEAST_RISE)
            steps = steps / steps[0]
            self.effects.append(_Effect(covariate, places[0], [(line, "line"), (rank, "rank")], bends, [rank], steps))
            self.curves.append(curve)
            self.count += len(curve.table)
            return 1
        return 0

    def _add_line(self, covariate: Covariate, place: int, *, is_first: bool, is_number: bool) -> None:
        effect = _Effect(covariate, place, [(1 + place, "line" if covariate.shape else "fixed")])
        if is_first and is_number:
            effect.steps = np.ones((1, 1))
        if is_first and covariate.shape and self._panel.moments.two_valued[place]:
            effect.factors = [1 + place]
        self.effects.append(effect)

    def _levels(self, term: Term) -> list[int]:
        return [self._names.index(name) for name in term.level_names()[0]]


def plan_layout(panel: Panel, lifts: Lifts) -> Layout:
    features, step_knots, moments = _Features(panel, lifts), learn_step_knots(panel), panel.moments
    effects = features.effects
    strongest = sorted(effects, key=lambda each: -lifts.strength[each.term])
    interacting = [each for each in strongest if each.factors][:MOST_INTERACTING]
    coefficients = list(_main_effects(effects, interacting, len(step_knots)))
    products: list[tuple[int, int]] = []
    for first, second in combinations(interacting, 2):
        for pair in ((one, other) for one in first.factors for other in second.factors):
            owner = f"{first.covariate.label}:{second.covariate.label}"
            coefficients.append(Coefficient(0, features.count + len(products), "pair", owner, first.term, second.term))
            products.append(pair)
    loading = len(step_knots)
    for owner, timer in features.timers.items():
        coefficients += _timer_effects(timer, owner, loading, interacting)
        loading += len(timer.knots)
    scale = np.where(moments.two_valued, moments.high - moments.low, np.sqrt(np.diag(moments.typical_covariance)))
    design = SmoothDesign(
        mean=tuple(moments.mean.tolist()),
        scale=tuple(scale.tolist()),
        categories=tuple(features.categories),
        curves=tuple(features.curves),
        products=tuple(products),
        step_knots=step_knots,
        timers=tuple(features.timers.values()),
    )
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
        # A hazard can change severalfold in a life's first or last periods, so each ramp has a prior of its own.
        kind = "first ramp" if timer.knots[at] <= _FIRST_PERIODS else "timer ramp"
        yield Coefficient(first + at, 0, kind if at else "fixed", f"{owner}[{at}]", timer.term)
        for effect in interacting:
            kind, label = "by timer ramp" if at else "by timer", f"{effect.covariate.label}:{owner}"
            yield from (Coefficient(first + at, each, kind, label, effect.term, timer.term) for each in effect.factors)
