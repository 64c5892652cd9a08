"""Fitted models, scores, portfolios and backtests as tables for a terminal."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from riskcast import Backtest, Model, Portfolio
from riskcast.errors import counted
from riskcast.methods.cycle.history import CyclePoint
from riskcast.spec.definition import INTERCEPT
from riskcast.spec.requests import CycleBasis
from riskcast_service.cli import display

_POINTS_SHOWN = 8


def show_summary(model: Model, *, all_steps: bool) -> None:
    """`Model.summary()`, one table for each cause. A joint model has no steps."""
    summary = model.summary()
    steps = summary["step"].drop_nulls().unique().sort().to_list()
    shown = steps
    if steps and not all_steps:
        shown = sorted({steps[0], steps[(len(steps) - 1) // 2], steps[-1]})
        summary = summary.filter(pl.col("step").is_in(shown))
    header = ["term", "step"] if steps else ["term"]
    header += ["estimate", "SE", "HR", "lower", "upper", "p"]
    counts = {each.cause: each.count for each in model.diagnostics.data.outcomes}
    for (cause,), group in summary.group_by("cause", maintain_order=True):
        seen = f", {counts[cause]:,} seen" if cause in counts else ""
        title = f"{cause}{seen}: log hazard ratios, and hazard ratios (HR) with 95% limits"
        display.table(title, header, _summary_rows(group))
    if shown != steps:
        display.say(
            f"These are steps {', '.join(map(str, shown))} of {steps[0]} to {steps[-1]}, where step 0 is the first "
            "period after the landmark. --all-steps prints them all."
        )
    if model.spec.has_shapes:
        display.say(
            "With shapes these are only summaries, with the other terms at their means: a curve is given by its mean "
            "slope. `riskcast effects` prints the curves."
        )


def show_effects(effects: pl.DataFrame, cause: str) -> None:
    """`Model.partial_effects()` for one cause: a table for each covariate, with a column for each step."""
    for (label,), points in effects.filter(cause=cause).group_by("covariate", maintain_order=True):
        place, last = pl.int_range(pl.len()), pl.len() - 1
        is_shown = (place % (last // _POINTS_SHOWN + 1) == 0) | (place == last) | pl.col("value").is_null()
        steps = [each.filter(is_shown | pl.col("is_reference")).to_dicts() for each in points.partition_by("step")]
        header = [
            "value",
            *("hazard ratio" if each[0]["step"] is None else f"step {each[0]['step']}" for each in steps),
        ]
        rows = ([_point(row[0]), *map(_ratio, row)] for row in zip(*steps, strict=True))
        display.table(f"{label}: hazard ratios of {cause}, with 95% limits", header, rows)


def _point(row: dict[str, Any]) -> str:
    return str(row["level"] or ("(missing)" if row["value"] is None else f"{row['value']:,.6g}"))


def _ratio(row: dict[str, Any]) -> str:
    if row["is_reference"]:
        return "reference"
    return "{} ({}, {})".format(*(_number(row[name], 3) for name in ("hazard_ratio", "lower", "upper")))


def _summary_rows(summary: pl.DataFrame) -> Iterator[list[object]]:
    for (term,), group in summary.group_by("term", maintain_order=True):
        for index, row in enumerate(group.iter_rows(named=True)):
            cells = ["" if index else term]
            if row["step"] is not None:
                cells.append(row["step"])
            if row["std_error"] is None:
                yield [*cells, "dropped"]
                continue
            # An intercept compares nothing, so its exponential is not a hazard ratio.
            ratios = ["" if term == INTERCEPT else _number(row[name]) for name in ("hazard_ratio", "lower", "upper")]
            yield [*cells, *_estimate(row), *ratios, _p_value(row["p_value"])]


def show_processes(model: Model) -> None:
    rows = [
        [row["covariate"], row["parameter"], *([*_estimate(row), _interval(row)] if row["std_error"] else ["dropped"])]
        for row in model.processes().iter_rows(named=True)
    ]
    if rows:
        display.table("Random paths", ["covariate", "parameter", "estimate", "SE", "95% interval"], rows)


def show_cycle(model: Model) -> None:
    """The event's latest level, and the end of its forecast."""

    def shown(point: CyclePoint) -> str:
        return f"{point.estimate:.2f} ({point.lower:.2f} to {point.upper:.2f}) at {point.time}"

    if points := [each for each in model.diagnostics.cycle if each.cause == model.spec.event.name]:
        latest = [each for each in points if not each.is_forecast][-1]
        display.say(
            f"Credit cycle of {latest.cause}, as a multiple of its long-run average with 95% limits: {shown(latest)}, "
            f"and a forecast of {shown(points[-1])}."
        )


def show_basis(used: CycleBasis | None, requested: CycleBasis) -> None:
    if used == "current":
        display.say("This is point-in-time risk. --cycle long_run gives through-the-cycle risk.")
    elif used == "long_run":
        display.say("This is through-the-cycle risk.")
    elif requested == "long_run":
        display.say("The model has no credit cycle, so --cycle changes nothing.")


def show_scores(scores: pl.DataFrame, title: str) -> None:
    def limits(row: dict[str, Any], curve: str) -> str:
        return display.with_limits(row[curve], row[f"{curve}_lower"], row[f"{curve}_upper"])

    rows = (
        [row["id"], row["landmark"], row["horizon"], limits(row, "event_probability"), limits(row, "survival")]
        for row in scores.iter_rows(named=True)
    )
    display.table(title, ["id", "landmark", "τ", "event probability F", "survival S"], rows)


def show_portfolio(portfolio: Portfolio, results: pl.DataFrame) -> None:
    """`results` are the rows of `portfolio.to_frame()` to print."""
    keys = ["segment", "horizon"] if portfolio.segments else ["horizon"]
    if portfolio.segments:
        results = results.with_columns(pl.col("segment").fill_null("(all)"))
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
        rows = (
            [*labels, f"{expected:,.2f}", f"{lower:,.2f} to {upper:,.2f}", f"{at_risk:,.2f}", f"{shortfall:,.2f}"]
            for *labels, expected, lower, upper, at_risk, shortfall in results[*keys, *columns].rows()
        )
        title = f"Losses, with value at risk (VaR) and expected shortfall (ES) at {losses.tail_level * 100:g}%"
        display.table(title, [*keys, "expected", interval, "VaR", "ES"], rows)


def show_backtest(report: Backtest) -> None:
    rows = (
        [
            each.horizon,
            each.trials,
            "" if each.auc is None else f"{each.auc:.3f}",
            f"{each.brier:.4f} ({each.baseline_brier:.4f})",
            f"{each.coverage:.2f} ({each.baseline_coverage:.2f})",
            f"{each.interval_score:,.0f} ({each.baseline_interval_score:,.0f})",
        ]
        for each in report.horizons
    )
    design = "Rolling landmarks" if report.design == "rolling" else "Held-out subjects"
    header = ["τ", "trials", "AUC", "Brier", "coverage of N", "interval score"]
    display.table(f"{design}; in brackets, with no covariates", header, rows)
    rows = (
        [
            each.horizon,
            _beside_rule(each.quantile_score, each.rule_quantile_score, ".3f"),
            _beside_rule(each.width, each.rule_width, ".1f"),
            _beside_rule(each.coverage, each.rule_coverage, ".2f"),
        ]
        for each in report.horizons
    )
    title = "Forecasts of N"
    if any(each.rule_quantile_score is not None for each in report.horizons):
        title += "; in brackets, by repeating the last window's rate"
    display.table(title, ["τ", "quantile score", "width (upper / lower)", "coverage"], rows)
    limits = f"{report.level * 100:g}% limits"
    measures = ("auc", "brier", "calibration_slope")
    rows = ([each.horizon, *(_with_limits(each, name) for name in measures)] for each in report.horizons)
    display.table(f"With {limits}, clustered by subject", ["τ", "AUC", "Brier", "calibration slope"], rows)
    _show_segments(report, limits)
    _show_comparison(report, limits)


def _show_segments(report: Backtest, limits: str) -> None:
    if not (segments := report.segments):
        return
    rates = (
        [
            each.segment or "(blank)",
            each.horizon,
            f"{each.predictions:,}",
            f"{each.events:,}",
            f"{each.predicted:.3g}",
            _with_limits(each, "observed"),
        ]
        for each in segments
    )
    header = ["segment", "τ", "predictions", "events", "predicted", "observed"]
    display.table(f"Event rates by segment, over all trials, with {limits}", header, rates)
    measures = (
        [each.segment or "(blank)", each.horizon, _with_limits(each, "auc"), _with_limits(each, "brier")]
        for each in segments
    )
    display.table(f"Measures by segment, with {limits}", ["segment", "τ", "AUC", "Brier"], measures)


def _show_comparison(report: Backtest, limits: str) -> None:
    if not report.comparison:
        return
    names = {"auc": "AUC", "brier": "Brier", "quantile_score": "quantile score"}
    rows = (
        [
            names[each.measure],
            each.horizon,
            _number(each.own),
            _number(each.other),
            _in_limits(each.difference, each.lower, each.upper),
        ]
        for each in sorted(report.comparison.differences, key=lambda each: each.measure)
    )
    display.table(f"Beside the other spec, with {limits}", ["measure", "τ", "this", "other", "difference"], rows)


def _with_limits(summary: object, name: str) -> str:
    return _in_limits(*(getattr(summary, name + part) for part in ("", "_lower", "_upper")))


def _in_limits(estimate: float | None, lower: float | None, upper: float | None) -> str:
    if estimate is None:
        return ""
    return f"{estimate:.3g}" if lower is None else f"{estimate:.3g} ({lower:.3g}, {upper:.3g})"


def _beside_rule(own: float | None, rule: float | None, form: str) -> str:
    return f"{own:{form}}" if rule is None else f"{own:{form}} ({rule:{form}})"


def _estimate(row: dict[str, Any]) -> list[str]:
    return [f"{row['estimate']:.4g}", f"{row['std_error']:.2g}"]


def _interval(row: dict[str, Any]) -> str:
    return f"{_number(row['lower'])} to {_number(row['upper'])}"


def _number(value: float | None, digits: int = 4) -> str:
    """A hazard ratio is null where it is too large for a float."""
    return "inf" if value is None else f"{value:.{digits}g}"


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"
