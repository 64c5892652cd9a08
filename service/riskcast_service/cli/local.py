"""`riskcast fit`, `effects`, `backtest` and `simulate`, and the checks on local files."""

import json
from pathlib import Path
from typing import Any

import riskcast
from riskcast import InputError
from riskcast.errors import counted
from riskcast.io.encoding import to_utf8
from riskcast.io.export import write_atomically, write_file
from riskcast.io.reading import Reading
from riskcast.spec.schema import validated
from riskcast_service.cli import backtest_tables, display, model_tables

Files = dict[str, riskcast.File]


class ReportingFile(riskcast.File):
    """Prints how it was read."""

    def _on_read(self, reading: Reading) -> None:
        display.say(f"Read {self.path} as {reading}.")


def fit(source: riskcast.File, tables: Files, spec_path: Path, out: Path, *, seed: int, all_steps: bool) -> None:
    check_target(out, *paths(source, tables), spec_path)
    spec = validated(riskcast.Spec, read_json(spec_path), "invalid_spec")
    with display.progress_bar() as progress:
        model = riskcast.fit(source, spec, tables=tables, seed=seed, progress=progress)
    model.save(out)
    data = model.diagnostics.data
    display.say(f"Fitted {data.subjects:,} subjects over {data.person_periods:,} person-periods.")
    model_tables.show_summary(model, all_steps=all_steps)
    model_tables.show_processes(model)
    model_tables.show_cycle(model)
    display.warn(model.warnings)
    display.say(f"Saved the model to {out}.")


def effects(model_path: Path, covariates: list[str] | None, steps: list[int] | None, out: Path | None) -> None:
    check_table_target(out, model_path)
    model = riskcast.load(model_path)
    frame = model.partial_effects(covariates, steps=steps)
    model_tables.show_effects(frame, model.spec.event.name)
    if out:
        write_file(frame, out)
        display.say(f"Wrote {counted(frame.height, 'row')} to {out}.")
    else:
        display.say("--out writes every point of the curves, for every cause.")


def backtest(
    source: riskcast.File,
    tables: Files,
    spec_path: Path,
    other_path: Path | None,
    out: Path | None,
    options: dict[str, Any],
) -> None:
    check_table_target(out, *paths(source, tables), spec_path, other_path or spec_path)
    spec, other = read_json(spec_path), read_json(other_path) if other_path else None
    with display.progress_bar() as progress:
        report = riskcast.backtest(source, spec, tables=tables, compare_with=other, progress=progress, **options)
    backtest_tables.show_backtest(report)
    display.warn(report.warnings)
    if out:
        write_file(report.trials_frame(), out)
        display.say(f"Wrote {counted(len(report.trials), 'trial')} to {out}.")


def simulate(
    design_path: Path, out: Path, spec_out: Path | None, *, subjects: int, seed: int, threads: int | None
) -> None:
    check_table_target(out, design_path)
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


def read_json(path: Path) -> Any:
    try:
        return json.loads(to_utf8(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError("invalid_json", f"{path} is not valid JSON: {error}. Correct it there.") from None


def paths(source: riskcast.File, tables: Files) -> list[Path]:
    return [Path(file.path) for file in (source, *tables.values())]


def check_table_target(out: Path | None, *inputs: Path, flag: str = "--out") -> None:
    if out is None:
        return
    check_target(out, *inputs, flag=flag)
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError("invalid_request", f"{flag} must end in .csv or .parquet.")


def check_target(out: Path, *inputs: Path, flag: str = "--out") -> None:
    """Refuses an unusable output path before the work starts."""
    if not out.parent.is_dir():
        raise InputError("invalid_request", f"The folder {out.parent} does not exist. Create it, or change {flag}.")
    if any(
        out.samefile(each) if out.exists() and each.exists() else out.resolve() == each.resolve() for each in inputs
    ):
        raise InputError("invalid_request", f"{flag} would overwrite {out}, which is in use. Choose another name.")
