"""Every fault in a spec, and as much of it as is sound."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from riskcast.onboarding.findings import Finding, distinct
from riskcast.spec import Join, Spec
from riskcast.spec.covariates import Covariate
from riskcast.spec.schema import describe

UNASSIGNED = "unassigned_codes"
"""The field that keeps a draft from being a spec."""
ROLES = ("subject", "time", "end_time", "status", "origin", "weight")

_MOST_LISTED = 300
_SETTINGS = ("clock", "entry", "date_order", "status_lead")
_NOT_CONFIRMED = (
    f"`{UNASSIGNED}`: this is a draft. Move each of these statuses to `event`, `exits` or `data.active_codes`, and "
    "remove the field."
)


@dataclass(frozen=True)
class SpecReading:
    spec: Spec | None
    """Without its faulty covariates and options; None if what remains does not say how to read a history."""
    covariates: dict[str, Covariate]
    """The sound ones, by their place in the spec as given."""
    joins: dict[str, Join]
    columns: dict[str, str]
    """Every column that it names, by place."""
    problems: list[Finding]


def read_spec(given: object) -> SpecReading:
    fields = given.model_dump() if isinstance(given, Spec) else given
    problems: list[Finding] = []
    if not isinstance(fields, Mapping):
        return SpecReading(None, {}, {}, {}, [Finding("invalid_spec", "A spec is a JSON object. See the manual.")])
    whole = _validate(Spec, fields, (), problems)
    # Checks that span fields stop at their first fault, so the parts are put together again one at a time.
    problems = [each for each in problems if each.field]
    joins, covariates = _sound(Join, fields, "joins", problems), _sound(Covariate, fields, "covariates", problems)
    spec = whole or _assemble(fields, joins, covariates, problems)
    if spec:
        covariates = {place: each for place, each in covariates.items() if any(each == it for it in spec.covariates)}
    return SpecReading(spec, covariates, joins, dict(_columns(fields)), distinct(problems))


def _validate(schema: type[Any], fields: Any, at: Sequence[str | int], problems: list[Finding]) -> Any:
    try:
        return TypeAdapter(schema).validate_python(fields)
    except ValidationError as refusal:
        errors = refusal.errors(include_url=False, include_input=False)
    for error in errors[:_MOST_LISTED]:
        loc = (*at, *error["loc"])
        # pydantic counts a list as too short once it has refused the items in it.
        if error["type"] == "too_short" and any(other["loc"][:-1] == error["loc"] for other in errors[:_MOST_LISTED]):
            continue
        if error["type"] == "too_short":
            error["msg"] = f"list at least {error['ctx']['min_length']}"
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in loc).lstrip(".")
        detail = _NOT_CONFIRMED if place == UNASSIGNED else describe([{**error, "loc": loc}])
        problems.append(Finding("invalid_spec", detail, place or None))
    return None


def _listed(fields: Mapping[str, Any], name: str) -> list[Any]:
    items = fields.get(name)
    return list(items[:_MOST_LISTED]) if isinstance(items, list | tuple) else []


def _known(schema: Any, fields: Any) -> Any:
    if isinstance(fields, Mapping):
        return {name: value for name, value in fields.items() if name in schema.model_fields}
    return fields


def _sound(schema: type[Any], fields: Mapping[str, Any], name: str, problems: list[Finding]) -> dict[str, Any]:
    items = enumerate(_listed(fields, name))
    found = {f"{name}[{at}]": _validate(schema, _known(schema, item), (name, at), problems) for at, item in items}
    return {place: item for place, item in found.items() if item}


def _assemble(
    fields: Mapping[str, Any], joins: dict[str, Join], covariates: dict[str, Covariate], problems: list[Finding]
) -> Spec | None:
    faulty = {each.field for each in problems}
    core = _known(Spec, fields) | {"dataset": None, "covariates": (), "joins": (), "options": {}}
    for name in ("data", "event"):
        core[name] = _known(Spec.model_fields[name].annotation, core.get(name))
    if isinstance(core["data"], dict):
        bad = {name for name in _SETTINGS if f"data.{name}" in faulty}
        core["data"] = {name: value for name, value in core["data"].items() if name not in bad}
    if "horizon" in faulty:
        core["horizon"] = 1
    found: list[Finding] = []
    spec: Spec | None = _validate(Spec, core, (), found)
    problems += [each for each in found if each.field not in faulty]
    if spec is None:
        return None

    def plus(spec: Spec, place: str, **more: Any) -> Spec:
        found: list[Finding] = []
        larger = _validate(Spec, dict(spec) | more, (), found)
        problems.extend(Finding(each.code, each.detail, each.field or place) for each in found)
        return larger or spec

    options = _known(Spec.model_fields["options"].annotation, fields.get("options", {}))
    if "horizon" not in faulty:
        spec = plus(spec, "options", options=options)
    for place, join in joins.items():
        spec = plus(spec, place, joins=(*spec.joins, join))
    items = [item for item in _listed(fields, "covariates") if isinstance(item, Mapping)]
    labels = [item.get("name") or item.get("column") for item in items]
    for place, covariate in covariates.items():
        sound = [each.label for each in spec.covariates]
        # A faulty factor has been reported already.
        lost = len(sound) < list(covariates).index(place) or len(covariates) < len(labels)
        if not (lost and any(name in labels and name not in sound for name in covariate.of or ())):
            spec = plus(spec, place, covariates=(*spec.covariates, covariate))
    return spec


def _columns(fields: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    places = [(f"data.{role}", fields.get("data"), role) for role in ROLES]
    for name, key in (("covariates", "column"), ("joins", "key")):
        places += [(f"{name}[{at}].{key}", item, key) for at, item in enumerate(_listed(fields, name))]
    for place, part, key in places:
        column = part.get(key) if isinstance(part, Mapping) else getattr(part, key, None)
        if isinstance(column, str) and 0 < len(column) <= 200:
            yield place, column
