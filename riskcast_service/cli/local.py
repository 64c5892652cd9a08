"""`riskcast fit` and `riskcast score`."""

import json
from pathlib import Path
from typing import Any

import polars as pl

import riskcast
from riskcast import InputError
from riskcast.errors import counted
from riskcast.portfolio import pooled_warnings
from riskcast.schema import checked
from riskcast.tables.encoding import to_utf8
from riskcast.tables.export import write_file
from riskcast_service.cli import display

_ROWS_SHOWN = 40


def fit(source: riskcast.File, spec_path: Path, out: Path) -> None:
    _check_target(out, Path(source.path), spec_path)
    spec = _read_spec(spec_path)
    with display.progress_bar() as progress:
        model = riskcast.fit(source, spec, progress=progress)
    model.save(out)
    data = model.diagnostics.data
    display.say(f"Fitted {data.subjects:,} subjects over {data.person_periods:,} person-periods.")
    display.coefficients(model)
    display.warn(model.warnings)
    display.say(f"Saved the model to {out}.")


def score(source: riskcast.File, model_path: Path, out: Path | None, options: dict[str, Any]) -> None:
    if out:
        _check_target(out, Path(source.path), model_path)
        if out.suffix.lower() not in (".csv", ".parquet"):
            raise InputError("invalid_request", "--out must end in .csv or .parquet.")
    model = riskcast.load(model_path)
    with display.progress_bar() as progress:
        progress(0, "scoring")
        scores = model.score(source, **options)
    results = scores.to_frame()
    if out:
        write_file(results, out)
    _show(results.head(_ROWS_SHOWN), f"{counted(len(scores.ids), 'subject')}, with {scores.level * 100:g}% intervals")
    display.warn([*scores.warnings, *pooled_warnings(scores.ids, scores.subject_warnings)])
    if out:
        display.say(f"Wrote {counted(results.height, 'row')} to {out}.")
    elif results.height > _ROWS_SHOWN:
        display.say(f"These are the first {_ROWS_SHOWN} of {results.height:,} rows; --out writes them all.")


def _show(results: pl.DataFrame, title: str) -> None:
    def limits(row: dict[str, Any], curve: str) -> str:
        return display.with_limits(row[curve], row[f"{curve}_lower"], row[f"{curve}_upper"])

    rows = (
        [row["id"], row["landmark"], row["horizon"], limits(row, "event_probability"), limits(row, "survival")]
        for row in results.iter_rows(named=True)
    )
    display.table(title, ["id", "landmark", "τ", "event probability F", "survival S"], rows)


def _read_spec(path: Path) -> riskcast.Spec:
    try:
        fields = json.loads(to_utf8(path.read_bytes(), None)[0])
    except (ValueError, RecursionError) as error:
        raise InputError("invalid_json", f"{path} is not valid JSON: {error}. Correct it there.") from None
    return checked(riskcast.Spec, fields, "invalid_spec")


def _check_target(out: Path, *inputs: Path) -> None:
    """Before the work, not after it."""
    if not out.parent.is_dir():
        raise InputError("invalid_request", f"The folder {out.parent} does not exist. Create it, or change --out.")
    if out.exists() and any(out.samefile(each) for each in inputs):
        raise InputError("invalid_request", f"--out would overwrite {out}, which is an input. Choose another name.")
