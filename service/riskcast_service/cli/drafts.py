"""`riskcast init` and `check`."""

import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

import riskcast
from riskcast import InputError, Suggestion
from riskcast.errors import counted, list_some, quote
from riskcast.io.dates import ORDERS
from riskcast.io.export import write_atomically
from riskcast.io.frames import to_frame
from riskcast.onboarding.spec_errors import UNASSIGNED
from riskcast_service.cli import display, local

_MEANINGS = {"event": "event", "exit": "exits", "active": "active"}
_TERMS_SHOWN = 60


def init(source: riskcast.File, out: Path, answers: dict[str, Any], *, force: bool) -> bool:
    """Returns whether a spec or a draft was written."""
    local.check_target(out, Path(source.path))
    if out.exists() and not force and not _is_draft(out):
        raise InputError("invalid_request", f"{out} exists. Choose another --out, or replace it with --force.")
    frame, notices = to_frame(source, None)
    suggestion = riskcast.suggest(frame, **answers)
    _show_roles(suggestion)
    if suggestion.spec and not suggestion.ready and _is_interactive():
        suggestion = riskcast.suggest(frame, **_prompt_for_answers(suggestion, answers))
    if suggestion.columns:
        rows = ([each.column, "yes" if each.offered else "no", each.reason] for each in suggestion.columns)
        display.table("Covariates", ["column", "offered", "why"], rows, justify="left")
    display.warn([*notices, *suggestion.warnings])
    for question in suggestion.questions:
        display.say(f"To settle: {question.detail}")
    if suggestion.spec is None:
        display.say("No spec was written. `riskcast init --help` lists the flags that name a column.")
        return False
    write_atomically(_as_json(suggestion.spec).encode(), out)
    if suggestion.ready:
        display.say(f"Wrote {out}. Read it, and then run `riskcast check`.")
    else:
        display.say(f"Wrote a draft to {out}. Edit it, or run this again with --event, --exit and --active.")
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
        return isinstance(fields := local.read_json(path), dict) and UNASSIGNED in fields
    return False


def _show_roles(suggestion: Suggestion) -> None:
    if suggestion.layout not in ("wide", "unknown"):
        display.say(f"Layout: {suggestion.layout}. {suggestion.layout_reason}\n")
    if suggestion.choices:
        rows = (
            [each.field, each.value, each.reason + "".join(f"; or {quote(name)}" for name in each.alternatives)]
            for each in suggestion.choices
        )
        display.table("Choices", ["field", "value", "why"], rows, justify="left")
    if suggestion.statuses:
        rows = (
            [quote(each.code), f"{each.rows:,}", f"{each.subjects:,}", each.evidence, each.meaning or "?"]
            for each in suggestion.statuses
        )
        display.table("Statuses", ["code", "rows", "subjects", "evidence", "meaning"], rows, justify="left")


def _prompt_for_answers(suggestion: Suggestion, answers: dict[str, Any]) -> dict[str, Any]:
    """Asks what each status means, and how dates are written. No prompt has a default."""
    for each in suggestion.statuses:
        if each.meaning is None:
            field = _MEANINGS[_prompt_choice(f"What does {quote(each.code)} mean", list(_MEANINGS))]
            answers = answers | {field: [*answers[field], each.code]}
    if any(question.code == "ambiguous_date" for question in suggestion.questions):
        answers = answers | {"date_order": _prompt_choice("How are dates written", list(ORDERS))}
    return answers


def _prompt_choice(question: str, choices: list[str]) -> str:
    while (answer := typer.prompt(f"{question} ({', '.join(choices)})").strip().lower()) not in choices:
        display.say(f"Type one of {', '.join(choices)}.")
    return str(answer)


def _as_json(spec: dict[str, Any]) -> str:
    """Writes one covariate per line, which makes one easy to remove."""

    def dump(value: Any) -> str:
        if isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict):
            return "[\n" + ",\n".join(f"    {dump(item)}" for item in value) + "\n  ]"
        return json.dumps(value, ensure_ascii=False)

    return "{\n" + ",\n".join(f'  "{name}": {dump(value)}' for name, value in spec.items()) + "\n}\n"
