"""From a request to its expected credit loss: the loans, those in default, the overlays and the totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.data.selection import Selection, refuse_repeated_ids
from riskcast.data.subject_warnings import SubjectWarnings
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.numerics.progress import Progress, silent
from riskcast.numerics.threads import cores, thread_map
from riskcast.prediction import request_columns
from riskcast.prediction.intervals import critical_value
from riskcast.prediction.losses.by_loan import LoanLosses
from riskcast.prediction.losses.exposures import Exposures, periods_per_year
from riskcast.prediction.losses.results import ExpectedLoss, OverlayAmount
from riskcast.prediction.losses.staging import late_start_notices
from riskcast.prediction.losses.totals import Totals
from riskcast.prediction.losses.uncertainty import LossGradients
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.codes import code_key
from riskcast.spec.losses import Overlay
from riskcast.spec.requests import ExpectedLossOptions

MOST_POINTS = 5 * 10**9
_POINTS_AT_ONCE = 2**22
_MOST_THREADS = 4
_COLUMNS = ("pd_12m", "pd_lifetime", "loss_12m", "loss_lifetime", "stage", "stage_rule", "loss", "overlay")


@dataclass(frozen=True)
class _Loans:
    """What the data say of some loans, before the model is asked."""

    frame: pl.DataFrame
    exposures: Exposures
    left: Ints
    notices: SubjectWarnings

    @classmethod
    def read(cls, selection: Selection, options: ExpectedLossOptions, life: int, notices: list[Notice]) -> Self:
        """`life` is for a loan with no maturity."""
        rows, own = selection.rows, [list[Notice]() for _ in selection.landmarks]
        left = request_columns.periods_left(rows, selection.landmarks, options.maturity, own)
        exposures = Exposures.read(rows, options, None if options.maturity is None else left, notices)
        for name in sorted(options.columns - {options.maturity}):
            request_columns.warn_of_dates(rows, name, own)
        left = np.where(left < LONGEST_HORIZON, left, life)
        frame = _identify(rows, selection.landmarks, options).with_columns(
            periods_left=left, exposure=exposures.at_default
        )
        return cls(frame, exposures, left, own)


def expected_loss(
    request: PredictionRequest, options: ExpectedLossOptions, progress: Progress = silent
) -> ExpectedLoss:
    selection, model = request.selection, request.model
    refuse_repeated_ids(selection.rows.ids)
    if not (year := periods_per_year(selection.rows.clock, options)):
        raise InputError("invalid_request", "Times are numbers, so twelve months' loss needs `periods_per_year`.")
    life, notices = min(max(model.spec.horizon, int(np.ceil(year))), LONGEST_HORIZON), list[Notice]()
    loans = _Loans.read(selection, options, life, notices)
    reach, scenarios = int(loans.left.max()), request.weighted(options)
    if (points := len(loans.left) * reach * len(scenarios)) > MOST_POINTS:
        detail = f"Loans × periods × scenarios is {points:.3g}; the limit is {MOST_POINTS:.0e}. Split the book."
        raise InputError("too_large", detail)
    in_default = _in_default(selection, options, notices)
    segments = pl.concat([loans.frame, in_default], how="diagonal_relaxed")["segment"]
    covered = [_covered(each, segments) for each in options.overlays]
    uplift = np.zeros(len(segments)) + sum(
        (each.multiplier - 1) * own for each, own in zip(options.overlays, covered, strict=True)
    )

    batches = list(_batches(request, options, loans, uplift, year, progress))
    staged = pl.concat([each.frame for each in batches])
    frame = pl.concat([loans.frame.hstack(staged), in_default], how="diagonal_relaxed")
    frame = frame.with_columns(overlay=pl.col("loss") * uplift, window=pl.col("window").fill_null(0))
    fixed = np.tile(in_default["loss"].to_numpy(), (len(scenarios), 1))
    by_scenario = np.hstack([*(each.by_scenario for each in batches), fixed])
    frame = frame.with_columns(group=pl.struct("stage", "segment").rank("dense").cast(pl.Int64) - 1)
    group, loss, window = (frame[name].to_numpy()[: staged.height] for name in ("group", "loss", "window"))
    gradients = LossGradients.of(scenarios, loans.exposures, group, loss * (window > 0), window, options.cycle)
    totals = Totals(frame, gradients, critical_value(options.level))

    by_loan = [
        own + found
        for own, found in zip(loans.notices, (each for batch in batches for each in batch.notices), strict=True)
    ]
    notices += _life_notices(request, options, life, reach)
    if options.staging and options.staging.compares_pds and not options.staging.origination_pd:
        notices += late_start_notices(selection)
    notices += [*request.weight_notices(), *request.notices, *pooled_warnings(selection.rows.ids, by_loan)]
    names = [each.name for each in options.scenarios]
    landmarks = frame["landmark"].unique()
    return ExpectedLoss(
        landmark=landmarks[0] if len(landmarks) == 1 else None,
        level=options.level,
        cycle=options.cycle if model.cycle else None,
        total=totals.of("total", frame),
        by_stage=totals.by("stage") if options.staging else [],
        by_segment=totals.by("segment") if options.segment else [],
        by_scenario=[
            totals.of(name, frame.with_columns(loss=own, overlay=own * uplift), gradient)
            for name, own, gradient in zip(names, by_scenario, gradients.by_scenario, strict=False)
        ],
        by_period=totals.by_period(np.sum([each.by_period for each in batches], axis=0)),
        overlays=[
            OverlayAmount(
                each.name, each.segment, each.multiplier, (each.multiplier - 1) * (frame["loss"].to_numpy() @ own)
            )
            for each, own in zip(options.overlays, covered, strict=True)
        ],
        warnings=[
            each
            for each in dict.fromkeys(notices)
            if not (options.staging and each.code == "active_again" and model.spec.data.cure_after)
        ],
        _loans=_shown(frame, options, dict(zip(names, by_scenario, strict=False)), by_loan),
    )


def _identify(rows: Rows, landmarks: Floats, options: ExpectedLossOptions) -> pl.DataFrame:
    segment = np.full(len(landmarks), "", dtype=object)
    for name, own in (request_columns.segments(rows, options.segment) if options.segment else {}).items():
        segment[own] = name
    times, place = np.unique(landmarks, return_inverse=True)
    shown = pl.Series([rows.clock.show(each) for each in times.tolist()], strict=False).gather(place)
    return pl.DataFrame({"id": list(map(str, rows.ids)), "landmark": shown, "segment": segment.tolist()})


def _batches(
    request: PredictionRequest,
    options: ExpectedLossOptions,
    loans: _Loans,
    uplift: Floats,
    year: float,
    progress: Progress,
) -> Iterator[LoanLosses]:
    reach, count = int(loans.left.max()), len(loans.left)
    size = max(1, min(_POINTS_AT_ONCE // reach, 4 * request.model.fitted.TYPICAL_ROWS))

    def work(first: int) -> LoanLosses:
        own = slice(first, min(first + size, count))
        exposures, left = loans.exposures.take(own), loans.left[own]
        return LoanLosses.of(request.between(own.start, own.stop), options, exposures, left, uplift[own], year, reach)

    firsts = range(0, count, size)
    with thread_map(min(len(firsts), _MOST_THREADS)) as each:
        # A few at a time, so that a job can report its progress and be cancelled.
        for at in range(0, len(firsts), step := min(cores(), _MOST_THREADS)):
            progress(at / len(firsts), "losses")
            yield from each(work, firsts[at : at + step])


def _in_default(selection: Selection, options: ExpectedLossOptions, notices: list[Notice]) -> pl.DataFrame:
    """The loans that are reported at the landmark with the event. The model has nothing to say of them."""
    if selection.in_default is None:
        return pl.DataFrame(schema={"loss": pl.Float64})
    if options.staging is None:
        count = counted(len(selection.in_default.landmarks), "loan")
        notices.append(Notice("in_default", f"Left out {count} in default at the landmark. `staging` takes them in."))
        return pl.DataFrame(schema={"loss": pl.Float64})
    # A loan in default has no more payments to make, so it needs no maturity.
    terms = options.model_copy(update={"maturity": 1})
    loans = _Loans.read(selection.in_default, terms, 1, notices)
    loss = loans.exposures.at_default * loans.exposures.loss_given_default
    staged = loans.frame.with_columns(stage=3, stage_rule=pl.lit("default"), periods_left=0)
    return staged.with_columns(pd_12m=1.0, pd_lifetime=1.0, loss_12m=loss, loss_lifetime=loss, loss=loss)


def _covered(overlay: Overlay, segments: pl.Series) -> Flags:
    if overlay.segment is None:
        return np.ones(len(segments), dtype=bool)
    names = segments.unique().sort().to_list()
    if not (found := [name for name in names if code_key(name) == code_key(overlay.segment)]):
        detail = (
            f"The overlay {quote(overlay.name)} is for the segment {quote(overlay.segment)}, which no loan is in. "
            f"Use one of {list_some(map(quote, names), len(names), 12)}, or remove it."
        )
        raise InputError("invalid_request", detail)
    return segments.is_in(found).to_numpy()


def _life_notices(request: PredictionRequest, options: ExpectedLossOptions, life: int, reach: int) -> list[Notice]:
    model = request.model
    asked = options.model_copy(update={"horizons": (reach,)})
    notices = asked.horizons_within(model.spec, model.fitted.pipeline.longest_history)[1]
    if options.maturity is None:
        detail = f"With no `maturity`, each loan's life is taken as {counted(life, 'period')}. Give the real ones."
        notices.append(Notice("no_maturity", detail))
    return notices


def _shown(
    frame: pl.DataFrame, options: ExpectedLossOptions, scenarios: dict[str, Floats], notices: Sequence[list[Notice]]
) -> pl.DataFrame:
    notes = [" ".join(notice.detail for notice in each) for each in notices] + [""] * (frame.height - len(notices))
    if options.staging is None:
        frame = frame.with_columns(stage=pl.lit(None, pl.Int64), stage_rule=pl.lit(None, pl.String))
    optional = [name for name in ("segment" if options.segment else "", "pd_at_origination") if name in frame]
    return frame.select("id", "landmark", "periods_left", "exposure", *_COLUMNS, *optional).hstack(
        [*(pl.Series(f"loss_under_{name}", own) for name, own in scenarios.items()), pl.Series("warnings", notes)]
    )
