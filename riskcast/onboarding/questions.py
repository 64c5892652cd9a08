"""The questions that a draft spec leaves open, and its doubts about the answers."""

from collections.abc import Iterator

import numpy as np

from riskcast.errors import counted, list_some, quote
from riskcast.io.dates import show_date
from riskcast.numerics.arrays import Flags, ends_group
from riskcast.onboarding import wide
from riskcast.onboarding.draft_fields import follows_last_column
from riskcast.onboarding.draft_table import DraftTable
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.roles import ColumnRoles
from riskcast.onboarding.serial_dates import describe_epochs
from riskcast.onboarding.statuses import Statuses


def missing_roles(table: DraftTable, statuses: Statuses) -> Iterator[Finding]:
    """A question, if a column that every spec needs was not found. Take only the first."""
    roles = table.roles
    if roles.layout == "wide":
        repair = (
            f'Give `wide_order`: "oldest_first" if {quote(wide.first_column(table.groups))} is the oldest period, or '
            '"newest_first" if it is the newest. Or, if the columns are not periods, name the `end_time`.'
        )
        yield Finding("wide_table", f"{wide.describe(table.groups)} {repair}", "data.wide")
    if "subject" not in roles.chosen and not (table.wide or table.answers.subject) and not _rows_stand_alone(roles):
        detail = 'No column looks like ids. Name it as the `subject`, or answer "none" if each row is a subject.'
        yield Finding("no_subject", detail, "data.subject")
    if roles.layout == "unknown":
        if roles.is_longitudinal:
            role, purpose = "time", "when each row's values held"
        else:
            role, purpose = "end_time", "how long each subject, with its one row, was followed"
        detail = f"No column seems to say {purpose}. Name it as the `{role}`.{_date_columns(roles)}"
        yield Finding("no_time", detail, f"data.{role}")
    if (roles.needs_status and not statuses.columns) or (
        not roles.column("status") and any(it.code is not None for it in table.outcomes)
    ):
        few = [quote(name) for name, each in roles.profiles.items() if 2 <= len(each.unique) <= 5]
        hint = f" These have few values: {list_some(few, len(few), 8)}." if few else ""
        detail = f"No column looks like a status. Name it as the `status`.{hint}{_date_columns(roles)}"
        yield Finding("no_status", detail, "data.status")
    if roles.rivals:
        listed = list_some(map(quote, roles.rivals), len(roles.rivals))
        detail = f"Any of {listed} could be when follow-up ends. Name one as the `end_time`."
        yield Finding("no_time", detail, "data.end_time")
    if roles.rows_are_spells and not table.wide:
        detail = (
            f"The rows of each {quote(roles.chosen['subject'].value)} look like separate follow-ups, not one history. "
            "If they are about different outcomes, use the rows of one. If each is a subject in its own right, answer "
            '`subject` "none"; the errors then ignore that they are related. If they are one history, name the `time`, '
            'and answer `entry` "origin" if it began at time zero.'
        )
        yield Finding("no_subject", detail, "data.subject")
    if roles.layout == "tape" and roles.needs_status and not follows_last_column(table, statuses):
        tested = [roles.profiles[name] for name in statuses.columns]
        if all(len(each.unique) > 1 and each.filled.all() and roles.is_constant(each) for each in tested):
            detail = (
                f"{quote(tested[0].name)} never changes within a subject, so it does not say when an outcome happened. "
                "Name the column that does as the `end_time`, or name another `status`."
            )
            yield Finding("no_time", detail, "data.end_time")
    if roles.layout == "one_row" and roles.needs_status and "end_time" not in roles.chosen:
        detail = "No column seems to say when the status held. Name it as the `end_time`."
        yield Finding("no_time", detail, "data.end_time")
    if not roles.chosen.keys() & {"time", "origin"} and any(each.kind == "date" for each in table.time_columns):
        yield Finding("no_time", "No column seems to say when follow-up began. Name it as the `origin`.", "data.origin")


def _rows_stand_alone(roles: ColumnRoles) -> bool:
    """Whether a table with no ids has an end for each row, which does not count up from row to row as a tape's does."""
    if (end := roles.column("end_time")) is None:
        return roles.layout == "one_row" or bool(roles.column("status"))
    steps = np.diff(end.values)
    if not (rises := steps[steps > 0]).size or (steps < 0).sum() < 2:
        return True
    return bool((np.abs(steps / np.median(rises) - 1) < 0.15).mean() < 0.5)


def _date_columns(roles: ColumnRoles) -> str:
    partly = [name for name, each in roles.profiles.items() if each.kind == "date" and not each.filled.all()]
    return f" If a filled date marks an outcome, give `event` as {quote('@' + partly[0])}." if partly else ""


def open_questions(table: DraftTable, statuses: Statuses) -> Iterator[Finding]:
    """What the user must still answer once the roles are known."""
    answers, has_event = table.answers, bool(statuses.rows_with("event").any())
    # A publisher's event needs no answer even if it never happens here; a fit says so.
    has_event |= not answers.event and any(each.meaning == "event" for each in table.outcomes)
    for name in statuses.columns:
        if unassigned := [quote(each.code) for each in statuses.listed if each.meaning is None and each.column == name]:
            listed, has_event = list_some(unassigned, len(unassigned), 10), True
            detail = (
                f"Say which of {listed} in {quote(name)} mean the `event`, which are `exits`, and which are `active`."
            )
            yield Finding("unassigned_status", detail, "event.codes", name)
    if not has_event:
        column = next(iter(statuses.columns), None)
        detail = f"Say which status in {quote(column)} means the `event`." if column else "Say what the `event` is."
        yield Finding("no_events", detail, "event.codes", column)
    for each in [each for each in table.time_columns if each.guessed_order][:1]:
        detail = (
            f"{quote(each.name)} does not show the order of its dates. Give `date_order`: "
            '"day_first" if 01/02/03 is in February 2003, "month_first" if in January, or "year_first" if in 2001.'
        )
        yield Finding("ambiguous_date", detail, "data.date_order", each.name)
    for each in [table.serials[each.name] for each in table.time_columns if each.name in table.serials][:1]:
        detail = f"{quote(each.name)} seems to hold serial dates. Give their `epoch`: {describe_epochs(each)}."
        yield Finding("no_epoch", detail, "data.epoch", each.name)
    if answers.as_of is None and (count := int(_open_with_no_end(table, statuses).sum())):
        last = max(each.unique[-1] for each in table.time_columns)
        shown = show_date(last) if table.time_columns[0].kind == "date" else f"{last:g}"
        detail = (
            f"For {counted(count, 'open subject')}, no column says how long they were followed. Give `as_of`, the time "
            f'when the data were cut, or "latest" for the latest time in them{"" if table.serials else f", {shown}"}.'
        )
        yield Finding("no_as_of", detail, "data.as_of")


def _open_with_no_end(table: DraftTable, statuses: Statuses) -> Flags:
    """By subject. On a tape, such a subject ends at its last row."""
    roles, end = table.roles, table.roles.column("end_time")
    ends = [end] if end else [roles.profiles[each.time] for each in table.outcomes if each.time]
    if not ends or (end is None and roles.is_longitudinal):
        return np.zeros(0, dtype=bool)
    order = roles.order
    has_closed = np.bincount(roles.subject, statuses.rows_with("event", "exit")) > 0
    has_end = np.logical_or.reduce([each.filled for each in ends])[order][ends_group(roles.subject[order])]
    return np.asarray(~has_closed & ~has_end)


def draft_warnings(table: DraftTable, statuses: Statuses) -> Iterator[Finding]:
    """Where the answers or the layout disagree with the data."""
    roles = table.roles
    if not any(each.has_histories for each in table.published):
        for name, code in statuses.absent():
            yield Finding("absent_status", f"{quote(name)} never holds {quote(code)}. Check its spelling.", column=name)
        yield from _returns(table, statuses)
    if follows_last_column(table, statuses) and (time := roles.column("time")):
        last = time.values[roles.order][ends_group(roles.subject[roles.order])]
        if (early := last < last.max()).mean() > 0.05:
            detail = (
                f"The values of {counted(int(early.sum()), 'subject')} stop before the last column, yet each status "
                "is taken to be for the period after the subject's last value. If a status covers the whole span, the "
                "model would be wrong: name the column that says when it held as the `end_time`."
            )
            yield Finding("wide_table", detail, "data.status_lead")
    if roles.layout == "one_row" and table.groups:
        repair = "If these are values over time, they were not known at the start: give `wide_order` to unpivot them."
        yield Finding("wide_table", f"{wide.describe(table.groups)} {repair}")


def _returns(table: DraftTable, statuses: Statuses) -> Iterator[Finding]:
    """Outcomes after which subjects are active again."""
    roles, order = table.roles, table.roles.order
    subject = roles.subject[order]
    is_open = ~statuses.rows_with("event", "exit")[order]
    for meaning in ("exit",) if table.answers.cure_after else ("event", "exit"):
        holds = statuses.rows_with(meaning)[order]  # type: ignore[arg-type]
        returned = len(np.unique(subject[holds & ~ends_group(subject) & np.roll(is_open, -1)]))
        if returned > 0.02 * len(np.unique(subject[holds])):
            outcome = "the event" if meaning == "event" else "an exit"
            detail = (
                f"After {outcome}, {counted(returned, 'subject')} had another status. "
                "Only the first outcome counts, and later rows are dropped."
            )
            if meaning == "event":
                detail += " To have them at risk again after some good periods, give `cure_after`."
            yield Finding("status_not_final", detail, column=next(iter(statuses.columns), None))
