"""The `data`, `event` and `exits` fields of a draft spec."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

import polars as pl

from riskcast.errors import InputError, quote
from riskcast.io.date_cells import cell_key
from riskcast.onboarding.answers import ROLES, Outcome
from riskcast.onboarding.draft_table import DraftTable
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.roles import Choice, ColumnRoles
from riskcast.onboarding.statuses import StatusCode, Statuses
from riskcast.spec.codes import code_key, code_text

_MAX_EXITS = 20
_MAX_PLACEHOLDERS = 5


def data_fields(table: DraftTable, statuses: Statuses) -> tuple[dict[str, Any], list[Choice]]:
    """The spec's `data`, and the choices made for its fields other than the roles."""
    roles, answers, settings = table.roles, table.answers, []
    time, status = roles.column("time"), roles.column("status")
    if time and time.kind == "number":
        if "origin" in roles.chosen or (roles.is_longitudinal and roles.is_calendar(time)):
            settings.append(Choice("data.clock", "calendar", "subjects start at different times on one time line"))
        elif time.unique[0] >= 1900 and time.unique[-1] <= 2200:
            settings.append(Choice("data.clock", "calendar", "the times look like years"))
    if follows_last_column(table, statuses):
        settings.append(Choice("data.entry", "last_row", "the earlier periods are only each subject's past"))
        reason = "each subject has one status, which is taken to be for the period after its last column"
        settings.append(Choice("data.status_lead", 1, reason))
    elif roles.layout == "tape" and status and status.name_has("next"):
        settings.append(Choice("data.status_lead", 1, "the status is named as the next period's"))
    blanks = list(dict.fromkeys(code for each in table.time_columns for code in _impossible_dates(each)))
    data: dict[str, Any] = {role: roles.chosen[role].value for role in ROLES if role in roles.chosen}
    data |= answers.model_dump(include={"as_of", "entry", "cure_after", "epoch"}, exclude_none=True)
    data |= {each.field.removeprefix("data."): each.value for each in settings}
    guessed = next((each.guessed_order for each in table.time_columns if each.guessed_order), None)
    shown = {each.shown_order for each in table.time_columns} - {None}
    if order := answers.date_order or guessed or (shown.pop() if len(shown) == 1 else None):
        data["date_order"] = order
    if table.wide:
        data["wide"] = table.wide.model_dump(mode="json")
    if 0 < len(blanks) <= _MAX_PLACEHOLDERS:
        data["missing_times"] = blanks
        settings.append(Choice("data.missing_times", ", ".join(blanks), "a date so far off stands for none"))
    return data, settings


def _impossible_dates(profile: ColumnProfile) -> list[str]:
    """Such as 9999-12-31. A year such as 0219 is more likely a slip, and is left for a fit to refuse."""
    if profile.kind != "date" or profile.column is None or not profile.error:
        return []
    cells = pl.Series(profile.column.cells).filter(~profile.filled).unique(maintain_order=True).head(100)
    return [
        code_text(cell) for cell in cells if isinstance(day := cell_key(cell), date) and day.year in (1, 2999, 9999)
    ]


def follows_last_column(table: DraftTable, statuses: Statuses) -> bool:
    """Whether a wide table gives one outcome for each subject, and no time for it."""
    if table.wide is None or table.roles.layout != "tape" or not statuses.columns:
        return False
    return {each.name for each in table.wide.measures}.isdisjoint(statuses.columns)


def with_causes(data: dict[str, Any], outcomes: Sequence[Outcome], active: Sequence[str]) -> dict[str, Any]:
    """All the event's answers make one cause. Each answer for an exit makes its own, unless they share a name."""
    exits: dict[object, list[Outcome]] = {}
    for each in (each for each in outcomes if each.meaning == "exit"):
        exits.setdefault(each.name or (each if each.code is None else (code_key(each.code),)), []).append(each)
    names: list[str] = []
    causes = []
    for at, group in enumerate([[each for each in outcomes if each.meaning == "event"], *exits.values()]):
        name = next((each.name for each in group if each.name), None) or _name(group, is_event=at == 0)
        names.append(f"{name}_{at}" if name in names else name)
        causes.append({"name": names[-1]} | _cause(group))
    return {"data": data | {"active_codes": list(dict.fromkeys(active))}, "event": causes[0], "exits": causes[1:]}


def _name(group: Sequence[Outcome], *, is_event: bool) -> str:
    text, first = "", next(iter(group), None)
    if first and (len(group) == 1 or not is_event):
        text = first.code or first.time or ""
        if rule := first.rule:
            code = rule.codes[0] if len(rule.codes) == 1 else ""
            is_flag = code_key(code) in ("", "1", "y", "yes", "true")
            text = rule.column if is_flag else code if re.search(r"[^\W\d]", code) else f"{rule.column} {code}"
    name = re.sub(r"\W+", "_", text.lower()).strip("_")[:100]
    if re.search(r"[^\W\d]", name):
        return name
    return "event" if is_event else f"exit_{name}".rstrip("_")


def _cause(group: Sequence[Outcome]) -> dict[str, Any]:
    times = list(dict.fromkeys(each.time for each in group))
    if len(times) > 1:
        detail = (
            f"One cause takes one time, but only some of its answers have {quote(next(filter(None, times)))}. "
            "Give the others as exits, or give all the same time."
        )
        raise InputError("invalid_request", detail)
    timed = {"time": times[0]} if times and times[0] else {}
    if len(group) == 1 and group[0].status and group[0].rule:
        return {"status": group[0].status, "codes": list(group[0].rule.codes)} | timed
    codes = list({code_key(each.code): each.code for each in group if each.code is not None}.values())
    rules = [each.rule.model_dump(mode="json", exclude_defaults=True) for each in group if each.rule]
    return ({"codes": codes} if codes or not (rules or timed) else {}) | ({"when": rules} if rules else {}) | timed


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
