"""Fit a spec, backtest it, or load what was fitted."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import polars as pl

from riskcast.data.reading import Tables
from riskcast.data.survival_data import SurvivalData
from riskcast.data.time_checks import explaining_size
from riskcast.errors import Notice
from riskcast.io.frames import TableSource, to_frame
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
from riskcast.validation.arrivals.comparison import find_alarms
from riskcast.validation.backtests import Backtester
from riskcast.validation.calibration import calibration_notices
from riskcast.validation.drift import drift_reference
from riskcast.validation.report import Backtest


def fit(
    data: TableSource,
    spec: Spec | Mapping[str, object],
    *,
    tables: Mapping[str, TableSource] | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Model:
    """Fit a model to the histories of loans, patients or other subjects.

    Parameters
    ----------
    data : polars or pandas frame, path or File
        The subjects' histories, in any layout that `spec` describes.
    spec : Spec or mapping
        The model's definition. `suggest` drafts one from the data.
    tables : mapping of str to frame, path or File, optional
        The tables of the spec's `joins`, by their `dataset` names.
    seed : int, default 0
        Fixes a joint model's draws and resamples, and any sample of the subjects that measures the common shock.
    progress : callable, optional
        Called with the share done, from 0 to 1, and the stage's name, perhaps from several threads. It may raise to
        stop the work.

    Returns
    -------
    Model
        Its `warnings` say what was left out, filled in or poorly measured, where it is miscalibrated, and whether
        the newest periods seem to have arrived wrong.

    Raises
    ------
    InputError
        If the spec or the data cannot be used. `check` lists all such problems at once.
    FitError
        If the fit does not converge, or the data do not identify the model.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> model.diagnostics.data.subjects
    312
    """
    seed = validated(Seeded, {"seed": seed}, "invalid_request").seed
    spec = validated(Spec, spec, "invalid_spec")
    frame, joined, file_notices = _read(data, spec, tables, progress)
    book = SurvivalData.read(frame, spec, joined)
    notices = [*file_notices, *(each.as_notice() for each in find_alarms(book))]
    return Model(fit_data(book, notices, seed, run_serially, progress))


def backtest(
    data: TableSource,
    spec: Spec | Mapping[str, object],
    *,
    tables: Mapping[str, TableSource] | None = None,
    design: Literal["auto", "held_out"] = "auto",
    landmarks: Sequence[Landmark] | None = None,
    horizons: Sequence[int] | None = None,
    level: float = 0.95,
    folds: int = 5,
    risk_groups: int = 10,
    segment: str | None = None,
    compare_with: Spec | Mapping[str, object] | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Backtest:
    """Measure how a spec would have done on data that its fits did not see.

    Parameters
    ----------
    data : polars or pandas frame, path or File
        The subjects' histories, in any layout that `spec` describes.
    spec : Spec or mapping
        The model's definition. `suggest` drafts one from the data.
    tables : mapping of str to frame, path or File, optional
        The tables of the spec's `joins`, and of those of `compare_with`, by their `dataset` names.
    design : {"auto", "held_out"}, default "auto"
        On a calendar, "auto" refits at each landmark to what was known by then. On an age clock, and with
        "held_out", it cross-validates over subjects.
    landmarks : sequence of dates or numbers, optional
        The times to predict from. By default up to 24 over the last two thirds of a calendar, or up to 8 for
        held-out subjects.
    horizons : sequence of int, optional
        In periods, and at most 12 of them. By default 1, and a quarter, half and all of the spec's horizon.
    level : float, default 0.95
        The level of the prediction intervals for the number of events, and of the measures' confidence intervals.
    folds : int, default 5
        The number of folds for held-out subjects, from 2 to 20.
    risk_groups : int, default 10
        The number of groups in the calibration table, from 1 to 50.
    segment : str, optional
        A column by which to break the results down, with up to 100 values. Each is read as of the landmark.
    compare_with : Spec or mapping, optional
        Another spec to put through the same trials. It must have the same `data`, `period`, event and exits.
    seed : int, default 0
        Fixes the folds and every random draw.
    progress : callable, optional
        Called with the share done, from 0 to 1, and the stage's name, perhaps from several threads. It may raise to
        stop the work.

    Returns
    -------
    Backtest
        The AUC, Brier score, calibration and coverage at each horizon, and every prediction behind them.

    Raises
    ------
    InputError
        If the spec, an option or the data cannot be used, if no landmark or fold can be fitted, or if no landmark is
        followed for a whole horizon.

    Examples
    --------
    >>> report = riskcast.backtest(examples.pbc(), examples.pbc_spec(), landmarks=[365], horizons=[4], folds=2)
    >>> report.design, round(report.horizons[0].auc, 1)
    ('held_out', 0.9)
    """
    fields = {
        "design": design,
        "landmarks": landmarks,
        "horizons": horizons,
        "level": level,
        "folds": folds,
        "risk_groups": risk_groups,
        "segment": segment,
        "compare_with": compare_with,
        "seed": seed,
    }
    options = validated(BacktestOptions, fields, "invalid_request")
    spec = validated(Spec, spec, "invalid_spec")
    frame, joined, file_notices = _read(data, options.with_all_joins(spec), tables, progress, options.columns)
    report = Backtester.read(frame, spec, joined, options).report(run_serially, progress)
    return replace(report, warnings=[*file_notices, *report.warnings])


def load(source: str | os.PathLike[str] | bytes) -> Model:
    """Read a model that `Model.save` or `Model.to_bytes` wrote.

    Parameters
    ----------
    source : path or bytes
        The file, or its content. Nothing in it is run as code.

    Returns
    -------
    Model
        It gives the same answers as the model that was saved.

    Raises
    ------
    InputError
        With the code "unreadable_model", if this is not a model, is damaged, or is in a newer format.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> riskcast.load(model.to_bytes()).spec == model.spec
    True
    """
    return Model(unpack(source if isinstance(source, bytes) else Path(source).read_bytes()))


def fit_data(
    book: SurvivalData, file_notices: list[Notice], seed: int, executor: Executor, progress: Progress
) -> FittedModel:
    progress(0.1, "preparing")
    spec = book.spec
    with explaining_size(book.histories):
        fitted, summary, notices = METHODS[spec.method].fit(book, seed, executor, subprogress(progress, 0.1, 1))
    notices += calibration_notices(fitted, book)
    return FittedModel(spec, summary, (*file_notices, *notices), fitted, None, drift_reference(fitted, book))


def _read(
    data: TableSource,
    spec: Spec,
    tables: Mapping[str, TableSource] | None,
    progress: Progress,
    more: Collection[str] = (),
) -> tuple[pl.DataFrame, Tables, list[Notice]]:
    """`more` are columns to read besides the spec's."""
    progress(0.0, "reading")
    frame, notices = to_frame(data, spec.columns.union(more), spec.data.column_names)
    joined, table_notices = read_tables(tables, spec, more)
    return frame, joined, notices + table_notices
