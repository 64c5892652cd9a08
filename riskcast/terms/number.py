"""A number's terms: itself, a spline's bends, and a flag for where it is missing."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, Self

import numpy as np

from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import CovariateValues


@dataclass(frozen=True)
class NumberTerm:
    covariate: Covariate
    fill: float
    low: float
    high: float
    kind: Literal["number"] = "number"
    bounds: tuple[float, float] | None = None
    """Where winsorising cuts."""
    knots: tuple[float, ...] = ()
    kept: tuple[bool, ...] | None = None
    """Which of its terms the fit kept, unless it kept them all."""

    @classmethod
    def learn(cls, covariate: Covariate, known: Floats, weights: Floats | None = None) -> Self:
        fill = np.median(known) if weights is None else _quantiles(known, [0.5], weights)[0]
        term = cls(covariate, float(fill), float(known.min()), float(known.max()))
        if share := covariate.winsorise:
            lower, upper = _quantiles(known, [share, 1 - share], weights).tolist()
            term, known = replace(term, bounds=(lower, upper)), np.clip(known, lower, upper)
        return replace(term, knots=_knots(known, covariate.spline + 1, weights)) if covariate.spline else term

    @property
    def names(self) -> list[str]:
        label = self.covariate.label
        bends = [f"{label}[spline {at}]" for at in range(2, len(self.knots))]
        names = [label, *bends, *[f"{label}[missing]"] * self.covariate.missing_flag]
        return names if self.kept is None else list(compress(names, self.kept))

    @property
    def fill_shown(self) -> str:
        return f"the fit's median, {self.fill:.6g}"

    @property
    def factor_names(self) -> list[str]:
        return [self.covariate.label]

    def keeping(self, keep: Flags) -> Self | None:
        return self if keep.all() else replace(self, kept=tuple(keep.tolist())) if keep.any() else None

    def encode(self, measured: CovariateValues) -> Floats:
        """Terms by landmarks."""
        values = self._settled(measured)
        if not self.knots and not self.covariate.missing_flag:
            return values[None]
        flags = [np.isnan(measured.values)] * self.covariate.missing_flag
        terms = np.array([values, *_bends(values, self.knots), *flags])
        return terms if self.kept is None else terms[list(self.kept)]

    def factors(self, measured: CovariateValues) -> Floats:
        """What an interaction multiplies. Centring leaves the other covariate's own term its effect at this median."""
        return self._settled(measured)[None] - self.fill

    def out_of_range(self, values: Floats) -> Flags:
        rounding = 1e-9 * (self.high - self.low)
        return (values < self.low - rounding) | (values > self.high + rounding)

    def _settled(self, measured: CovariateValues) -> Floats:
        blank = np.isnan(measured.values)
        values = np.where(blank, self.fill, measured.values) if blank.any() else measured.values
        return values if self.bounds is None else np.clip(values, *self.bounds)


def _quantiles(values: Floats, levels: Floats | list[float], weights: Floats | None) -> Floats:
    return np.asarray(np.quantile(values, levels, method="inverted_cdf", weights=weights))


def _knots(known: Floats, count: int, weights: Floats | None) -> tuple[float, ...]:
    """At evenly spaced quantiles. Where many values tie, those of the distinct values."""
    levels = np.linspace(0.05, 0.95, count)
    knots = np.unique(_quantiles(known, levels, weights))
    if len(knots) < count:
        knots = np.unique(_quantiles(np.unique(known), levels, None))
    return tuple(knots.tolist()) if len(knots) > 2 else ()


def _bends(values: Floats, knots: tuple[float, ...]) -> list[Floats]:
    """The restricted cubic basis, in the value's units. Past the last knot it is continued as the line that it is,
    since the cubes would cancel only to within their rounding."""
    if not knots:
        return []
    span = knots[-1] - knots[0]
    *inner, before_last, _ = (np.array(knots) - knots[0]) / span
    position = (values - knots[0]) / span
    inside, beyond = np.minimum(position, 1), np.maximum(position - 1, 0)
    last = np.maximum(inside - before_last, 0) ** 3 / (1 - before_last)
    return [
        span * (np.maximum(inside - knot, 0) ** 3 + (1 - knot) * (3 * (before_last - knot) * beyond - last))
        for knot in inner
    ]
