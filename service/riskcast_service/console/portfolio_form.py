"""The portfolio form's fields as a request's options."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from riskcast.spec.losses import Exposure
from riskcast_service.console.scenario_lines import read_scenario_lines


def as_options(fields: Mapping[str, str], columns: Sequence[str]) -> dict[str, Any]:
    """What is typed is a number if it looks like one, unless it is one of the dataset's `columns`."""

    def given(*names: str) -> dict[str, Any]:
        texts = {name: text for name in names if (text := fields.get(name, "").strip())}
        return {name: text if text in columns else _number(text) for name, text in texts.items()}

    options = given("maturity") | {"scenarios": read_scenario_lines(fields.get("scenarios", ""))}
    if fields.get("counts_periods") and isinstance(options.get("maturity"), str):
        options["maturity"] = {"periods_left": options["maturity"]}
    exposure, terms = given(*Exposure.model_fields), given("loss_given_default", "discount_rate", "periods_per_year")
    # A browser always sends the schedule.
    if terms or exposure.keys() - {"schedule"}:
        options["losses"] = {"exposure": exposure} | terms
    return options


def _number(text: str) -> float | str:
    """Other text is left for the request's own check to name."""
    with suppress(ValueError):
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    return text
