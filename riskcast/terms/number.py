"""A number's terms: itself, a spline's basis, and flags for its codes and for where it is missing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import Notice, counted, quote
from riskcast.io.column import Column
from riskcast.io.numbers import percentages
from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_number_cells, unlisted_placeholders
from riskcast.terms.familiar import Familiar, in_units
from riskcast.terms.term import Grid, MainEffect, Term, Values
from riskcast.terms.values import CovariateValues

_GRID_POINTS = 41


@dataclass(frozen=True)
class NumberTerm(MainEffect):
    fill: float
    low: float
    high: float
    kind: Literal["number"] = "number"
    bounds: tuple[float, float] | None = None
    """Where winsorising cuts."""
    knots: tuple[float, ...] = ()
    kept: tuple[bool, ...] | None = None
    """Which of its terms the fit kept, unless it kept them all."""
    familiar: Familiar | None = None
    """Without it, as in older models, any value outside the fit's range is warned of."""
    mean: float | None = None
    """Of an external series over the fit's periods, in the column's units. Older models did not keep it."""
    mean_by_key: tuple[tuple[str, float], ...] = ()
    """The same, for each region of a regional one."""

    @classmethod
    def learn(cls, covariate: Covariate, values: Values, earlier: Mapping[str, Term], weights: Floats | None) -> Self:
        term, rows = super().learn(covariate, values, earlier, weights), values[covariate.label].rows
        return term.read_from(rows.column(covariate.column or "")) if rows else term

    @classmethod
    def of_known(
        cls, covariate: Covariate, known: Floats, weights: Floats | None, spellings: tuple[str, ...] = ()
    ) -> Self:
        fill = np.median(known) if weights is None else _quantiles(known, [0.5], weights)[0]
        term = cls(covariate, float(fill), float(known.min()), float(known.max()))
        term = replace(term, familiar=Familiar.of(covariate, known, term.low, term.high))
        if share := covariate.winsorise:
            lower, upper = _quantiles(known, [share, 1 - share], weights).tolist()
            term, known = replace(term, bounds=(lower, upper)), np.clip(known, lower, upper)
        return replace(term, knots=_knots(known, covariate.spline + 1, weights)) if covariate.spline else term

    def read_from(self, column: Column) -> Self:
        """Knowing how the fit's cells were written."""
        if self.familiar is None or percentages(column) is None:
            return self
        return replace(self, familiar=replace(self.familiar, percentages=True))

    @property
    def names(self) -> list[str]:
        label = self.covariate.label
        names = [label, *(f"{label}[spline {at}]" for at in range(2, len(self.knots)))]
        names += [f"{label}={code}" for code in self.covariate.flag_codes]
        if self.covariate.missing_flag:
            names.append(f"{label}[missing]")
        return names if self.kept is None else list(compress(names, self.kept))

    @property
    def fill_shown(self) -> str:
        return f"the fit's median, {self.fill:.6g}"

    @property
    def factor_names(self) -> list[str]:
        return [self.covariate.label]

    def plain_names(self) -> list[str]:
        return [self.covariate.label]

    def keeping(self, keep: Flags) -> Self | None:
        if not keep.any():
            return None
        return self if keep.all() else replace(self, kept=tuple(keep.tolist()))

    def encode(self, values: Values) -> Floats:
        own = values[self.covariate.label]
        filled = self._filled(own)
        if not self.knots and not self.covariate.missing_flag and not self.covariate.flag_codes:
            return filled[None]
        columns = [filled, *_spline_basis(filled, self.knots)]
        flag = np.zeros(len(filled)) if own.flag is None else own.flag
        columns += [(flag == at + 1).astype(np.float64) for at in range(len(self.covariate.flag_codes))]
        if self.covariate.missing_flag:
            columns.append(own.missing.astype(np.float64))
        return np.array(columns if self.kept is None else list(compress(columns, self.kept)))

    def factors(self, values: Values) -> Floats:
        """Centring leaves the other covariate's own term its effect at this one's median."""
        return self._filled(values[self.covariate.label])[None] - self.fill

    def grid(self, knots: Sequence[float]) -> Grid:
        covariate, ends = self.covariate, knots or self.bounds or (self.low, self.high)
        values = np.linspace(ends[0], ends[-1], _GRID_POINTS)
        values = np.unique([*(values.round() if covariate.process == "count" else values), *knots, self.fill])
        reference = int(np.searchsorted(values, self.fill))
        if f"{covariate.label}[missing]" in self.names:
            values = np.append(values, np.nan)
        # A trend in logs has no value in the data's units, and a count is learned before its transform.
        if covariate.transform is None or covariate.summary == "trend":
            return Grid(values, values, reference)
        if covariate.process == "count":
            return Grid(np.log1p(values), values, reference)
        return Grid(values, np.exp(values) if covariate.transform == "log" else np.expm1(values), reference)

    def never_reached(self, values: Floats) -> Flags:
        rounding = 1e-9 * (self.high - self.low)
        return (values < self.low - rounding) | (values > self.high + rounding)

    def out_of_range(self, values: Floats) -> Flags:
        """By more than is routine."""
        outside, familiar = self.never_reached(values), self.familiar
        return outside & ((values < familiar.least) | (values > familiar.greatest)) if familiar else outside

    def warn_of_unfamiliar(self, warnings: SubjectWarnings, own: CovariateValues) -> None:
        if own.low < self.low or own.high > self.high:
            name, limits = quote(self.covariate.label), f"{self.low:.6g} to {self.high:.6g}"
            warn(
                warnings,
                "out_of_range",
                self.out_of_range(own.values),
                lambda at: f"{name} is {own.values[at]:.6g}, outside the fit's range of {limits}.",
            )
        if own.flag is not None:
            label, names = self.covariate.label, self.names
            seen = [at + 1 for at, code in enumerate(self.covariate.flag_codes) if f"{label}={code}" in names]
            detail = f"{quote(label)} holds a code of which the fit learned no effect; used {self.fill_shown}."
            warn(warnings, "unknown_level", (own.flag > 0) & ~np.isin(own.flag, seen), detail)
        if own.may_have_units and own.rows:
            self.warn_of_percentages(warnings, own.rows, is_series=own.overdue is not None)

    def warn_of_percentages(self, warnings: SubjectWarnings, rows: Rows, *, is_series: bool = False) -> None:
        """Of cells such as "95%", which is 0.95, where the fit had no % signs and its values could be 95."""
        familiar, covariate = self.familiar, self.covariate
        column = rows.column(covariate.column or "", required=False)
        if (familiar and familiar.percentages) or (signed := percentages(column)) is None:
            return
        points = 100 * np.abs(read_number_cells(column, covariate))
        signed = signed & (points > 0)
        largest = in_units(covariate, max(familiar.greatest, -familiar.least) if familiar else self.high)
        if signed.any() and (covariate.summary == "trend" or np.median(points[signed]) <= largest):
            detail = (
                f"{quote(covariate.label)} has a % sign, so 95% was read as 0.95, but the fit's values had none and "
                "may be in points. Send plain numbers in the fit's unit."
            )
            subjects = np.arange(len(warnings))
            warn(warnings, "unit_changed", np.isin(subjects, subjects if is_series else rows.subject[signed]), detail)

    def batch_notices(self, values: Floats) -> Iterator[Notice]:
        if self.familiar and (power := self.familiar.change_of_unit(self.covariate, values)):
            detail = (
                f"The values of {quote(self.covariate.label)} are about {10 ** abs(power):,} times "
                f"{'larger' if power > 0 else 'smaller'} than the fit's, whose typical size was "
                f"{self.familiar.quartiles[2]:.6g}. If they are in another unit, the results are wrong: convert them."
            )
            yield Notice("unit_changed", detail)

    def fit_notices(self, values: Values) -> Iterator[Notice]:
        yield from super().fit_notices(values)
        name, wanted = quote(self.covariate.label), self.covariate.spline
        own = values[self.covariate.label]
        if own.rows:
            yield from unlisted_placeholders(own.rows.column(self.covariate.column or ""), self.covariate)
        if own.flag is not None and (unlisted := int((own.flag > len(self.covariate.flag_codes)).sum())):
            detail = (
                f"{name} holds text that is no number at {counted(unlisted, 'landmark')}; used {self.fill_shown}. "
                "List it in `flag_codes` or `missing_codes`."
            )
            yield Notice("unknown_level", detail)
        if self.bounds and self.bounds[0] == self.bounds[1] and self.low < self.high:
            detail = f"`winsorise` leaves {name} with one value. Remove it, or cut a smaller share."
            yield Notice("dropped_term", detail)
        if wanted and len(self.knots) <= wanted:
            got = max(len(self.knots) - 1, 1)
            yield Notice(
                "fewer_knots", f"{name} has too few distinct values for its `spline`, and gets {got} of {wanted}."
            )

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.covariate.winsorise:
            yield "winsorised"
        if self.covariate.spline:
            yield "part of a spline"
        if self.covariate.shape:
            yield "mean slope of a curve"
        if self.covariate.monotone:
            yield self.covariate.monotone

    def _filled(self, own: CovariateValues) -> Floats:
        """And winsorised."""
        values = np.where(np.isnan(own.values), self.fill, own.values) if own.has_blanks else own.values
        return values if self.bounds is None else np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])


def _quantiles(values: Floats, levels: Floats | list[float], weights: Floats | None) -> Floats:
    return np.asarray(np.quantile(values, levels, method="inverted_cdf", weights=weights))


def _knots(known: Floats, count: int, weights: Floats | None) -> tuple[float, ...]:
    """At evenly spaced quantiles. Where many values tie, those of the distinct values."""
    levels = np.linspace(0.05, 0.95, count)
    knots = np.unique(_quantiles(known, levels, weights))
    if len(knots) < count:
        knots = np.unique(_quantiles(np.unique(known), levels, None))
    return tuple(knots.tolist()) if len(knots) > 2 else ()


def _spline_basis(values: Floats, knots: tuple[float, ...]) -> list[Floats]:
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
