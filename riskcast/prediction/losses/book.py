"""What the data say of a book's loans. All of it is read and checked before the model is asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.outcomes import Standing, list_outcomes
from riskcast.data.selection import Selection, _account_for_events, refuse_repeated_ids
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.table import RecordTable
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.prediction import request_columns
from riskcast.prediction.losses.exposures import Exposures, periods_per_year
from riskcast.prediction.losses.staging import staging_columns
from riskcast.prediction.request import PredictionRequest
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.codes import key_among
from riskcast.spec.losses import Overlay
from riskcast.spec.requests import ExpectedLossOptions


@dataclass(frozen=True)
class Loans:
    frame: pl.DataFrame
    """`id`, `landmark`, `segment`, `periods_left` and `exposure`, and any of `staging_columns`."""
    exposures: Exposures
    notices: SubjectWarnings

    @classmethod
    def read(cls, selection: Selection, options: ExpectedLossOptions, life: int, notices: list[Notice]) -> Self:
        """`life` is for a loan with no maturity."""
        rows, own = selection.rows, [list[Notice]() for _ in selection.landmarks]
        left = _periods_left(selection, options, life, own)
        exposures = Exposures.read(rows, options, None if options.maturity is None else left, notices)
        for name in sorted(options.model_copy(update={"maturity": None}).columns):
            request_columns.warn_of_dates(rows, name, own)
        frame = _identify(selection, options.segment).with_columns(
            periods_left=np.where(left < LONGEST_HORIZON, left, life),
            exposure=exposures.at_default,
            **staging_columns(selection, options.staging),
        )
        return cls(frame, exposures, own)

    @classmethod
    def in_default(cls, selection: Selection, options: ExpectedLossOptions, notices: list[Notice]) -> Self:
        """They have no more payments to make, so their rates, maturities and arrears are not read."""
        exposure = options.full_exposure.model_copy(update={"schedule": "bullet", "rate": None})
        terms = {"exposure": exposure, "discount_rate": 0, "maturity": None, "staging": None}
        return cls.read(selection, options.model_copy(update=terms), 0, notices)

    @property
    def left(self) -> Ints:
        return self.frame["periods_left"].to_numpy()

    def take(self, own: slice) -> Self:
        return type(self)(self.frame[own], self.exposures.take(own), self.notices[own])


@dataclass(frozen=True)
class Book:
    """What is by loan has the open loans first, and then those in default."""

    request: PredictionRequest
    """Of the open loans."""
    options: ExpectedLossOptions
    year: float
    """In periods."""
    open: Loans | None
    in_default: Loans | None
    segments: pl.Series
    covered: list[Flags]
    """By overlay, and then by loan."""
    uplift: Floats
    """By loan: what the overlays add, as a share of its loss."""
    notices: list[Notice]

    @classmethod
    def read(cls, request: PredictionRequest, options: ExpectedLossOptions) -> Self:
        refuse_repeated_ids(request.selection.rows.ids)
        if not (year := periods_per_year(request.selection.rows.clock, options)):
            raise InputError("invalid_request", "Times are numbers, so twelve months' loss needs `periods_per_year`.")
        life, notices = min(max(request.model.spec.horizon, int(np.ceil(year))), LONGEST_HORIZON), list[Notice]()
        request = _without_closed(request, notices)
        selection, loans, in_default = request.selection, None, None
        if len(selection.landmarks):
            loans = Loans.read(selection, options, life, notices)
        if selection.in_default and options.staging:
            in_default = Loans.in_default(selection.in_default, options, notices)
        elif selection.in_default:
            count = counted(len(selection.in_default.landmarks), "loan")
            detail = f"Left out {count} in default at the landmark. `staging` takes them in."
            notices.append(Notice("in_default", detail))
        if not (parts := [each.frame["segment"] for each in (loans, in_default) if each]):
            raise InputError("nobody_at_risk", " ".join(["No loan is open.", *(each.detail for each in notices)]))
        if loans and options.maturity is None:
            detail = f"With no `maturity`, each loan's life is taken as {counted(life, 'period')}. Give the real ones."
            notices.append(Notice("no_maturity", detail))
        segments = _in_one_spelling(pl.concat(parts))
        covered = [_covered(each, segments) for each in options.overlays]
        uplift = _uplift(options.overlays, covered, len(segments))
        return cls(request, options, year, loans, in_default, segments, covered, uplift, notices)

    @property
    def reach(self) -> int:
        return int(self.open.left.max()) if self.open else 1

    @property
    def points(self) -> int:
        """Loans × periods × scenarios, which the work grows with."""
        return len(self.request.scenarios) * self.reach * max(len(self.options.scenarios), 1)


def _without_closed(request: PredictionRequest, notices: list[Notice]) -> PredictionRequest:
    """Listed subjects are scored whatever their status. But a repaid loan has no loss, and a default is certain."""
    listed = request.selection
    standing = Standing.of(listed.rows) if isinstance(listed.rows.table, RecordTable) else None
    if standing is None or not (closed := standing.closed_by(listed.landmarks)).any():
        return request
    request, cause = request.of_subjects(~closed), standing.outcomes.cause
    request = replace(request, selection=replace(request.selection, notices=notices))
    _account_for_events(request.selection, standing, listed.landmarks, closed & (cause == 0))
    if (exited := closed & (cause > 0)).any():
        count, outcomes = counted(int(exited.sum()), "loan"), list_outcomes(cause[exited], listed.rows.spec)
        notices.append(Notice("already_closed", f"Left out {count} that had already closed: {outcomes}."))
    return request


def _periods_left(selection: Selection, options: ExpectedLossOptions, life: int, notices: SubjectWarnings) -> Ints:
    """`LONGEST_HORIZON` stands for no maturity."""
    rows, maturity = selection.rows, options.maturity
    left = request_columns.until_maturity(rows, selection.landmarks, maturity)
    name = quote(request_columns.maturity_name(maturity))

    def some(chosen: Flags) -> str:
        return list_some((quote(rows.ids[at]) for at in chosen.nonzero()[0].tolist()), int(chosen.sum()))

    if (far := left >= LONGEST_HORIZON).any():
        detail = (
            f"{name} is {LONGEST_HORIZON} periods or more away for loan {some(far)}. If that stands for no maturity, "
            "give the life that you expect. If it is real, fit with a longer `period`."
        )
        raise InputError("horizon_too_long", detail)
    if maturity is not None and (blank := np.isnan(left)).any():
        if (schedule := options.full_exposure.schedule) != "bullet":
            detail = f'{name} is blank for loan {some(blank)}. The schedule "{schedule}" needs every `maturity`.'
            raise InputError("invalid_request", detail)
        detail = f"{name} is blank, so its life is taken as {counted(life, 'period')}."
        warn(notices, "no_maturity", blank, detail)
    return request_columns.whole_periods(left, notices)


def _identify(selection: Selection, segment_column: str | None) -> pl.DataFrame:
    rows, segment = selection.rows, np.zeros(len(selection.landmarks), dtype=np.int64)
    segments = request_columns.segments(rows, segment_column) if segment_column else {}
    for at, own in enumerate(segments.values()):
        segment[own] = at
    times, place = np.unique(selection.landmarks, return_inverse=True)
    shown = pl.Series([rows.clock.show(each) for each in times.tolist()], strict=False).gather(place)
    names = pl.Series([*segments] or [""]).gather(segment)
    return pl.DataFrame({"id": list(map(str, rows.ids)), "landmark": shown, "segment": names})


def _in_one_spelling(segments: pl.Series) -> pl.Series:
    """The loans in default are read apart, and take the open loans' spellings."""
    names, shown = segments.unique(maintain_order=True).to_list(), dict[str, str]()
    key = key_among(names)
    return segments.replace_strict({name: shown.setdefault(key(name), name) for name in names})


def _covered(overlay: Overlay, segments: pl.Series) -> Flags:
    if overlay.segment is None:
        return np.ones(len(segments), dtype=bool)
    key = key_among(names := segments.unique().sort().to_list())
    if not (found := [name for name in names if key(name) == key(overlay.segment)]):
        detail = (
            f"The overlay {quote(overlay.name)} is for the segment {quote(overlay.segment)}, which no loan is in. "
            f"Use one of {list_some(map(quote, names), len(names), 12)}, or remove it."
        )
        raise InputError("invalid_request", detail)
    return segments.is_in(found).to_numpy()


def _uplift(overlays: Sequence[Overlay], covered: list[Flags], count: int) -> Floats:
    uplift = np.zeros(count)
    for overlay, own in zip(overlays, covered, strict=True):
        uplift += (overlay.multiplier - 1) * own
    if uplift.min() < -1 - 1e-9:
        detail = "Together the `overlays` take more than a loan's whole loss away. A `multiplier` of 1.2 adds a fifth."
        raise InputError("invalid_request", detail)
    return uplift
