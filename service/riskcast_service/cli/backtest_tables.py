"""A backtest as tables for a terminal."""

from riskcast import Backtest
from riskcast.errors import counted, list_some
from riskcast_service.cli import display

_COLUMNS_ABREAST = 9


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
    _show_grades(report, limits)
    _show_migration(report)
    _show_segments(report, limits)
    _show_comparison(report, limits)


def _show_grades(report: Backtest, limits: str) -> None:
    if not (grading := report.grading):
        return
    rows = (
        [
            each.grade,
            f"{each.subjects:,}",
            f"{each.events:,}",
            _in_limits(each.predicted, None, None),
            _with_limits(each, "observed"),
            display.p_value(each.p_value),
            "too low" if each.too_low else "",
        ]
        for each in grading.grades
    )
    starts = list_some(map(str, grading.landmarks), len(grading.landmarks))
    title = f"By grade, over {counted(grading.horizon, 'period')} from {starts}, with {limits}"
    display.table(title, ["grade", "subjects", "events", "PD", "observed", "p", ""], rows)
    display.say("p is Jeffreys' test. It takes events as independent, so a bad year can fail a sound model.\n")


def _show_migration(report: Backtest) -> None:
    if not report.grading:
        return
    shares = report.migration_frame()
    ends = shares.columns[1:]
    for first in range(0, len(ends), _COLUMNS_ABREAST):
        names = ends[first : first + _COLUMNS_ABREAST]
        rows = (
            [grade, *("" if share is None else f"{share:.1%}" for share in own)]
            for grade, *own in zip(shares["grade"], *map(shares.get_column, names), strict=True)
        )
        title = "Migration, continued" if first else "Migration: where each grade's subjects were at the end"
        display.table(title, ["from", *(name.removeprefix("to_") for name in names)], rows)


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
            display.number(each.own),
            display.number(each.other),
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
