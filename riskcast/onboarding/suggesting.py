"""Drafts a spec from a table's columns, with a reason for each choice. The user says what the statuses mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self

import polars as pl

from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.display import Display, Displayed
from riskcast.io.files import File
from riskcast.io.frames import TableSource, to_frame
from riskcast.io.joined_tables import by_name, read_table
from riskcast.io.table import user_columns
from riskcast.onboarding.answers import ROLES, Answers, Entry, WideOrder
from riskcast.onboarding.candidates import ColumnUse
from riskcast.onboarding.drafting import LAYOUTS, Draft
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.roles import Choice, Layout
from riskcast.onboarding.sampling import Sampler, sample_notices
from riskcast.onboarding.statuses import StatusCode
from riskcast.spec import DateOrder
from riskcast.spec.schema import validated
from riskcast.spec.tables import Epoch

MOST_ROWS, MOST_CELLS = 300_000, 6_000_000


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
        Each `code` of a `column` that tells outcomes, with its counts, the `evidence` of what it means, and your
        `meaning` for it.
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
    layout_reason: str = LAYOUTS["unknown"]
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
    tables: Mapping[str, TableSource] | None = None,
    as_of: str | float | date | None = None,
    epoch: Epoch | None = None,
    entry: Entry | None = None,
    cure_after: int | None = None,
    wide_order: WideOrder | None = None,
) -> Suggestion:
    """Draft a spec from a table's columns.

    The layout, the columns' roles, the period, the horizon and the covariates are inferred. Columns that seem to leak
    the outcome are left out. The meaning of a status is never guessed: the draft can be fitted only once `event`,
    `exits` and `active` cover every status. Only a publisher's built-in layout needs no answer.

    Parameters
    ----------
    data : DataFrame, LazyFrame, path or File
        The histories, as a polars or pandas frame or a file. A large table is read as a sample of its subjects.
    event : str, number or sequence of them, optional
        The statuses that mean the event to predict. In place of a status, give a rule on any column, such as
        "months_late>=3" or "code=03,09", a date column such as "@charged_off_on", or a status and its own time, such
        as "relapse=1@relapse_day".
    exits : str, number or sequence of them, optional
        The statuses, rules or date columns that end a history in another way. Each becomes a competing risk, which
        may be named, as in "payoff: code=01".
    active : str, number or sequence of them, optional
        The statuses that mean that nothing has happened yet.
    subject : str, optional
        The column of ids, or "none" if each row is a subject. This and the next four are inferred unless you name them.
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
    tables : mapping of str to table, optional
        Other tables, by the names that the spec is to give them. Each is joined by subject, or as a series by time.
    as_of : str, number or date, optional
        When the data were cut, if open subjects have no end. "latest" is the latest time in the data.
    epoch : {"excel", "excel_1904", "sas", "stata", "r", "unix"}, optional
        Whose count the dates are, if they are serial numbers.
    entry : {"first_row", "origin"}, optional
        When each subject's time at risk begins.
    cure_after : int, optional
        After the event, a subject is at risk again once it has been active for this many periods in a row.
    wide_order : {"oldest_first", "newest_first"}, optional
        For a table with a column for each period: whether the lowest number in the names is the oldest period.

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
    given = dict(zip(ROLES, (subject, time, end_time, status, origin), strict=True))
    outcomes = {"event": event, "exits": exits, "active": active, "cure_after": cure_after}
    times = {"date_order": date_order, "as_of": as_of, "epoch": epoch, "entry": entry, "wide_order": wide_order}
    answers = validated(Answers, given | outcomes | times, "invalid_request")
    return Sources.read(data, tables).suggest(answers)


@dataclass(frozen=True)
class Sources:
    """Tables that have been read, so that a draft can be made again as its questions are answered."""

    frame: pl.DataFrame
    tables: Mapping[str, pl.DataFrame]
    notices: Sequence[Notice]
    column_names: Mapping[str | None, Sequence[str]]
    """Those that were supplied for files with no header: by table, and under None for the main one."""

    @classmethod
    def read(cls, data: TableSource, tables: Mapping[str, TableSource] | None) -> Self:
        (frame, notices), frames = to_frame(data, None), {}
        for name, table in by_name(tables).items():
            frames[name], found = read_table(name, table, None)
            notices += found
        sources = ((None, data), *by_name(tables).items())
        names = {name: it.column_names for name, it in sources if isinstance(it, File) and it.column_names}
        return cls(frame, frames, notices, names)

    def suggest(self, answers: Answers) -> Suggestion:
        sample = sampler(self.frame.height, len(user_columns(self.frame)), answers)
        found = suggest_frame(sample(self.frame), self.tables, answers, self.notices, sample.share)
        spec: dict[str, Any] = found.spec or {}
        for part in (spec["data"], *spec.get("joins", ())) if spec else ():
            if names := self.column_names.get(part.get("dataset")):
                part["column_names"] = list(names)
        return found


def sampler(rows: int, columns: int, answers: Answers) -> Sampler:
    return Sampler.within(MOST_ROWS, MOST_CELLS, rows, columns, answers.subject)


def suggest_frame(
    frame: pl.DataFrame, tables: Mapping[str, pl.DataFrame], answers: Answers, notices: Sequence[Notice], share: float
) -> Suggestion:
    """`suggest` for a table that has been read, of whose subjects `frame` holds this `share`."""
    for name, each in (("The data", frame), *((f"Table {quote(name)}", table) for name, table in tables.items())):
        if each.is_empty():
            raise InputError("no_rows", f"{name} has no rows. Pass at least one.")
    draft = Draft.of(frame, tables, answers)
    notices = [*sample_notices(share, "The counts are the sample's, and it may lack a rare status."), *notices]
    return Suggestion(
        ready=not draft.questions,
        spec=draft.spec,
        layout=draft.layout,
        layout_reason=draft.layout_reason,
        questions=draft.questions,
        choices=draft.choices,
        statuses=draft.statuses.listed,
        columns=draft.columns,
        warnings=[*map(Finding.of, notices), *draft.warnings],
        subject_share=share,
    )
