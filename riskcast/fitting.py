"""Fit a spec, backtest it, or load what was fitted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from riskcast.errors import Notice
from riskcast.methods import METHODS
from riskcast.model import Model
from riskcast.panel.book import Book
from riskcast.parts import Spread, in_turn
from riskcast.progress import Progress, between, silent
from riskcast.requests import BacktestOptions, Landmark, Seeded
from riskcast.schema import checked
from riskcast.sources import read_tables
from riskcast.spec import Spec
from riskcast.storage import Contents, unpack
from riskcast.tables.frames import to_frame
from riskcast.validation.backtests import Backtester
from riskcast.validation.calibration import Calibrator, wants_shock
from riskcast.validation.drift import freeze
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
    seed = checked(Seeded, {"seed": seed}, "invalid_request").seed
    return Model(fit_book(*_read(data, spec, tables, progress), seed, in_turn, progress))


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
    options = checked(BacktestOptions, asked | {"risk_groups": risk_groups, "seed": seed}, "invalid_request")
    book, file_notices = _read(data, spec, tables, progress)
    report = Backtester(book, options).report(in_turn, progress)
    return replace(report, warnings=[*file_notices, *report.warnings])


def load(source: str | os.PathLike[str] | bytes) -> Model:
    """A model from `Model.save` or `Model.to_bytes`."""
    return Model(unpack(source if isinstance(source, bytes) else Path(source).read_bytes()))


def fit_book(book: Book, file_notices: list[Notice], seed: int, spread: Spread, progress: Progress) -> Contents:
    progress(0.1, "preparing")
    spec, share = book.spec, 0.4 if wants_shock(book.spec) else 1.0
    fitted, summary, notices = METHODS[spec.method].fit(book, seed, spread, between(progress, 0.1, share))
    reference = freeze(fitted, book)
    shock, doubts = Calibrator(book, seed).shock(book, book.span[1], between(progress, share, 1))
    return Contents(spec, summary, (*file_notices, *notices, *doubts), fitted, shock, reference)


def _read(
    data: Any, spec: Spec | Mapping[str, Any], tables: Mapping[str, Any] | None, progress: Progress
) -> tuple[Book, list[Notice]]:
    spec = checked(Spec, spec, "invalid_spec")
    progress(0.0, "reading")
    frame, notices = to_frame(data, spec.columns)
    joined, table_notices = read_tables(tables, spec)
    return Book.read(frame, spec, joined), notices + table_notices
