"""The future of each subject's series. Subjects with one landmark, region and scenario share one *situation*."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from riskcast.data.selection import Selection
from riskcast.data.series import SeriesReader
from riskcast.errors import Notice
from riskcast.methods.forward.economy.dynamics import Dynamics, by_step
from riskcast.methods.forward.economy.effects import centres
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, ends_group
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.spec.scenarios import Scenario, Series
from riskcast.terms.number import NumberTerm
from riskcast.terms.series import long_run_means, on_scale, range_notices, scenario_path
from riskcast.terms.values import transformed


@dataclass(frozen=True)
class SeriesPaths:
    """Each array is by situation and then by series."""

    distances: Floats
    """Then by step: the term, less its value at the region's long-run mean."""
    regional: Floats
    """That value, less the one for all regions."""
    is_forecast: Flags
    """Whether no scenario gives the series, so that `distances` are only what is expected."""

    def at_means(self, chosen: Flags) -> Self:
        """With the chosen series at their long-run means."""
        return replace(self, distances=self.distances * ~chosen[:, None], regional=self.regional * ~chosen)


class Situated(np.ndarray[Any, np.dtype[np.float64]]):
    """Subjects' rows of values, of which one column is a place in `paths`. Any rows taken from them keep the paths,
    so that a million subjects need not each have a copy."""

    paths: SeriesPaths

    @classmethod
    def of(cls, values: Floats, paths: SeriesPaths) -> Self:
        found = values.view(cls)
        found.paths = paths
        return found

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Situated):
            self.paths = source.paths


def follow_scenarios(
    terms: Sequence[NumberTerm],
    dynamics: Dynamics,
    selection: Selection,
    steps: int,
    scenarios: Sequence[Scenario],
    notices: list[Notice],
) -> tuple[SeriesPaths, Ints]:
    """And each subject's situation. A scenario's first value acts in the second step, as the first starts from the
    landmark's own."""
    rows, spec = selection.rows, selection.rows.spec
    last_rows = ends_group(rows.subject).nonzero()[0]
    joins = [join for term in terms if (join := spec.series_of(term.covariate.column))]
    by_join = {join: SeriesReader.at(join, rows, last_rows, selection.landmarks) for join in dict.fromkeys(joins)}
    distinct, scenario = _distinct(scenarios)
    situation = scenario
    for reader in by_join.values():
        _, first, situation = np.unique(situation * len(reader.key) + reader.pair, True, True)
    chosen = [_by_covariate(each, spec) for each in distinct]

    shape = (len(first), len(terms))
    paths = SeriesPaths(np.empty((*shape, steps)), np.empty(shape), np.ones(shape, dtype=bool))
    members = np.split(np.argsort(scenario[first], kind="stable"), np.bincount(scenario[first]).cumsum()[:-1])
    for at, (term, join) in enumerate(zip(terms, joins, strict=True)):
        covariate, reader = term.covariate, by_join[join]
        pair = reader.pair[first]
        past, means = _past(covariate, reader)[pair], long_run_means(term, reader.series, reader.key[pair])
        centre = on_scale(means, covariate)[:, None]
        future = centre + dynamics.forecast(at, past - centre, steps - 1)
        for own, given in zip(members, chosen, strict=True):
            if series := given.get(covariate.label):
                future[own], paths.is_forecast[own, at] = scenario_path(series, covariate, means[own], steps - 1), False
        values, centre = by_step(np.hstack([past, future]), covariate, steps), centres(term, reader)[pair]
        notices += range_notices(term, values[~paths.is_forecast[:, at], 1 + covariate.lag :])
        paths.distances[:, at] = np.where(np.isnan(values), term.fill, values) - centre[:, None]
        paths.regional[:, at] = centre - centres(term)
    return paths, situation


def _distinct(scenarios: Sequence[Scenario]) -> tuple[list[Scenario], Ints]:
    """And each subject's place among them. Most requests have one scenario, which is seen without a loop."""
    if scenarios.count(scenarios[0]) == len(scenarios):
        return [scenarios[0]], np.zeros(len(scenarios), dtype=np.int64)
    places: dict[Scenario, int] = {}
    place = np.array([places.setdefault(each, len(places)) for each in scenarios])
    return list(places), place


def _by_covariate(scenario: Scenario, spec: Spec) -> dict[str, Series]:
    """A path is of a column, so it also moves any covariate of that column that has none of its own."""
    covariates = {each.label: each for each in spec.following("external")}
    by_name = {series.name: series for series in scenario}
    by_column = {covariates[series.name].column: series for series in scenario}
    return {name: by_column[each.column] for name, each in covariates.items() if each.column in by_column} | by_name


def _past(covariate: Covariate, reader: SeriesReader) -> Floats:
    """Pairs by periods, up to the landmark: as much as the term and a forecast need."""
    series, periods = reader.series, max(covariate.periods_read, 2)
    by_row = carry_forward(transformed(series.column(covariate.column or ""), covariate), series.subject)
    by_pair = replace(reader, pair=np.arange(len(reader.key)))
    readers = (by_pair.earlier(back) if back else by_pair for back in reversed(range(periods)))
    return np.column_stack([each.current(by_row) for each in readers])
