"""Monitoring of a local file, as tables for a terminal."""

from pathlib import Path
from typing import Any

import riskcast
from riskcast.errors import counted
from riskcast.io.export import write_file
from riskcast.validation.monitoring.results import MaturedForecast, MonitoredLandmark, matured_horizons
from riskcast_service.cli import display
from riskcast_service.cli.local import Files, check_table_target, paths, read_json

_LANDMARKS_SHOWN, _TERMS_SHOWN = 12, 10


def monitor(
    source: riskcast.File,
    tables: Files,
    model_path: Path,
    thresholds_path: Path | None,
    out: Path | None,
    options: dict[str, Any],
) -> riskcast.Monitoring:
    check_table_target(out, *paths(source, tables), model_path, thresholds_path or model_path)
    model, thresholds = riskcast.load(model_path), read_json(thresholds_path) if thresholds_path else None
    with display.progress_bar() as progress:
        progress(0, "monitoring")
        found = model.monitor(source, tables=tables, thresholds=thresholds, **options)
    for horizon in matured_horizons(found.landmarks):
        _show_horizon(found, horizon)
    if found.landmarks:
        _show_drift(found.landmarks[-1])
    for alert in found.alerts:
        state = "Active alert" if alert.active else "Ended alert"
        display.say(f"{state} ({alert.kind}, since {alert.since}): {alert.detail}")
    if found.landmarks and not found.alerts:
        display.say("No alert.")
    display.warn(found.warnings)
    if out:
        write_file(frame := found.to_frame(), out)
        display.say(f"Wrote {counted(frame.height, 'forecast')} to {out}.")
    return found


def _show_horizon(found: riskcast.Monitoring, horizon: int) -> None:
    rows = [_row(each, own) for each in found.landmarks for own in each.forecasts if own.horizon == horizon]
    title = f"Events within {counted(horizon, 'period')}"
    if len(rows) > _LANDMARKS_SHOWN:
        title += f"; the latest {_LANDMARKS_SHOWN} of {len(rows):,} landmarks"
    header = ["landmark", f"expected ({found.level * 100:g}%)", "observed", "AUC (expected)", "slope", ""]
    display.table(title, header, rows[-_LANDMARKS_SHOWN:])


def _row(landmark: MonitoredLandmark, own: MaturedForecast) -> list[object]:
    outside = "" if own.lower <= round(own.observed) <= own.upper else "outside"
    return [
        landmark.landmark,
        f"{own.expected:,.1f} ({own.lower:,}, {own.upper:,})",
        f"{own.observed:,.0f}",
        "" if own.expected_auc is None else f"{own.auc:.3f} ({own.expected_auc:.3f})",
        "" if own.calibration_slope is None else f"{own.calibration_slope:.2f}",
        "data alarm" if own.data_alarm else outside,
    ]


def _show_drift(landmark: MonitoredLandmark) -> None:
    shown = [*landmark.drift[:1], *sorted(landmark.drift[1:], key=lambda each: -each.psi)[:_TERMS_SHOWN]]
    rows = (
        [each.name if each.covariate else "the score", f"{each.psi:.3f}", "yes" if each.moves_with_time else ""]
        for each in shown
    )
    if shown:
        display.table(f"Drift at {landmark.landmark}", ["term", "PSI", "moves with time"], rows)
