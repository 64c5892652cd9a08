"""Scenarios: the values that the external covariates are assumed to take after the landmark."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from riskcast.errors import Notice, quote
from riskcast.io.column import Column
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import standardised
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.scenarios import Scenario, Series
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import transformed


def follow_scenarios(
    external: Floats,
    horizon_points: Ints,
    scenarios: Sequence[Scenario],
    structure: Structure,
    terms: list[NumberTerm],
    notices: list[list[Notice]],
) -> Floats:
    """A copy of `external`, which is grid points by series, with the scenarios' values written in.

    `horizon_points` is subjects by horizons from 0. A scenario starts in the second period after the landmark.
    """
    inputs = [structure.inputs[at] for at in structure.by_role["external"]]
    column_of = {term.name: at for at, term in enumerate(inputs)}
    term_of = {term.covariate.label: term for term in terms}

    @cache
    def prepared(series: Series) -> tuple[Floats, list[Notice]]:
        term = term_of[series.name]
        cells = Column(series.name, list(series.values), lambda at: f"period {at + 1} of the scenario")
        values = transformed(cells, term.covariate).take(np.arange(horizon_points.shape[1] - 1), mode="clip")
        detail = (
            f"The scenario takes {quote(series.name)} outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        )
        warnings = [Notice("out_of_range", detail)] if term.never_reached(values).any() else []
        return standardised(values[:-1], inputs[column_of[series.name]]), warnings

    external = external.copy()
    for points, scenario, subject_notices in zip(horizon_points, scenarios, notices, strict=True):
        for series in {series.name: series for series in scenario}.values():
            if series.name not in column_of:
                subject_notices.append(
                    Notice("dropped_term", f"The fit dropped {quote(series.name)}, so its scenario does nothing.")
                )
                continue
            values, warnings = prepared(series)
            external[points[1] : points[-1], column_of[series.name]] = np.repeat(values, np.diff(points[1:]))
            subject_notices += warnings
    return external
