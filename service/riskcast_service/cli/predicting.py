"""`riskcast score`, `portfolio` and `expected-loss`."""

from pathlib import Path
from typing import Any

import polars as pl

import riskcast
from riskcast.errors import InputError, counted
from riskcast.io.export import write_file
from riskcast.prediction.request import pooled_warnings
from riskcast_service.cli import display, prediction_tables
from riskcast_service.cli.local import Files, check_table_target, paths, read_json
from riskcast_service.cli.scenario_files import read_scenarios

_ROWS_SHOWN = 40
_READERS = {"scenario": read_json, "scenarios": read_scenarios}


def score(source: riskcast.File, tables: Files, model_path: Path, out: Path | None, options: dict[str, Any]) -> None:
    check_table_target(out, *_inputs(source, tables, model_path, options))
    model, options = riskcast.load(model_path), _with_scenarios(options)
    with display.progress_bar() as progress:
        progress(0, "scoring")
        scores = model.score(source, tables=tables, **options)
    frame = scores.to_frame()
    if out:
        write_file(frame, out)
    prediction_tables.show_scores(scores, frame.head(_ROWS_SHOWN))
    prediction_tables.show_basis(scores.cycle, options["cycle"])
    display.warn([*scores.warnings, *pooled_warnings(scores.ids, scores.subject_warnings)])
    _say_where_rows_are(frame, _ROWS_SHOWN, out)


def portfolio(
    source: riskcast.File, tables: Files, model_path: Path, out: Path | None, options: dict[str, Any]
) -> None:
    check_table_target(out, *_inputs(source, tables, model_path, options))
    model, options = riskcast.load(model_path), _with_scenarios(options)
    with display.progress_bar() as progress:
        progress(0, "predicting")
        prediction = model.portfolio(source, tables=tables, **options)
    frame = prediction.to_frame()
    if out:
        write_file(frame, out)
    shown = frame
    if prediction.scenarios and frame.height > _ROWS_SHOWN:
        # Otherwise the first rows would leave the last scenarios out.
        shown = frame.filter(pl.col("horizon") == max(prediction.horizons))
    prediction_tables.show_portfolio(prediction, shown := shown.head(_ROWS_SHOWN))
    prediction_tables.show_basis(prediction.cycle, options["cycle"])
    display.warn(prediction.warnings)
    _say_where_rows_are(frame, shown.height, out)


def expected_loss(
    source: riskcast.File,
    tables: Files,
    model_path: Path,
    out: Path | None,
    totals_out: Path | None,
    options: dict[str, Any],
) -> None:
    inputs = _inputs(source, tables, model_path, options)
    check_table_target(out, *inputs)
    check_table_target(totals_out, *inputs, *filter(None, [out]), flag="--totals-out")
    model, options = riskcast.load(model_path), _with_scenarios(options)
    if "scenario" in options:
        if "scenarios" in options:
            raise InputError("invalid_request", "Give --scenario or --scenarios, and not both.")
        options["scenarios"] = [{"name": "given", "weight": 1, "series": options.pop("scenario")}]
    with display.progress_bar() as progress:
        progress(0, "computing losses")
        provision = model.expected_loss(source, tables=tables, **options)
    if out:
        write_file(provision.to_frame(), out)
    if totals_out:
        write_file(provision.totals(), totals_out)
    prediction_tables.show_provision(provision)
    prediction_tables.show_basis(provision.cycle, options["cycle"])
    display.warn(provision.warnings)
    if out:
        display.say(f"Wrote {counted(provision.total.subject_count, 'loan')} to {out}.")
    if totals_out:
        display.say(f"Wrote the totals to {totals_out}.")


def _inputs(source: riskcast.File, tables: Files, model_path: Path, options: dict[str, Any]) -> list[Path]:
    return [*paths(source, tables), model_path, *(options[name] for name in _READERS if name in options)]


def _with_scenarios(options: dict[str, Any]) -> dict[str, Any]:
    return options | {name: read(options[name]) for name, read in _READERS.items() if name in options}


def _say_where_rows_are(frame: pl.DataFrame, shown: int, out: Path | None) -> None:
    if out:
        display.say(f"Wrote {counted(frame.height, 'row')} to {out}.")
    elif frame.height > shown:
        display.say(f"These are {shown} of {frame.height:,} rows; --out writes them all.")
