"""Scenarios: the values that the external covariates are assumed to take after the landmark."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.series import SeriesReader
from riskcast.errors import Notice
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import standardised
from riskcast.numerics.arrays import Floats, Ints, ends_group
from riskcast.spec.scenarios import Scenario, Series
from riskcast.terms.number import NumberTerm
from riskcast.terms.series import dropped_notice, long_run_means, range_notices, scenario_path


def follow_scenarios(
    external: Floats,
    horizon_points: Ints,
    scenarios: Sequence[Scenario],
    structure: Structure,
    terms: list[NumberTerm],
    rows: Rows,
    notices: list[list[Notice]],
) -> Floats:
    """A copy of `external`, which is grid points by series, with the scenarios' values written in.

    `horizon_points` is subjects by horizons from 0. A scenario starts in the second period after the landmark.
    """
    inputs = [structure.inputs[at] for at in structure.by_role["external"]]
    column_of = {term.name: at for at, term in enumerate(inputs)}
    term_of = {term.covariate.label: term for term in terms}

    @cache
    def means(name: str) -> list[float]:
        term, last = term_of[name], ends_group(rows.subject).nonzero()[0]
        if (join := rows.spec.series_of(term.covariate.column)) is None:
            return [float(long_run_means(term)[0])] * len(last)
        reader = SeriesReader.at(join, rows, last, rows.time[last])
        return list(long_run_means(term, reader.series, reader.key[reader.pair]))

    @cache
    def prepared(series: Series, mean: float) -> tuple[Floats, list[Notice]]:
        term = term_of[series.name]
        (values,) = scenario_path(series, term.covariate, np.array([mean]), horizon_points.shape[1] - 1)
        return standardised(values[:-1], inputs[column_of[series.name]]), range_notices(term, values)

    external = external.copy()
    for subject, (points, scenario) in enumerate(zip(horizon_points, scenarios, strict=True)):
        for series in {series.name: series for series in scenario}.values():
            if series.name not in column_of:
                notices[subject].append(dropped_notice(series.name))
                continue
            values, warnings = prepared(series, means(series.name)[subject] if series.revert_over else 0.0)
            external[points[1] : points[-1], column_of[series.name]] = np.repeat(values, np.diff(points[1:]))
            notices[subject] += warnings
    return external
