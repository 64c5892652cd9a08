"""A draft of a spec from a table's columns, with a reason for each choice. The user says what the statuses mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, Notice, quote
from riskcast.io.frames import to_frame
from riskcast.io.table import find_column, missing_column, readable, user_columns
from riskcast.onboarding.asking import Answers, doubts, missing_roles, open_dates, open_questions, why_wide
from riskcast.onboarding.fates import Fates
from riskcast.onboarding.faults import UNASSIGNED, read_spec
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.identity import find_subject
from riskcast.onboarding.offers import ROW, ColumnUse, Offers
from riskcast.onboarding.pace import choose_pace
from riskcast.onboarding.profiles import Profile, read_profiles
from riskcast.onboarding.roles import Choice, Layout, Roles
from riskcast.onboarding.salvage import salvage
from riskcast.onboarding.sampling import Sampler, sampled
from riskcast.onboarding.statuses import StatusCode, list_statuses
from riskcast.spec import DateOrder
from riskcast.spec.codes import code_key
from riskcast.spec.schema import validated

MOST_ROWS, MOST_CELLS = 300_000, 6_000_000

_ROLES = ("subject", "time", "end_time", "status", "origin")
_MOST_EXITS = 20
_LAYOUTS = {
    "tape": "Each row gives a subject's status as of its time.",
    "visits": "Each row is a visit, and repeats the end of follow-up and the status then.",
    "start_stop": "Each row covers a span of time, and its status says how the span ends.",
    "one_row": "Each subject has one row, with the end of its follow-up.",
    "unknown": "The columns do not show a layout.",
}


@dataclass(frozen=True, kw_only=True)
class Suggestion:
    ready: bool = False
    """Whether no question is left, so that `spec` is valid."""
    spec: dict[str, Any] | None = None
    """Null if the roles cannot be told. Until each status has its meaning, a fit refuses it."""
    layout: Layout = "unknown"
    layout_reason: str = _LAYOUTS["unknown"]
    questions: list[Finding]
    """What the user must settle."""
    choices: list[Choice] = field(default_factory=list)
    statuses: list[StatusCode] = field(default_factory=list)
    columns: list[ColumnUse] = field(default_factory=list)
    """Those that have no role."""
    warnings: list[Finding] = field(default_factory=list)
    subject_share: float = 1.0
    """Under 1 if only a sample of the subjects was read."""


def suggest(
    data: Any,
    *,
    event: Sequence[str | float] | str | float = (),
    exits: Sequence[str | float] | str | float = (),
    active: Sequence[str | float] | str | float = (),
    subject: str | None = None,
    time: str | None = None,
    end_time: str | None = None,
    status: str | None = None,
    origin: str | None = None,
    date_order: DateOrder | None = None,
) -> Suggestion:
    """A draft spec for a frame or a file. It is valid once `event`, `exits` and `active` give each status a meaning.

    The other arguments correct what was worked out from the columns.
    """
    roles = dict(zip(_ROLES, (subject, time, end_time, status, origin), strict=True))
    given = {"event": event, "exits": exits, "active": active, "date_order": date_order} | roles
    answers = validated(Answers, given, "invalid_request")
    frame, notices = to_frame(data, None)
    sample = sampler(frame.height, len(user_columns(frame)), answers)
    return suggest_frame(sample(frame), answers, notices, sample.share)


def sampler(rows: int, columns: int, answers: Answers) -> Sampler:
    return Sampler.within(MOST_ROWS, MOST_CELLS, rows, columns, answers.subject)


def suggest_frame(frame: pl.DataFrame, answers: Answers, notices: Sequence[Notice], share: float) -> Suggestion:
    """`frame` holds this `share` of the subjects."""
    if frame.is_empty():
        raise InputError("no_rows", "The data has no rows. Pass at least one.")
    found = _suggest(frame, answers)
    said = [*sampled(share, "The counts are the sample's, and it may lack a rare status."), *notices]
    return replace(found, warnings=[*map(Finding.of, said), *found.warnings], subject_share=share)


def _suggest(frame: pl.DataFrame, answers: Answers) -> Suggestion:
    meanings, given = answers.meanings(), _given_roles(frame, answers)
    guess = (given["subject"], "you named it") if "subject" in given else find_subject(frame)
    if guess is None:
        detail = "No column looks like ids. Name it as the `subject`; if each row is a subject, add a row number."
        return Suggestion(questions=[Finding("no_subject", detail, "data.subject")])
    ids = readable(frame[guess[0]]).alias("").cast(pl.String).str.strip_chars().fill_null("").rank("dense").to_numpy()
    chosen = {"subject": Choice("data.subject", *guess)}
    roles = Roles(read_profiles(frame, answers.date_order), ids.astype(np.int64) - 1, given, chosen)
    for role in given.keys() & {"time", "end_time", "origin"}:
        _check_time(roles.profiles[given[role]], role)
    roles.settle()
    statuses = list(list_statuses(roles, meanings))
    found = Suggestion(
        layout=roles.layout,
        layout_reason=_LAYOUTS.get(roles.layout) or why_wide(roles),
        questions=list(missing_roles(roles)),
        choices=[roles.chosen[role] for role in _ROLES if role in roles.chosen],
        statuses=statuses,
    )
    if found.questions:
        return found

    pace = choose_pace(roles)
    data, settings = _data(roles, answers)
    common: dict[str, Any] = {"period": pace[0].value, "horizon": pace[1].value}
    spec = _with_causes(data, answers.event, answers.exits, answers.active) | common
    questions = list(open_questions(roles, statuses))
    if unassigned := [each.code for each in statuses if each.meaning is None]:
        spec[UNASSIGNED] = unassigned
    trial = _stand_in(roles, data, statuses) | common if unassigned or not answers.event else spec
    covariates, columns, faults = _offer(frame, roles, trial)
    warnings = [*faults, *doubts(roles, statuses, answers)]
    if any(each.code == "ambiguous_date" for each in questions):
        spec["data"]["date_order"] = "?"
    spec["covariates"] = covariates
    if not questions:
        questions = read_spec(spec).problems
    choices = [*found.choices, *settings, *pace]
    return replace(
        found, ready=not questions, spec=spec, questions=questions, choices=choices, columns=columns, warnings=warnings
    )


def _given_roles(frame: pl.DataFrame, answers: Answers) -> dict[str, str]:
    given, present = {}, user_columns(frame)
    for role in _ROLES:
        if name := getattr(answers, role):
            if (found := find_column(name, present, ())) is None:
                raise missing_column(name, present, "The data")
            readable(frame[found].clear())
            given[role] = found
    if len(set(given.values())) < len(given):
        raise InputError("invalid_request", "One column is given two roles. Keep one.")
    return given


def _check_time(profile: Profile, role: str) -> None:
    if profile.kind not in ("number", "date") or len(profile.kinds) == 0:
        detail = f"Column {quote(profile.name)} holds neither numbers nor dates. Name another as the `{role}`."
        raise InputError("not_a_date", detail)


def _data(roles: Roles, answers: Answers) -> tuple[dict[str, Any], list[Choice]]:
    settings, time, status = [], roles.column("time"), roles.column("status")
    if time and time.kind == "number":
        if "origin" in roles.chosen:
            settings.append(Choice("data.clock", "calendar", "subjects start at different times on one time line"))
        elif time.kinds[0] >= 1900 and time.kinds[-1] <= 2200:
            settings.append(Choice("data.clock", "calendar", "the times look like years"))
    if roles.layout == "tape" and status and status.hints("next"):
        settings.append(Choice("data.status_lead", 1, "the status is named as the next period's"))
    data: dict[str, Any] = {role: roles.chosen[role].value for role in _ROLES if role in roles.chosen}
    data |= {each.field.removeprefix("data."): each.value for each in settings}
    if order := answers.date_order or next((each.guessed_order for each in open_dates(roles)), None):
        data["date_order"] = order
    return data, settings


def _with_causes(
    data: dict[str, Any], event: Sequence[str], exits: Sequence[str], active: Sequence[str]
) -> dict[str, Any]:
    names: list[str] = []
    exits = list({code_key(code): code for code in exits}.values())
    for at, code in enumerate([event[0] if len(event) == 1 else "", *exits]):
        name = re.sub(r"\W+", "_", code.lower()).strip("_")[:100]
        name = name if re.search(r"[^\W\d]", name) else f"exit_{name}".rstrip("_") if at else "event"
        names.append(f"{name}_{at}" if name in names else name)
    return {
        "data": data | {"active_codes": list(active)},
        "event": {"name": names[0], "codes": list(event)},
        "exits": [{"name": name, "codes": [code]} for name, code in zip(names[1:], exits, strict=True)],
    }


def _stand_in(roles: Roles, data: dict[str, Any], statuses: list[StatusCode]) -> dict[str, Any]:
    """Only for screening columns until the user has spoken: each final status is an outcome, and the rarest leads."""
    could_close = statuses if roles.layout in ("visits", "one_row") else statuses[1:]
    closing = [each for each in could_close if each.final][: _MOST_EXITS + 1]
    closing.sort(key=lambda each: (each.subjects < 10, each.subjects))
    causes = [{"name": each.code[:200] or " ", "codes": [each.code]} for each in closing]
    event, *exits = causes or [{"name": "none", "codes": ["\0"]}]
    active = [each.code for each in statuses if each not in closing]
    return {"data": data | {"active_codes": active}, "event": event, "exits": exits}


def _offer(
    frame: pl.DataFrame, roles: Roles, fields: dict[str, Any]
) -> tuple[list[dict[str, Any]], list[ColumnUse], list[Finding]]:
    reading, row = read_spec(fields), pl.int_range(pl.len()).alias(ROW)
    book, faults = salvage(frame.with_columns(row), reading.spec, {}) if reading.spec else (None, reading.problems)
    if book is None or not (book.timing.duration > 0).any():
        detail = "No history can be read with these roles, so no column was screened or offered. Correct the roles."
        return [], [], [*faults, Finding("no_covariates", detail, "covariates")]
    covariates, columns = Offers(roles, Fates.of(book)).make()
    if not book.spec.counts_from_first_row and "time_since_origin" not in frame and book.timing.duration.max() > 1:
        covariates.append({"kind": "time_since_origin"})
        columns.append(ColumnUse("time_since_origin", True, "not a column: it lets the rates change with age"))
    return covariates, columns, faults
