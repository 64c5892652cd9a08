"""A fitted model as tables for a terminal."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from riskcast import Model
from riskcast.methods.cycle.history import CyclePoint
from riskcast.spec.definition import INTERCEPT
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
    return "{} ({}, {})".format(*(display.number(row[name], 3) for name in ("hazard_ratio", "lower", "upper")))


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
            ratios = [
                "" if term == INTERCEPT else display.number(row[name]) for name in ("hazard_ratio", "lower", "upper")
            ]
            yield [*cells, *_estimate(row), *ratios, display.p_value(row["p_value"])]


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


def _estimate(row: dict[str, Any]) -> list[str]:
    return [f"{row['estimate']:.4g}", f"{row['std_error']:.2g}"]


def _interval(row: dict[str, Any]) -> str:
    return f"{display.number(row['lower'])} to {display.number(row['upper'])}"
