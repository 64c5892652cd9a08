"""External series after the landmark."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from riskcast.errors import Notice, quote
from riskcast.io.column import Column
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import standardised
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.requests import Scenario, Series
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import transformed


def follow_scenarios(
    external: Floats,
    node_at: Ints,
    scenarios: Sequence[Scenario],
    structure: Structure,
    terms: list[NumberTerm],
    notices: list[list[Notice]],
) -> Floats:
    """`external`, which is nodes by series, with the scenarios' values. `node_at` is subjects by horizons from 0."""
    inputs = [structure.inputs[at] for at in structure.place["external"]]
    column_of = {term.name: at for at, term in enumerate(inputs)}
    term_of = {term.covariate.label: term for term in terms}

    @cache
    def prepared(series: Series) -> tuple[Floats, list[Notice]]:
        term = term_of[series.name]
        cells = Column(series.name, list(series.values), lambda at: f"period {at + 1} of the scenario")
        values = transformed(cells, term.covariate).take(np.arange(node_at.shape[1] - 1), mode="clip")
        detail = (
            f"The scenario takes {quote(series.name)} outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        )
        doubts = [Notice("out_of_range", detail)] if term.out_of_range(values).any() else []
        return standardised(values[:-1], inputs[column_of[series.name]]), doubts

    external = external.copy()
    for nodes, scenario, own_notices in zip(node_at, scenarios, notices, strict=True):
        for series in {series.name: series for series in scenario}.values():
            if series.name not in column_of:
                own_notices.append(
                    Notice("dropped_term", f"The fit dropped {quote(series.name)}, so its scenario does nothing.")
                )
                continue
            values, doubts = prepared(series)
            external[nodes[1] : nodes[-1], column_of[series.name]] = np.repeat(values, np.diff(nodes[1:]))
            own_notices += doubts
    return external
