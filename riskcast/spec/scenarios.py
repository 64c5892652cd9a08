"""The futures that a request assumes for a model's external series."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StrictFloat, StrictInt

from riskcast.errors import InputError, quote
from riskcast.spec.covariates import Name
from riskcast.spec.definition import LONGEST_HORIZON, Spec
from riskcast.spec.schema import WHOLE, Strict

MOST_SCENARIOS = 20
# Three weights of 0.333 will do.
_ROUNDING = 0.0011


def _as_builtin(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


class Series(Strict):
    name: Name
    """An `external` covariate's."""
    values: tuple[Annotated[StrictFloat, BeforeValidator(_as_builtin)], ...] = Field(
        min_length=1, max_length=LONGEST_HORIZON
    )
    """In the column's units, one period after the landmark, two periods after, and so on."""
    revert_over: Annotated[StrictInt, Field(ge=1, le=LONGEST_HORIZON), WHOLE] | None = None
    """After its last value, the series returns in a straight line to its mean in the fit over this many periods. By
    default the last value carries on."""


def _as_list(scenario: Any) -> Any:
    """A mapping gives each name its values, or the other fields of a `Series`."""
    if isinstance(scenario, Mapping):
        fields = (each if isinstance(each, Mapping) else {"values": each} for each in scenario.values())
        return [{"name": name, **own} for name, own in zip(scenario, fields, strict=True)]
    return scenario


def _refuse_repeats(items: Any) -> Any:
    names = [each.name for each in items]
    if len(set(names)) < len(names):
        raise ValueError(f"{quote(max(names, key=names.count))} is given twice; keep one")
    return items


Scenario = Annotated[
    tuple[Series, ...], Field(max_length=300), BeforeValidator(_as_list), AfterValidator(_refuse_repeats)
]


class WeightedScenario(Strict):
    name: Name
    weight: Annotated[StrictFloat, Field(ge=0), BeforeValidator(_as_builtin)]
    """Its probability. The weights of all the scenarios add up to 1."""
    series: Scenario = ()
    """A series that is left out goes on as it would with no scenario."""


def _check_weights(scenarios: tuple[WeightedScenario, ...]) -> tuple[WeightedScenario, ...]:
    total = sum(each.weight for each in scenarios)
    if scenarios and abs(total - 1) > _ROUNDING:
        raise ValueError(f"the weights add up to {total:.6g}, and not to 1; give each as a share, such as 0.25")
    return tuple(each.model_copy(update={"weight": each.weight / total}) for each in scenarios)


Scenarios = Annotated[
    tuple[WeightedScenario, ...],
    Field(max_length=MOST_SCENARIOS),
    AfterValidator(_refuse_repeats),
    AfterValidator(_check_weights),
]


def check_scenario(scenario: Scenario, spec: Spec) -> None:
    names = [each.label for each in spec.following("external")]
    for series in scenario:
        if series.name not in names:
            detail = f"{quote(series.name)} is not an `external` covariate. {_repair(series.name, names, spec)}"
            raise InputError("invalid_request", detail)


def _repair(name: str, names: list[str], spec: Spec) -> str:
    if any(each.label == name and spec.series_of(each.column) for each in spec.covariates):
        return 'It is read only at the landmark. To let it follow a scenario, give it "process": "external" and refit.'
    if names:
        return f"Use {', '.join(map(quote, names))}."
    return 'The model has none. Remove the `scenario`, or refit with a joined series that has "process": "external".'
