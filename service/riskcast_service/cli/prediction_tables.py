"""Scores, portfolios and expected losses as tables for a terminal."""

import math
from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np
import polars as pl

from riskcast import ExpectedLoss, Portfolio, Scores
from riskcast.errors import counted
from riskcast.prediction.adverse import PrincipalReason
from riskcast.prediction.grades import Grades
from riskcast.prediction.losses.results import LossTotal
from riskcast.spec.requests import CycleBasis
from riskcast_service.cli import display


def show_basis(used: CycleBasis | None, requested: CycleBasis) -> None:
    if used == "current":
        display.say("This is point-in-time risk. --cycle long_run gives through-the-cycle risk.")
    elif used == "long_run":
        display.say("This is through-the-cycle risk.")
    elif requested == "long_run":
        display.say("The model has no credit cycle, so --cycle changes nothing.")


def show_scores(scores: Scores, shown: pl.DataFrame) -> None:
    """`shown` are the first rows of `scores.to_frame()`."""

    def limits(row: dict[str, Any], curve: str) -> str:
        return display.with_limits(row[curve], row[f"{curve}_lower"], row[f"{curve}_upper"])

    rows = (
        [row["id"], row["landmark"], row["horizon"], limits(row, "event_probability"), limits(row, "survival")]
        for row in shown.iter_rows(named=True)
    )
    title = (
        f"{counted(len(scores.ids), 'subject')}, with {scores.level * 100:g}% intervals{_weighted(scores.scenarios)}"
    )
    display.table(title, ["id", "landmark", "τ", "event probability F", "survival S"], rows)
    listed = math.ceil(shown.height / len(scores.horizons))
    _show_grades_and_reasons(scores, listed)
    if scores.grades and listed < len(scores.ids):
        _show_grade_counts(scores.grades)
    if scores.scenarios and scores.ids:
        last = int(np.argmax(scores.horizons))
        means = (
            [name, f"{own.weight:.3g}", f"{own.event_probability.estimate[:, last].mean():.4f}"]
            for name, own in scores.scenarios.items()
        )
        title = f"Under each scenario, within {counted(scores.horizons[last], 'period')}"
        display.table(title, ["scenario", "weight", "mean F"], means)


def _show_grades_and_reasons(scores: Scores, count: int) -> None:
    title = "Adverse reasons, the largest first"
    columns: dict[str, Sequence[str]] = {}
    if grades := scores.grades:
        title = f"Grades, by the PD within {counted(grades.horizon, 'period')}"
        columns |= {"grade": grades.names[:count], "PD": [f"{pd:.4f}" for pd in grades.pd[:count]]}
    if scores.reasons:
        columns["adverse reasons"] = [
            "\n".join(map(_reason, own)) or "(none)" for own in scores.reasons.adverse[:count]
        ]
    if columns:
        rows = zip(scores.ids[:count], *columns.values(), strict=True)
        display.table(title, ["id", *columns], rows, justify="left")


def _reason(reason: PrincipalReason) -> str:
    text = reason.text if reason.code == reason.text else f"{reason.code} {reason.text}"
    return f"{text} (the value was missing)" if reason.missing else text


def _show_grade_counts(grades: Grades) -> None:
    each = pl.DataFrame({"rank": grades.ranks, "grade": grades.names, "pd": grades.pd})
    groups = each.group_by("rank", "grade").agg(pl.len(), pl.col("pd").mean()).sort("rank")
    rows = ([name, f"{count:,}", f"{pd:.4f}"] for _, name, count, pd in groups.rows())
    display.table("All the subjects by grade", ["grade", "subjects", "mean PD"], rows)


def _weighted(scenarios: Sized) -> str:
    return ", weighted over the scenarios" if len(scenarios) else ""


def show_portfolio(portfolio: Portfolio, results: pl.DataFrame) -> None:
    """`results` are the rows of `portfolio.to_frame()` to print."""
    wholes = {name: whole for name, whole in {"segment": "(all)", "scenario": "(weighted)"}.items() if name in results}
    results = results.with_columns(pl.col(name).fill_null(whole) for name, whole in wholes.items())
    keys = [*wholes, "horizon"]
    interval = f"{portfolio.level * 100:g}% prediction interval"
    title = f"Events among {counted(portfolio.subject_count, 'subject')}"
    if portfolio.landmark is not None:
        title += f", from {portfolio.landmark}"
    if portfolio.shock == "calibrated":
        title += ", with the credit cycle" if portfolio.cycle else ", with a common shock"
    rows = (
        [*labels, f"{expected:,.2f}", f"{lower:,} to {upper:,}"]
        for *labels, expected, lower, upper in results[*keys, "expected", "lower", "upper"].rows()
    )
    display.table(title, [*keys, "expected", interval], rows)
    if losses := portfolio.losses:
        columns = [f"loss_{name}" for name in ("expected", "lower", "upper", "value_at_risk", "expected_shortfall")]
        money = _money(losses.expected.max())
        rows = (
            [*labels, money(expected), f"{money(lower)} to {money(upper)}", money(at_risk), money(shortfall)]
            for *labels, expected, lower, upper, at_risk, shortfall in results[*keys, *columns].rows()
        )
        title = f"Losses, with value at risk (VaR) and expected shortfall (ES) at {losses.tail_level * 100:g}%"
        display.table(title, [*keys, "expected", interval, "VaR", "ES"], rows)


def show_provision(provision: ExpectedLoss) -> None:
    total, money = provision.total, _money(provision.total.loss)

    def show_totals(title: str, by: str, totals: list[LossTotal]) -> None:
        rows = (
            [
                each.name or "(blank)",
                f"{each.subject_count:,}",
                money(each.exposure),
                money(each.loss),
                f"{money(each.lower)} to {money(each.upper)}",
                f"{each.loss / each.exposure:.2%}" if each.exposure else "",
            ]
            for each in totals
        )
        display.table(
            title, [by, "loans", "exposure", "loss", f"{provision.level * 100:g}% interval", "loss rate"], rows
        )

    title = f"Expected credit loss of {counted(total.subject_count, 'loan')}"
    if provision.landmark is not None:
        title += f" at {provision.landmark}"
    title += _weighted(provision.by_scenario)
    show_totals(title, "stage" if provision.by_stage else "", [*provision.by_stage, total])
    if provision.by_segment:
        show_totals("By segment", "segment", provision.by_segment)
    if provision.by_scenario:
        title = "Under each scenario" + (", with the same stages" if provision.by_stage else "")
        show_totals(title, "scenario", provision.by_scenario)
    if provision.overlays:
        rows = (
            [each.name, "(all)" if each.segment is None else each.segment, f"{each.multiplier:g}", money(each.amount)]
            for each in provision.overlays
        )
        display.table("Overlays, which are no part of the loss above", ["name", "segment", "multiplier", "adds"], rows)
        display.say(f"With the overlays, the provision is {money(total.loss + total.overlay)}.")


def _money(total: float) -> Callable[[float], str]:
    """Cents are noise in a large total, but a book may be kept in millions."""
    return ("{:,.0f}" if total >= 10_000 else "{:,.2f}").format
