"""Lenient validation of a spec: all of its errors at once, and the part of it that is valid."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from riskcast.onboarding.findings import Finding, deduplicate
from riskcast.spec import LONGEST_HORIZON, Join, Spec
from riskcast.spec.covariates import Covariate
from riskcast.spec.schema import describe, field_path

UNASSIGNED = "unassigned_codes"
"""The field in which a draft lists the statuses that have no meaning yet. A fit refuses a spec that has it."""

_COLUMN_FIELD = re.compile(
    r"data\.(subject|time|end_time|status|origin|weight|wide\.measures\[\d+]\.columns\[\d+])"
    r"|(event|exits\[\d+])\.(status|time|when\[\d+](\.provided\[\d+])?\.column)"
    r"|covariates\[\d+]\.column|joins\[\d+]\.key"
)
_DEEPEST_FIELD = 4
_MAX_LISTED = 300
_OPTIONAL_DATA_FIELDS = ("clock", "entry", "date_order", "status_lead")
_NOT_CONFIRMED = (
    f"`{UNASSIGNED}`: this is a draft. Move each of these statuses to `event`, `exits` or `data.active_codes`, and "
    "remove the field."
)


@dataclass(frozen=True)
class ParsedSpec:
    spec: Spec | None
    """Without its invalid covariates and options; None if the rest does not say how to read a history."""
    covariates: dict[str, Covariate]
    """The valid ones, by their path in the spec as given, such as `covariates[2]`."""
    joins: dict[str, Join]
    columns: dict[str, str]
    """Every column that the spec names, by the path of its field."""
    problems: list[Finding]


def parse_spec(given: object) -> ParsedSpec:
    """Never raises: whatever is wrong with `given` is in the result's `problems`."""
    fields = given.model_dump() if isinstance(given, Spec) else given
    problems: list[Finding] = []
    if not isinstance(fields, Mapping):
        return ParsedSpec(None, {}, {}, {}, [Finding("invalid_spec", "A spec is a JSON object. See the manual.")])
    complete = _validate(Spec, fields, (), problems)
    # Checks that span fields stop at their first error, so the parts are put together again one at a time.
    problems = [each for each in problems if each.field]
    joins = _valid_items(Join, fields, "joins", problems)
    covariates = _valid_items(Covariate, fields, "covariates", problems)
    spec = complete or _build_valid_part(fields, joins, covariates, problems)
    if spec:
        covariates = {place: each for place, each in covariates.items() if any(each == it for it in spec.covariates)}
    return ParsedSpec(spec, covariates, joins, dict(_named_columns(fields)), deduplicate(problems))


def _validate(schema: type[Any], fields: Any, at: Sequence[str | int], problems: list[Finding]) -> Any:
    """The validated object, or None with its errors added to `problems`. `at` is its location in the spec."""
    try:
        return TypeAdapter(schema).validate_python(fields)
    except ValidationError as failure:
        errors = failure.errors(include_url=False, include_input=False)
    for error in errors[:_MAX_LISTED]:
        location = (*at, *error["loc"])
        # pydantic counts a list as too short once it has refused the items in it.
        if error["type"] == "too_short" and any(other["loc"][:-1] == error["loc"] for other in errors[:_MAX_LISTED]):
            continue
        if error["type"] == "too_short":
            error["msg"] = f"list at least {error['ctx']['min_length']}"
        place = field_path(location)
        detail = _NOT_CONFIRMED if place == UNASSIGNED else describe([{**error, "loc": location}])
        problems.append(Finding("invalid_spec", detail, place or None))
    return None


def _items(fields: Mapping[str, Any], name: str) -> list[Any]:
    items = fields.get(name)
    return list(items[:_MAX_LISTED]) if isinstance(items, list | tuple) else []


def _known_fields(schema: Any, fields: Any) -> Any:
    if isinstance(fields, Mapping):
        return {name: value for name, value in fields.items() if name in schema.model_fields}
    return fields


def _valid_items(schema: type[Any], fields: Mapping[str, Any], name: str, problems: list[Finding]) -> dict[str, Any]:
    items = enumerate(_items(fields, name))
    found = {
        f"{name}[{at}]": _validate(schema, _known_fields(schema, item), (name, at), problems) for at, item in items
    }
    return {place: item for place, item in found.items() if item}


def _build_valid_part(
    fields: Mapping[str, Any], joins: dict[str, Join], covariates: dict[str, Covariate], problems: list[Finding]
) -> Spec | None:
    """Starts from the required fields, and adds the options, each join and each covariate if the spec stays valid."""
    invalid = {each.field for each in problems}
    core = _known_fields(Spec, fields) | {"dataset": None, "covariates": (), "joins": (), "options": {}}
    for name in ("data", "event"):
        core[name] = _known_fields(Spec.model_fields[name].annotation, core.get(name))
    if isinstance(core["data"], dict):
        bad = {name for name in _OPTIONAL_DATA_FIELDS if f"data.{name}" in invalid}
        core["data"] = {name: value for name, value in core["data"].items() if name not in bad}
    if "horizon" in invalid:
        core["horizon"] = 1
    found: list[Finding] = []
    spec: Spec | None = _validate(Spec, core, (), found)
    problems += [each for each in found if each.field not in invalid]
    if spec is None:
        return None

    def extend(spec: Spec, place: str, **more: Any) -> Spec:
        found: list[Finding] = []
        extended = _validate(Spec, dict(spec) | more, (), found)
        problems.extend(Finding(each.code, each.detail, each.field or place) for each in found)
        return extended or spec

    options = _known_fields(Spec.model_fields["options"].annotation, fields.get("options", {}))
    if "horizon" not in invalid:
        spec = extend(spec, "options", options=options)
    for place, join in joins.items():
        spec = extend(spec, place, joins=(*spec.joins, join))
    items = [item for item in _items(fields, "covariates") if isinstance(item, Mapping)]
    labels = [item.get("name") or item.get("column") for item in items]
    for place, covariate in covariates.items():
        valid = [each.label for each in spec.covariates]
        # An interaction with an invalid factor is skipped: the factor has been reported already.
        some_dropped = len(valid) < list(covariates).index(place) or len(covariates) < len(labels)
        lacks_factor = any(name in labels and name not in valid for name in covariate.of or ())
        if not (some_dropped and lacks_factor):
            spec = extend(spec, place, covariates=(*spec.covariates, covariate))
    return spec


def _named_columns(part: Any, place: str = "") -> Iterator[tuple[str, str]]:
    """Of a spec or a part of it, valid or not. A join's columns are in its own table, but for its key."""
    if isinstance(part, str) and 0 < len(part) <= 200 and _COLUMN_FIELD.fullmatch(place):
        yield place, part
    elif place.count(".") < _DEEPEST_FIELD and isinstance(part, Mapping | BaseModel):
        for name, value in list(dict(part).items())[:_MAX_LISTED]:
            yield from _named_columns(value, f"{place}.{name}".lstrip("."))
    elif isinstance(part, list | tuple) and not place.endswith("]"):
        for at, item in enumerate(part[:LONGEST_HORIZON]):
            yield from _named_columns(item, f"{place}[{at}]")
