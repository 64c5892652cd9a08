"""The provision form's fields as a job's request, and a job's arguments as fields, so that a run can be varied."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from riskcast import InputError
from riskcast.errors import quote
from riskcast.spec.losses import Exposure, Staging
from riskcast.spec.requests import ExpectedLossOptions, PeriodsLeft
from riskcast.spec.schema import validated
from riskcast_service.jobs.schemas import ProvisionRequest

Fields = Mapping[str, str]
"""A repeated row's are named as in `overlay.0.name`. A scenario's path is `scenario.0.path.` and the series' name."""

_TERMS = ("loss_given_default", "discount_rate", "periods_per_year")
_NAMES = ("segment", "landmark", "cycle", "dataset", "arrears", "origination_pd", "schedule")
_MOST_ROWS = 100


def as_request(fields: Fields, columns: Sequence[str]) -> ProvisionRequest:
    """What is typed is a number if it looks like one, unless it is one of the dataset's `columns`."""
    typed = {name: text.strip() for name, text in fields.items() if text.strip()}

    def given(*names: str) -> dict[str, Any]:
        texts = {name: typed[name] for name in names if name in typed}
        return {name: text if name in _NAMES or text in columns else _number(text) for name, text in texts.items()}

    request = given(*_TERMS, "maturity", "segment", "landmark", "cycle", "dataset", "snapshot")
    if "counts_periods" in typed and isinstance(request.get("maturity"), str):
        request["maturity"] = {"periods_left": request["maturity"]}
    overlays = [
        row | {"multiplier": _number(row["multiplier"])} if "multiplier" in row else row
        for row in _rows(typed, "overlay")
    ]
    request |= {"exposure": given(*Exposure.model_fields), "staging": given(*Staging.model_fields) or None}
    request |= {"overlays": overlays, "scenarios": list(map(_scenario, _rows(typed, "scenario")))}
    request["at_risk_only"] = "all_open" not in typed
    return validated(ProvisionRequest, request, "invalid_request")


def as_fields(arguments: Mapping[str, Any], dataset: str | None) -> Fields:
    options = ExpectedLossOptions.model_validate(arguments["options"])
    fields = options.model_dump(include={*_TERMS, "maturity", "segment", "landmark", "cycle"})
    fields |= options.full_exposure.model_dump() | (options.staging.model_dump() if options.staging else {})
    fields |= {"dataset": dataset, "all_open": None if arguments["at_risk_only"] else "on"}
    if isinstance(options.maturity, PeriodsLeft):
        fields |= {"maturity": options.maturity.periods_left, "counts_periods": "on"}
    for at, overlay in enumerate(options.overlays):
        fields |= {f"overlay.{at}.{name}": value for name, value in overlay}
    for at, scenario in enumerate(options.scenarios):
        fields |= {f"scenario.{at}.name": scenario.name, f"scenario.{at}.weight": scenario.weight}
        for series in (*options.scenario, *scenario.series):
            fields[f"scenario.{at}.path.{series.name}"] = " ".join(map(_text, series.values))
            fields[f"scenario.{at}.revert_over.{series.name}"] = series.revert_over
    return {name: _text(value) for name, value in fields.items() if value is not None}


def row_count(fields: Fields, kind: str, least: int) -> int:
    """Those in use, and one to spare."""
    return max(least, 2 + max((at for at in range(_MOST_ROWS) if fields.get(f"{kind}.{at}.name")), default=-1))


def _rows(typed: Fields, kind: str) -> Iterator[dict[str, Any]]:
    for prefix in (f"{kind}.{at}." for at in range(_MOST_ROWS + 1)):
        if row := {name.removeprefix(prefix): text for name, text in typed.items() if name.startswith(prefix)}:
            yield row


def _scenario(row: Fields) -> dict[str, Any]:
    series: dict[str, dict[str, Any]] = {}
    for field, text in row.items():
        part, _, name = field.partition(".")
        if name:
            series.setdefault(name, {}).update({"values": _path(text)} if part == "path" else {part: _number(text)})
    weight = {"weight": _number(row["weight"])} if "weight" in row else {}
    return {"name": row.get("name"), "series": series} | weight


def _path(text: str) -> list[float | str]:
    """Values are in the column's own units, so a percent sign is not taken."""
    if "%" in text or re.search(r"\d,\d", text):
        detail = f"Write the path {quote(text)} as plain numbers with spaces between them, such as 4.5 5.1 6."
        raise InputError("invalid_request", detail)
    return list(map(_number, re.findall(r"[^\s,;]+", text)))


def _number(text: str) -> float | str:
    """Other text is left for the request's own check to name."""
    with suppress(ArithmeticError, ValueError):
        if (value := Decimal(text.removesuffix("%"))).is_finite():
            return float(value / 100 if text.endswith("%") else value)
    return text


def _text(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
