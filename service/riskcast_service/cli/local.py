"""`riskcast fit`, `effects`, `score`, `portfolio`, `backtest` and `simulate`."""

import json
from pathlib import Path
from typing import Any

import polars as pl

import riskcast
from riskcast import InputError
from riskcast.errors import counted
from riskcast.io.encoding import to_utf8
from riskcast.io.export import write_atomically, write_file
from riskcast.io.reading import Reading
from riskcast.prediction.request import pooled_warnings
from riskcast.spec.schema import validated
from riskcast_service.cli import display, results

_ROWS_SHOWN = 40
Files = dict[str, riskcast.File]


class ReportingFile(riskcast.File):
    """Prints how it was read."""

    def _on_read(self, reading: Reading) -> None:
        display.say(f"Read {self.path} as {reading}.")


def fit(source: riskcast.File, tables: Files, spec_path: Path, out: Path, *, seed: int, all_steps: bool) -> None:
    check_target(out, *_paths(source, tables), spec_path)
    spec = validated(riskcast.Spec, read_json(spec_path), "invalid_spec")
    with display.progress_bar() as progress:
        model = riskcast.fit(source, spec, tables=tables, seed=seed, progress=progress)
    model.save(out)
    data = model.diagnostics.data
    display.say(f"Fitted {data.subjects:,} subjects over {data.person_periods:,} person-periods.")
    results.show_summary(model, all_steps=all_steps)
    results.show_processes(model)
    results.show_cycle(model)
    display.warn(model.warnings)
    display.say(f"Saved the model to {out}.")


def effects(model_path: Path, covariates: list[str] | None, steps: list[int] | None, out: Path | None) -> None:
    _check_table_target(out, model_path)
    model = riskcast.load(model_path)
    frame = model.partial_effects(covariates, steps=steps)
    results.show_effects(frame, model.spec.event.name)
    if out:
        write_file(frame, out)
        display.say(f"Wrote {counted(frame.height, 'row')} to {out}.")
    else:
        display.say("--out writes every point of the curves, for every cause.")


def score(source: riskcast.File, tables: Files, model_path: Path, out: Path | None, options: dict[str, Any]) -> None:
    _check_table_target(out, *_paths(source, tables), model_path)
    model = riskcast.load(model_path)
    with display.progress_bar() as progress:
        progress(0, "scoring")
        scores = model.score(source, tables=tables, **options)
    frame = scores.to_frame()
    if out:
        write_file(frame, out)
    title = f"{counted(len(scores.ids), 'subject')}, with {scores.level * 100:g}% intervals"
    results.show_scores(frame.head(_ROWS_SHOWN), title)
    results.show_basis(scores.cycle, options["cycle"])
    display.warn([*scores.warnings, *pooled_warnings(scores.ids, scores.subject_warnings)])
    _say_where_rows_are(frame, out)


def portfolio(
    source: riskcast.File, tables: Files, model_path: Path, out: Path | None, options: dict[str, Any]
) -> None:
    _check_table_target(out, *_paths(source, tables), model_path)
    model = riskcast.load(model_path)
    with display.progress_bar() as progress:
        progress(0, "predicting")
        prediction = model.portfolio(source, tables=tables, **options)
    frame = prediction.to_frame()
    if out:
        write_file(frame, out)
    results.show_portfolio(prediction, frame.head(_ROWS_SHOWN))
    results.show_basis(prediction.cycle, options["cycle"])
    display.warn(prediction.warnings)
    _say_where_rows_are(frame, out)


def backtest(
    source: riskcast.File,
    tables: Files,
    spec_path: Path,
    other_path: Path | None,
    out: Path | None,
    options: dict[str, Any],
) -> None:
    _check_table_target(out, *_paths(source, tables), spec_path, other_path or spec_path)
    spec, other = read_json(spec_path), read_json(other_path) if other_path else None
    with display.progress_bar() as progress:
        report = riskcast.backtest(source, spec, tables=tables, compare_with=other, progress=progress, **options)
    results.show_backtest(report)
    display.warn(report.warnings)
    if out:
        write_file(report.trials_frame(), out)
        display.say(f"Wrote {counted(len(report.trials), 'trial')} to {out}.")


def simulate(
    design_path: Path, out: Path, spec_out: Path | None, *, subjects: int, seed: int, threads: int | None
) -> None:
    _check_table_target(out, design_path)
    if spec_out:
        check_target(spec_out, design_path, out, flag="--spec-out")
    design = validated(riskcast.Design, read_json(design_path), "invalid_design")
    histories = riskcast.simulate(design, subjects, seed=seed, threads=threads)
    write_file(histories, out)
    display.say(
        f"Wrote {counted(histories.height, 'row')} of {counted(histories['id'].n_unique(), 'subject')} to {out}."
    )
    if spec_out:
        write_atomically(json.dumps(design.spec(), indent=2).encode(), spec_out)
        display.say(f"Wrote their spec to {spec_out}.")


def _say_where_rows_are(frame: pl.DataFrame, out: Path | None) -> None:
    if out:
        display.say(f"Wrote {counted(frame.height, 'row')} to {out}.")
    elif frame.height > _ROWS_SHOWN:
        display.say(f"These are the first {_ROWS_SHOWN} of {frame.height:,} rows; --out writes them all.")


def read_json(path: Path) -> Any:
    try:
        return json.loads(to_utf8(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError("invalid_json", f"{path} is not valid JSON: {error}. Correct it there.") from None


def _paths(source: riskcast.File, tables: Files) -> list[Path]:
    return [Path(file.path) for file in (source, *tables.values())]


def _check_table_target(out: Path | None, *inputs: Path) -> None:
    if out is None:
        return
    check_target(out, *inputs)
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError("invalid_request", "--out must end in .csv or .parquet.")


def check_target(out: Path, *inputs: Path, flag: str = "--out") -> None:
    """Refuses an unusable output path before the work starts."""
    if not out.parent.is_dir():
        raise InputError("invalid_request", f"The folder {out.parent} does not exist. Create it, or change {flag}.")
    if any(
        out.samefile(each) if out.exists() and each.exists() else out.resolve() == each.resolve() for each in inputs
    ):
        raise InputError("invalid_request", f"{flag} would overwrite {out}, which is in use. Choose another name.")
