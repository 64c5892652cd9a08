"""What the user tells a draft, and the short syntax in which an answer gives an outcome as a rule or a date column."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import BeforeValidator, Field

from riskcast.errors import InputError, quote
from riskcast.io.table import find_column, missing_column
from riskcast.spec import DateOrder
from riskcast.spec.causes import Rule
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import LONGEST_WINDOW, Code, Name
from riskcast.spec.schema import Strict, validated
from riskcast.spec.tables import Epoch, Time

Meaning = Literal["event", "exit", "active"]
Entry = Literal["first_row", "origin"]
WideOrder = Literal["oldest_first", "newest_first"]
Codes = Annotated[
    tuple[Code, ...],
    Field(max_length=200),
    BeforeValidator(lambda codes: [codes] if isinstance(codes, str | int | float) else codes),
]

ROLES = ("subject", "time", "end_time", "status", "origin")
NO_SUBJECT = "none"
"""The answer for `subject` that makes each row a subject."""

UNANSWERED = "?"
"""The value of a field that the user has yet to give. A fit refuses it."""

_TEST = re.compile(r"([^<>=]+?)\s*(>=|<=|=|>|<)\s*(.*)")
_LIMITS = {">=": "at_least", "<=": "at_most"}


def _as_time(value: Any) -> Any:
    """Flags and forms give numbers as text, and Python gives dates as objects."""
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,5}(\.\d+)?", value):
        return float(value)
    return value.isoformat() if hasattr(value, "isoformat") else value


class Answers(Strict):
    """What the user says that the columns and the status codes mean."""

    event: Codes = ()
    """The statuses, rules or date columns that mean the event."""
    exits: Codes = ()
    """Those that end a history in another way; each becomes an exit."""
    active: Codes = ()
    """The statuses that mean nothing has happened yet."""
    subject: Name | None = None
    time: Name | None = None
    end_time: Name | None = None
    status: Name | None = None
    origin: Name | None = None
    date_order: DateOrder | None = None
    as_of: Annotated[Time | None, BeforeValidator(_as_time)] = None
    epoch: Epoch | None = None
    entry: Entry | None = None
    cure_after: Annotated[int, Field(ge=1, le=LONGEST_WINDOW)] | None = None
    wide_order: WideOrder | None = None


@dataclass(frozen=True)
class Outcome:
    """One answer for `event` or `exits`: a `code` of the status column, or a `rule`, a `time` column, or both."""

    meaning: Meaning
    code: str | None = None
    rule: Rule | None = None
    time: str | None = None
    name: str | None = None

    @property
    def status(self) -> str | None:
        """The column of its codes, if it is a status with a time of its own."""
        return self.rule.column if self.time and self.rule and self.rule.codes and not self.rule.provided else None


def read_outcomes(answers: Answers, frame: pl.DataFrame, columns: Collection[str]) -> list[Outcome]:
    """The event's answers come first. Text that a cell holds is a status code, even if it could be read as a rule."""
    given: dict[Meaning, Sequence[str]] = {"event": answers.event, "exit": answers.exits}
    outcomes = [
        _parse(meaning, text, columns)
        if re.search("[<>=@]", text) and not _is_cell(text, frame)
        else Outcome(meaning, text)
        for meaning, texts in given.items()
        for text in texts
    ]
    meanings: dict[str, Meaning] = dict.fromkeys(map(code_key, answers.active), "active")
    for each in outcomes:
        if each.code is not None and meanings.setdefault(code_key(each.code), each.meaning) != each.meaning:
            raise InputError("invalid_request", f"The status {quote(each.code)} is given two meanings. Keep one.")
    return outcomes


def _is_cell(text: str, frame: pl.DataFrame) -> bool:
    columns = (each.alias("").cast(pl.String) for each in frame if each.dtype in (pl.String, pl.Categorical, pl.Enum))
    return any(code_key(text) in map(code_key, cells.unique().head(1000)) for cells in columns)


def _parse(meaning: Meaning, text: str, columns: Collection[str]) -> Outcome:
    """`[NAME:] TEST [& TEST]... [@TIME]`, or `[NAME:] @TIME`. What names no column, even nearly, is a status code."""
    for name, body in _with_and_without_name(text):
        tests, _, time = (part.strip() for part in body.partition("@"))
        found = [_TEST.fullmatch(each.strip()) for each in tests.split("&")] if tests else []
        matches = [each for each in found if each]
        named = [each[1] for each in matches] + ([time] if time else [])
        if len(matches) < len(found) or not named or (name is None and ":" in named[0] and named[0] not in columns):
            continue
        if not any(find_column(each, columns, ()) or get_close_matches(each, columns) for each in named):
            continue
        parts = [_condition(_column(each[1], columns), each[2], each[3]) for each in matches]
        rule = validated(Rule, parts[0] | {"provided": parts[1:]}, "invalid_request") if parts else None
        return Outcome(meaning, None, rule, _column(time, columns) if time else None, name)
    return Outcome(meaning, text)


def _with_and_without_name(text: str) -> Iterator[tuple[str | None, str]]:
    yield None, text
    name, _, body = text.partition(":")
    yield name.strip() or None, body


def _column(name: str, columns: Collection[str]) -> str:
    if (found := find_column(name, columns, ())) is None:
        raise missing_column(name, columns, "The data")
    return found


def _condition(column: str, sign: str, value: str) -> dict[str, Any]:
    if sign == "=" and value in ("*", ""):
        return {"column": column, "filled": value == "*"}
    if sign == "=":
        return {"column": column, "codes": [code.strip() for code in value.split(",")]}
    if sign not in _LIMITS or not re.fullmatch(r"-?\d*\.?\d+", value):
        detail = f"Write the limit on {quote(column)} with >= or <= and a number, such as {quote(column + '>=3')}."
        raise InputError("invalid_request", detail)
    return {"column": column, _LIMITS[sign]: float(value)}
