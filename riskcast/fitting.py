"""Fit a spec, backtest it, or load what was fitted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.io.frames import to_frame
from riskcast.io.joined_tables import read_tables
from riskcast.methods.registry import METHODS
from riskcast.model import Model
from riskcast.numerics.fan_out import Executor, run_serially
from riskcast.numerics.progress import Progress, silent, subprogress
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.requests import BacktestOptions, Landmark, Seeded
from riskcast.spec.schema import validated
from riskcast.storage import unpack
from riskcast.validation.backtests import Backtester
from riskcast.validation.drift import drift_reference
from riskcast.validation.shock import Calibrator, wants_shock
from riskcast.validation.summary import Backtest


def fit(
    data: Any,
    spec: Spec | Mapping[str, Any],
    *,
    tables: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Model:
    """Fit `spec` to a polars or pandas frame, or to the file at a path.

    `tables` are the spec's joined tables by name, and `seed` fixes a joint model's draws. Raises `InputError` if the
    spec or the data cannot be used, and `FitError` if the fit does not converge.
    """
    seed = validated(Seeded, {"seed": seed}, "invalid_request").seed
    return Model(fit_data(*_read(data, spec, tables, progress), seed, run_serially, progress))


def backtest(
    data: Any,
    spec: Spec | Mapping[str, Any],
    *,
    tables: Mapping[str, Any] | None = None,
    design: Literal["auto", "held_out"] = "auto",
    landmarks: Sequence[Landmark] | None = None,
    horizons: Sequence[int] | None = None,
    level: float = 0.95,
    folds: int = 5,
    risk_groups: int = 10,
    seed: int = 0,
    progress: Progress = silent,
) -> Backtest:
    """How `spec` would have done: rolling through a calendar, or else on held-out subjects."""
    asked = {"design": design, "landmarks": landmarks, "horizons": horizons, "level": level, "folds": folds}
    options = validated(BacktestOptions, asked | {"risk_groups": risk_groups, "seed": seed}, "invalid_request")
    book, file_notices = _read(data, spec, tables, progress)
    report = Backtester(book, options).report(run_serially, progress)
    return replace(report, warnings=[*file_notices, *report.warnings])


def load(source: str | os.PathLike[str] | bytes) -> Model:
    """A model from `Model.save` or `Model.to_bytes`."""
    return Model(unpack(source if isinstance(source, bytes) else Path(source).read_bytes()))


def fit_data(
    book: SurvivalData, file_notices: list[Notice], seed: int, executor: Executor, progress: Progress
) -> FittedModel:
    progress(0.1, "preparing")
    spec, share = book.spec, 0.4 if wants_shock(book.spec) else 1.0
    fitted, summary, notices = METHODS[spec.method].fit(book, seed, executor, subprogress(progress, 0.1, share))
    reference = drift_reference(fitted, book)
    shock, doubts = Calibrator(book, seed).shock(book, book.span[1], subprogress(progress, share, 1))
    return FittedModel(spec, summary, (*file_notices, *notices, *doubts), fitted, shock, reference)


def _read(
    data: Any, spec: Spec | Mapping[str, Any], tables: Mapping[str, Any] | None, progress: Progress
) -> tuple[SurvivalData, list[Notice]]:
    spec = validated(Spec, spec, "invalid_spec")
    progress(0.0, "reading")
    frame, notices = to_frame(data, spec.columns)
    joined, table_notices = read_tables(tables, spec)
    return SurvivalData.read(frame, spec, joined), notices + table_notices
