"""The questions that a draft spec leaves open, and the user's answers to them."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, Field

from riskcast.errors import InputError, list_some, quote
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.roles import ColumnRoles
from riskcast.onboarding.statuses import Meaning, StatusCode
from riskcast.spec import DateOrder
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import Code, Name
from riskcast.spec.schema import Strict

Codes = Annotated[
    tuple[Code, ...],
    Field(max_length=200),
    BeforeValidator(lambda codes: [codes] if isinstance(codes, str | int | float) else codes),
]


class Answers(Strict):
    """What the user says that the columns and the status codes mean."""

    event: Codes = ()
    """The statuses that mean the event."""
    exits: Codes = ()
    """The statuses that end a history in another way; each becomes an exit."""
    active: Codes = ()
    """The statuses that mean nothing has happened yet."""
    subject: Name | None = None
    time: Name | None = None
    end_time: Name | None = None
    status: Name | None = None
    origin: Name | None = None
    date_order: DateOrder | None = None

    def meanings(self) -> dict[str, Meaning]:
        """The meaning of each status, by its `code_key`."""
        given: dict[Meaning, Codes] = {"event": self.event, "exit": self.exits, "active": self.active}
        meanings: dict[str, Meaning] = {}
        for meaning, codes in given.items():
            for code in codes:
                if meanings.setdefault(code_key(code), meaning) != meaning:
                    raise InputError("invalid_request", f"The status {quote(code)} is given two meanings. Keep one.")
        return meanings


def describe_wide_layout(roles: ColumnRoles) -> str:
    groups = list_some(
        (f"{quote(names[0])} to {quote(names[-1])}" for names in roles.wide_groups), len(roles.wide_groups)
    )
    return f"The table is wide, not long: each subject has one row, with a column for each period ({groups})."


def missing_roles(roles: ColumnRoles) -> Iterator[Finding]:
    """A question, if a column that every spec needs was not found."""
    status = roles.column("status")
    if roles.layout == "wide":
        repair = (
            "Riskcast needs a row for each subject and period, with a time and a status. Unpivot the table; or, if a "
            "column holds each subject's follow-up time, name it as the `end_time`."
        )
        yield Finding("wide_table", f"{describe_wide_layout(roles)} {repair}")
    elif roles.layout == "unknown":
        if roles.is_longitudinal:
            role, purpose = "time", "when each row's values held"
        else:
            role, purpose = "end_time", "how long each subject, with its one row, was followed"
        yield Finding("no_time", f"No column seems to say {purpose}. Name it as the `{role}`.", f"data.{role}")
    elif status is None:
        few = [quote(name) for name, each in roles.profiles.items() if 2 <= len(each.unique) <= 5]
        hint = f" These have few values: {list_some(few, len(few), 8)}." if few else ""
        yield Finding("no_status", f"No column looks like a status. Name it as the `status`.{hint}", "data.status")
    elif roles.layout == "tape" and len(status.unique) > 1 and status.filled.all() and roles.is_constant(status):
        detail = (
            f"{quote(status.name)} never changes within a subject, so it does not say when an outcome happened. "
            "Name the column that does as the `end_time`, or name another `status`."
        )
        yield Finding("no_time", detail, "data.end_time")
    elif roles.layout == "one_row" and not roles.chosen.keys() & {"time", "origin"} and _has_dates(roles):
        yield Finding("no_time", "No column seems to say when follow-up began. Name it as the `origin`.", "data.origin")


def _has_dates(roles: ColumnRoles) -> bool:
    return any((column := roles.column(role)) and column.kind == "date" for role in ("time", "end_time"))


def ambiguous_dates(roles: ColumnRoles) -> list[ColumnProfile]:
    """The time columns whose dates could be read with either the day or the month first."""
    return [each for role in ("time", "end_time", "origin") if (each := roles.column(role)) and each.guessed_order]


def open_questions(roles: ColumnRoles, statuses: list[StatusCode]) -> Iterator[Finding]:
    """What the user must still answer once the roles are known."""
    name = str(roles.chosen["status"].value)
    if unassigned := [quote(each.code) for each in statuses if each.meaning is None]:
        listed = list_some(unassigned, len(unassigned), 10)
        detail = f"Say which of {listed} in {quote(name)} mean the `event`, which are `exits`, and which are `active`."
        yield Finding("unassigned_status", detail, "event.codes", name)
    elif not any(each.meaning == "event" for each in statuses):
        yield Finding("no_events", f"Say which status in {quote(name)} means the `event`.", "event.codes", name)
    for each in ambiguous_dates(roles)[:1]:
        detail = f'{quote(each.name)} does not show the order of its dates. Give `date_order`, such as "day_first".'
        yield Finding("ambiguous_date", detail, "data.date_order", each.name)


def draft_warnings(roles: ColumnRoles, statuses: list[StatusCode], answers: Answers) -> Iterator[Finding]:
    """Where the answers or the layout disagree with the data."""
    name = str(roles.chosen["status"].value)
    present = {code_key(each.code) for each in statuses}
    for code in (*answers.event, *answers.exits, *answers.active):
        if code_key(code) not in present:
            yield Finding("absent_status", f"{quote(name)} never holds {quote(code)}. Check its spelling.", column=name)
    for each in statuses:
        if each.meaning in ("event", "exit") and not each.final:
            detail = f"{quote(each.code)} is {each.evidence}. Only its first row counts; later rows are dropped."
            yield Finding("status_not_final", detail, column=name)
    if roles.layout == "one_row" and roles.wide_groups:
        repair = "If these are values over time, they were not known at the start: unpivot them."
        yield Finding("wide_table", f"{describe_wide_layout(roles)} {repair}")
