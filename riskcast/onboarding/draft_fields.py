"""The `data`, `event` and `exits` fields of a draft spec."""

import re
from collections.abc import Sequence
from typing import Any

from riskcast.onboarding.questions import Answers, ambiguous_dates
from riskcast.onboarding.roles import Choice, ColumnRoles
from riskcast.onboarding.statuses import StatusCode
from riskcast.spec.codes import code_key

INFERRED_ROLES = ("subject", "time", "end_time", "status", "origin")
_MAX_EXITS = 20


def data_fields(roles: ColumnRoles, answers: Answers) -> tuple[dict[str, Any], list[Choice]]:
    """The spec's `data`, and the choices made for its fields other than the roles."""
    settings = []
    time, status = roles.column("time"), roles.column("status")
    if time and time.kind == "number":
        if "origin" in roles.chosen:
            settings.append(Choice("data.clock", "calendar", "subjects start at different times on one time line"))
        elif time.unique[0] >= 1900 and time.unique[-1] <= 2200:
            settings.append(Choice("data.clock", "calendar", "the times look like years"))
    if roles.layout == "tape" and status and status.name_has("next"):
        settings.append(Choice("data.status_lead", 1, "the status is named as the next period's"))
    data: dict[str, Any] = {role: roles.chosen[role].value for role in INFERRED_ROLES if role in roles.chosen}
    data |= {each.field.removeprefix("data."): each.value for each in settings}
    if order := answers.date_order or next((each.guessed_order for each in ambiguous_dates(roles)), None):
        data["date_order"] = order
    return data, settings


def with_causes(
    data: dict[str, Any], event: Sequence[str], exits: Sequence[str], active: Sequence[str]
) -> dict[str, Any]:
    names: list[str] = []
    exits = list({code_key(code): code for code in exits}.values())
    for at, code in enumerate([event[0] if len(event) == 1 else "", *exits]):
        name = re.sub(r"\W+", "_", code.lower()).strip("_")[:100]
        if not re.search(r"[^\W\d]", name):
            name = f"exit_{name}".rstrip("_") if at else "event"
        names.append(f"{name}_{at}" if name in names else name)
    return {
        "data": data | {"active_codes": list(active)},
        "event": {"name": names[0], "codes": list(event)},
        "exits": [{"name": name, "codes": [code]} for name, code in zip(names[1:], exits, strict=True)],
    }


def provisional_causes(roles: ColumnRoles, data: dict[str, Any], statuses: list[StatusCode]) -> dict[str, Any]:
    """Causes to screen covariates by, until the user has said what the statuses mean.

    Each final status is a cause, and the rarest that has ten subjects is the event.
    """
    candidates = statuses if roles.layout in ("visits", "one_row") else statuses[1:]
    closing = [each for each in candidates if each.final][: _MAX_EXITS + 1]
    closing.sort(key=lambda each: (each.subjects < 10, each.subjects))
    causes = [{"name": each.code[:200] or " ", "codes": [each.code]} for each in closing]
    event, *exits = causes or [{"name": "none", "codes": ["\0"]}]
    active = [each.code for each in statuses if each not in closing]
    return {"data": data | {"active_codes": active}, "event": event, "exits": exits}
