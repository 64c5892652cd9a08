"""Drafts a spec from a table's columns, with a reason for each choice. The user says what the statuses mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.display import Display, Displayed
from riskcast.io.frames import TableSource, to_frame
from riskcast.io.table import find_column, missing_column, readable, user_columns
from riskcast.onboarding.candidates import ROW_NUMBER, CandidateCovariates, ColumnUse
from riskcast.onboarding.draft_fields import INFERRED_ROLES, data_fields, provisional_causes, with_causes
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.lenient_read import lenient_read
from riskcast.onboarding.period import infer_period
from riskcast.onboarding.profiles import ColumnProfile, read_profiles
from riskcast.onboarding.questions import (
    Answers,
    describe_wide_layout,
    draft_warnings,
    missing_roles,
    open_questions,
)
from riskcast.onboarding.roles import Choice, ColumnRoles, Layout
from riskcast.onboarding.sampling import Sampler, sample_notices
from riskcast.onboarding.spec_errors import UNASSIGNED, parse_spec
from riskcast.onboarding.statuses import StatusCode, list_statuses
from riskcast.onboarding.subject_column import find_subject
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.spec import DateOrder
from riskcast.spec.schema import validated

MOST_ROWS, MOST_CELLS = 300_000, 6_000_000

_LAYOUTS = {
    "tape": "Each row gives a subject's status as of its time.",
    "visits": "Each row is a visit, and repeats the end of follow-up and the status then.",
    "start_stop": "Each row covers a span of time, and its status says how the span ends.",
    "one_row": "Each subject has one row, with the end of its follow-up.",
    "unknown": "The columns do not show a layout.",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Suggestion(Displayed):
    """A draft spec from `suggest`, with the reason for each choice and the questions that remain.

    Attributes
    ----------
    ready : bool
        Whether no question is left, so that `spec` can be fitted.
    spec : dict or None
        The draft, or None if a column that it needs was not found. A fit refuses it until each status has a meaning.
    layout : {"tape", "visits", "start_stop", "one_row", "wide", "unknown"}
        How the rows describe each subject's history.
    layout_reason : str
        The layout in a sentence.
    questions : list of Finding
        What you must still answer. Each has a `code`, a `detail`, and where they apply a spec `field` and a `column`.
    choices : list of Choice
        Each inferred `field` of the spec, with its `value`, the `reason`, and any `alternatives`.
    statuses : list of StatusCode
        Each `code` in the status column, with its counts, the `evidence` of what it means, and your `meaning` for it.
    columns : list of ColumnUse
        Each `column` that has no role: whether it is `offered` as a covariate, and the `reason`.
    warnings : list of Finding
        What is doubtful in the data or in your answers.
    subject_share : float
        The share of the subjects that was read. It is under 1 if a large table was sampled.

    Examples
    --------
    >>> draft = riskcast.suggest(examples.pbc())
    >>> draft.ready, draft.layout
    (False, 'visits')
    >>> [question.code for question in draft.questions]
    ['unassigned_status']
    """

    ready: bool = False
    """Whether no question is left, so that `spec` is valid."""
    spec: dict[str, object] | None = None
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

    def _display(self) -> Display:
        state = "ready to fit" if self.ready else f"{counted(len(self.questions), 'question')} to answer"
        facts: dict[str, object] = {f"question {at}": each.detail for at, each in enumerate(self.questions[:3], 1)}
        facts["layout"] = self.layout
        facts["statuses"] = [f"{quote(each.code)} = {each.meaning or '?'}" for each in self.statuses]
        facts["covariates"] = [each.column for each in self.columns if each.offered]
        facts["left out"] = [each.column for each in self.columns if not each.offered]
        choices = [{"field": each.field, "value": str(each.value), "reason": each.reason} for each in self.choices]
        warnings = [each.as_notice() for each in self.warnings]
        return Display(f"Suggestion: {state}", facts, pl.DataFrame(choices), warnings)


def suggest(
    data: TableSource,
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
    """Draft a spec from a table's columns.

    The layout, the columns' roles, the period, the horizon and the covariates are inferred. Columns that seem to leak
    the outcome are left out. The meaning of a status is never guessed: the draft can be fitted only once `event`,
    `exits` and `active` cover every status.

    Parameters
    ----------
    data : DataFrame, LazyFrame, path or File
        The histories, as a polars or pandas frame or a file. A large table is read as a sample of its subjects.
    event : str, number or sequence of them, optional
        The statuses that mean the event to predict.
    exits : str, number or sequence of them, optional
        The statuses that end a history in another way. Each becomes a competing risk.
    active : str, number or sequence of them, optional
        The statuses that mean that nothing has happened yet.
    subject : str, optional
        The column of ids. This and the next four are inferred unless you name them.
    time : str, optional
        The column that says when each row's values held.
    end_time : str, optional
        The column that says when a row's interval, or the subject's follow-up, ends.
    status : str, optional
        The column of statuses.
    origin : str, optional
        The column that says when each subject began, such as a loan's origination date.
    date_order : {"day_first", "month_first", "year_first"}, optional
        How to read dates such as 01/02/2024, if the column does not show it.

    Returns
    -------
    Suggestion
        The draft in `spec`, with its reasons and any open questions.

    Raises
    ------
    InputError
        If `data` cannot be read as a table, a column that you name cannot take its role, or a status has two meanings.

    See Also
    --------
    check : Try a spec on the data without fitting it.

    Examples
    --------
    >>> draft = riskcast.suggest(examples.pbc(), event=2, exits=1, active=0)
    >>> draft.ready
    True
    >>> draft.spec["data"]
    {'subject': 'id', 'time': 'day', 'end_time': 'futime', 'status': 'status', 'active_codes': ['0']}
    """
    roles = dict(zip(INFERRED_ROLES, (subject, time, end_time, status, origin), strict=True))
    given = {"event": event, "exits": exits, "active": active, "date_order": date_order} | roles
    answers = validated(Answers, given, "invalid_request")
    frame, notices = to_frame(data, None)
    sample = sampler(frame.height, len(user_columns(frame)), answers)
    return suggest_frame(sample(frame), answers, notices, sample.share)


def sampler(rows: int, columns: int, answers: Answers) -> Sampler:
    return Sampler.within(MOST_ROWS, MOST_CELLS, rows, columns, answers.subject)


def suggest_frame(frame: pl.DataFrame, answers: Answers, notices: Sequence[Notice], share: float) -> Suggestion:
    """`suggest` for a table that has been read, of whose subjects `frame` holds this `share`."""
    if frame.is_empty():
        raise InputError("no_rows", "The data has no rows. Pass at least one.")
    found = _suggest(frame, answers)
    notices = [*sample_notices(share, "The counts are the sample's, and it may lack a rare status."), *notices]
    return replace(found, warnings=[*map(Finding.of, notices), *found.warnings], subject_share=share)


def _suggest(frame: pl.DataFrame, answers: Answers) -> Suggestion:
    meanings = answers.meanings()
    given = _given_roles(frame, answers)
    guess = (given["subject"], "you named it") if "subject" in given else find_subject(frame)
    if guess is None:
        detail = "No column looks like ids. Name it as the `subject`; if each row is a subject, add a row number."
        return Suggestion(questions=[Finding("no_subject", detail, "data.subject")])
    ids = readable(frame[guess[0]]).alias("").cast(pl.String).str.strip_chars().fill_null("").rank("dense").to_numpy()
    chosen = {"subject": Choice("data.subject", *guess)}
    roles = ColumnRoles(read_profiles(frame, answers.date_order), ids.astype(np.int64) - 1, given, chosen)
    for role in given.keys() & {"time", "end_time", "origin"}:
        _check_time(roles.profiles[given[role]], role)
    roles.infer()
    statuses = list(list_statuses(roles, meanings))
    found = Suggestion(
        layout=roles.layout,
        layout_reason=_LAYOUTS.get(roles.layout) or describe_wide_layout(roles),
        questions=list(missing_roles(roles)),
        choices=[roles.chosen[role] for role in INFERRED_ROLES if role in roles.chosen],
        statuses=statuses,
    )
    if found.questions:
        return found

    period, horizon = infer_period(roles)
    data, settings = data_fields(roles, answers)
    common: dict[str, Any] = {"period": period.value, "horizon": horizon.value}
    spec = with_causes(data, answers.event, answers.exits, answers.active) | common
    questions = list(open_questions(roles, statuses))
    if unassigned := [each.code for each in statuses if each.meaning is None]:
        spec[UNASSIGNED] = unassigned
    screening_spec = spec
    if unassigned or not answers.event:
        screening_spec = provisional_causes(roles, data, statuses) | common
    covariates, columns, problems = _suggest_covariates(frame, roles, screening_spec)
    warnings = [*problems, *draft_warnings(roles, statuses, answers)]
    if any(each.code == "ambiguous_date" for each in questions):
        spec["data"]["date_order"] = "?"
    spec["covariates"] = covariates
    if not questions:
        questions = parse_spec(spec).problems
    choices = [*found.choices, *settings, period, horizon]
    return replace(
        found, ready=not questions, spec=spec, questions=questions, choices=choices, columns=columns, warnings=warnings
    )


def _given_roles(frame: pl.DataFrame, answers: Answers) -> dict[str, str]:
    given = {}
    present = user_columns(frame)
    for role in INFERRED_ROLES:
        if name := getattr(answers, role):
            if (found := find_column(name, present, ())) is None:
                raise missing_column(name, present, "The data")
            readable(frame[found].clear())  # Refuses a column of an unusable type.
            given[role] = found
    if len(set(given.values())) < len(given):
        raise InputError("invalid_request", "One column is given two roles. Keep one.")
    return given


def _check_time(profile: ColumnProfile, role: str) -> None:
    if profile.kind not in ("number", "date") or len(profile.unique) == 0:
        detail = f"Column {quote(profile.name)} holds neither numbers nor dates. Name another as the `{role}`."
        raise InputError("not_a_date", detail)


def _suggest_covariates(
    frame: pl.DataFrame, roles: ColumnRoles, fields: dict[str, Any]
) -> tuple[list[dict[str, Any]], list[ColumnUse], list[Finding]]:
    parsed = parse_spec(fields)
    data, problems = None, parsed.problems
    if parsed.spec:
        numbered = frame.with_columns(pl.int_range(pl.len()).alias(ROW_NUMBER))
        data, problems = lenient_read(numbered, parsed.spec, {})
    if data is None or not (data.timing.duration > 0).any():
        detail = "No history can be read with these roles, so no column was screened or offered. Correct the roles."
        return [], [], [*problems, Finding("no_covariates", detail, "covariates")]
    covariates, columns = CandidateCovariates(roles, SubjectOutcomes.of(data)).select()
    return covariates, columns, problems
