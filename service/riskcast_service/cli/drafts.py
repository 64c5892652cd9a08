"""`riskcast init` and `check`."""

import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, get_args

import typer

import riskcast
from riskcast import InputError, Suggestion
from riskcast.errors import counted, list_some, quote
from riskcast.figures.pages import pretty
from riskcast.io.export import write_atomically
from riskcast.onboarding.answers import UNANSWERED, Answers, WideOrder
from riskcast.onboarding.spec_errors import UNASSIGNED
from riskcast.onboarding.suggesting import Sources
from riskcast.spec.schema import validated
from riskcast.spec.tables import DateOrder, Epoch
from riskcast_service.cli import display, local

_MEANINGS = {"event": "event", "exit": "exits", "active": "active"}
_NOT_WIDE = "neither"
_ANSWERS = {"wide_table": "wide_order", "no_events": "event"}
"""The answer to each question that is not named by the question's field."""
_CHOICES = {
    "wide_order": (*get_args(WideOrder), _NOT_WIDE),
    "date_order": get_args(DateOrder),
    "epoch": get_args(Epoch),
}
_TERMS_SHOWN, _STATUSES_SHOWN = 60, 15


def init(
    source: riskcast.File, tables: Mapping[str, riskcast.File], out: Path, answers: dict[str, Any], *, force: bool
) -> bool:
    """Returns whether a spec or a draft was written."""
    local.check_target(out, *(Path(each.path) for each in (source, *tables.values())))
    if out.exists() and not force and not _is_draft(out):
        raise InputError("invalid_request", f"{out} exists. Choose another --out, or replace it with --force.")
    sources = Sources.read(source, tables)
    while True:
        suggestion = sources.suggest(validated(Answers, answers, "invalid_request"))
        _show_roles(suggestion)
        if not _is_interactive() or answers == (answers := _prompt_for_answers(suggestion, answers)):
            break
    if suggestion.columns:
        rows = ([each.column, "yes" if each.offered else "no", each.reason] for each in suggestion.columns)
        display.table("Covariates", ["column", "offered", "why"], rows, justify="left")
    display.warn(suggestion.warnings)
    for question in suggestion.questions:
        display.say(f"To settle: {_with_flags(question.detail)}")
    if suggestion.spec is None:
        display.say("No spec was written. `riskcast init --help` lists the flags that name a column.")
        return False
    write_atomically(f"{pretty(suggestion.spec)}\n".encode(), out)
    if suggestion.ready:
        display.say(f"Wrote {out}. Read it, and then run `riskcast check`.")
    else:
        display.say(f"Wrote a draft to {out}. Edit it, or run this again with the flags above.")
    return True


def check(source: riskcast.File, tables: Mapping[str, riskcast.File], spec_path: Path) -> bool:
    report = riskcast.check(source, local.read_json(spec_path), tables=tables)
    if data := report.data:
        outcomes = ", ".join(f"{each.count:,} {each.cause}" for each in data.outcomes)
        size = f"{counted(data.subjects, 'subject')} over {counted(data.person_periods, 'person-period')}"
        display.say(f"{size}: {outcomes}, {data.censored:,} censored.")
        terms = list_some(report.terms, len(report.terms), _TERMS_SHOWN)
        display.say(f"{counted(len(report.terms), 'term')}{': ' if terms else ''}{terms}.\n")
        stride = max(1, len(report.steps) // 12)
        steps = [each for each in report.steps if each.step % stride == 0 or each is report.steps[-1]]
        rows = (
            [each.step, f"{each.at_risk:,}", *(f"{outcome.count:,}" for outcome in each.outcomes)] for each in steps
        )
        display.table("At each step ahead", ["step", "at risk", *(each.cause for each in data.outcomes)], rows)
    display.warn(report.warnings)
    for problem in report.problems:
        display.say(f"Problem: {problem.detail}")
    conclusion = "A fit would take this input" if report.passed else "A fit would refuse this input"
    display.say(
        f"{conclusion}: {counted(len(report.problems), 'problem')}, {counted(len(report.warnings), 'warning')}."
    )
    return report.passed


def _is_interactive() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty()


def _is_draft(path: Path) -> bool:
    with suppress(InputError):
        fields = local.read_json(path)
        return isinstance(fields, dict) and (UNASSIGNED in fields or f': "{UNANSWERED}"' in json.dumps(fields))
    return False


def _with_flags(question: str) -> str:
    """A question names the library's arguments, and here each is a flag."""
    for name in Answers.model_fields:
        question = question.replace(f"`{name}`", "--" + name.replace("_", "-").replace("exits", "exit"))
    return question


def _show_roles(suggestion: Suggestion) -> None:
    if suggestion.spec:
        display.say(f"Layout: {suggestion.layout}. {suggestion.layout_reason}\n")
    if suggestion.choices:
        rows = (
            [each.field, each.value, each.reason + "".join(f"; or {quote(name)}" for name in each.alternatives)]
            for each in suggestion.choices
        )
        display.table("Choices", ["field", "value", "why"], rows, justify="left")
    for column, statuses in groupby(suggestion.statuses, lambda each: each.column):
        listed = list(statuses)
        # A rule such as "3 or more" speaks for a long tail of rare values.
        listed = [each for at, each in enumerate(listed) if at < _STATUSES_SHOWN or each.meaning is None]
        rows = (
            [quote(each.code), f"{each.rows:,}", f"{each.subjects:,}", each.evidence, each.meaning or "?"]
            for each in listed
        )
        headings = ["code", "rows", "subjects", "evidence", "meaning"]
        display.table(f"Statuses in {quote(column)}", headings, rows, justify="left")


def _prompt_for_answers(suggestion: Suggestion, answers: dict[str, Any]) -> dict[str, Any]:
    """Asks the open questions. Nothing has a default, but an empty answer leaves a free question open."""
    status = next((each.value for each in suggestion.choices if each.field == "data.status"), None)
    for each in suggestion.statuses if suggestion.spec else ():
        if each.meaning is None:
            question = f"What does {quote(each.code)} in {quote(each.column)} mean"
            field = _MEANINGS[_prompt_choice(question, list(_MEANINGS))]
            answer = each.code if field == "active" or each.column == status else f"{each.column}={each.code}"
            answers = answers | {field: [*answers[field], answer]}
    for finding in suggestion.questions:
        name = _ANSWERS.get(finding.code) or (finding.field or "").removeprefix("data.")
        if finding.code in ("unassigned_status", "invalid_spec") or name not in Answers.model_fields:
            continue
        display.say(finding.detail)
        choices = _CHOICES.get(name)
        answer = _prompt_choice(name, list(choices)) if choices else typer.prompt(name, "", show_default=False).strip()
        if answer == _NOT_WIDE and choices:
            name, answer = "end_time", typer.prompt("end_time", "", show_default=False).strip()
        if answer:
            answers = answers | {name: [*answers[name], answer] if name == "event" else answer}
    return answers


def _prompt_choice(question: str, choices: list[str]) -> str:
    while (answer := typer.prompt(f"{question} ({', '.join(choices)})").strip().lower()) not in choices:
        display.say(f"Type one of {', '.join(choices)}.")
    return str(answer)
