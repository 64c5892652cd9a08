"""From a book to its expected credit loss: the loans in batches, and then the totals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from riskcast.data.subject_warnings import SubjectWarnings
from riskcast.errors import InputError, Notice
from riskcast.numerics.arrays import Floats
from riskcast.numerics.progress import Progress, silent, subprogress
from riskcast.prediction.intervals import critical_value
from riskcast.prediction.losses.batches import in_batches
from riskcast.prediction.losses.book import Book, Loans
from riskcast.prediction.losses.by_loan import LoanLosses
from riskcast.prediction.losses.origination import late_start_notices, origination_pds, seasoning_notices
from riskcast.prediction.losses.results import ExpectedLoss, OverlayAmount
from riskcast.prediction.losses.totals import Totals
from riskcast.prediction.losses.uncertainty import LossGradients
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.spec.requests import ExpectedLossOptions

MOST_POINTS = 5 * 10**9
_COLUMNS = ("pd_12m", "pd_lifetime", "loss_12m", "loss_lifetime", "stage", "stage_rule", "loss", "overlay")


def expected_loss(
    request: PredictionRequest, options: ExpectedLossOptions, progress: Progress = silent
) -> ExpectedLoss:
    return provide_for(Book.read(request, options), progress)


def provide_for(book: Book, progress: Progress = silent) -> ExpectedLoss:
    if book.points > MOST_POINTS:
        detail = f"Loans × periods × scenarios is {book.points:.3g}; the limit is {MOST_POINTS:.0e}. Split the book."
        raise InputError("too_large", detail)
    options, parts = book.options, list(_batches(book, book.open, progress)) if book.open else []
    if book.in_default:
        parts.append(LoanLosses.in_default(book, book.in_default))
    frame = pl.concat([each.frame for each in parts], how="diagonal_relaxed", rechunk=True).with_columns(book.segments)
    frame = frame.with_columns(
        overlay=pl.col("loss") * book.uplift, group=pl.struct("stage", "segment").rank("dense").cast(pl.Int64) - 1
    )
    names, by_loan = [each.name for each in options.scenarios], [own for each in parts for own in each.notices]
    by_scenario = dict(zip(names, np.hstack([each.by_scenario for each in parts]), strict=False))
    totals = Totals(frame, LossGradients.of(book, frame), critical_value(options.level))
    landmarks, loss = frame["landmark"].unique(), frame["loss"].to_numpy()
    return ExpectedLoss(
        landmark=landmarks[0] if len(landmarks) == 1 else None,
        level=options.level,
        cycle=options.cycle if book.request.model.cycle else None,
        total=totals.of("total", frame),
        by_stage=totals.by("stage") if options.staging else [],
        by_segment=totals.by("segment") if options.segment else [],
        by_scenario=totals.by_scenario(by_scenario, book.uplift),
        by_period=totals.by_period(np.sum([each.by_period for each in parts], axis=0)),
        overlays=[
            OverlayAmount(each.name, each.segment, each.multiplier, (each.multiplier - 1) * float(loss @ own))
            for each, own in zip(options.overlays, book.covered, strict=True)
        ],
        warnings=_warnings(book, frame, by_loan),
        _loans=_shown(frame, options, by_scenario, by_loan),
        _notices=by_loan,
    )


def _batches(book: Book, loans: Loans, progress: Progress) -> Iterator[LoanLosses]:
    done = 0.0
    if "periods_passed" in loans.frame:
        # About as much work as one more scenario.
        done = 1 / (len(book.request.weighted(book.options)) + 1)
        earlier = origination_pds(book.request, loans.frame, book.options.cycle, subprogress(progress, 0, done))
        loans = replace(loans, frame=loans.frame.with_columns(pd_at_origination=earlier))
    work = partial(LoanLosses.of, book, loans)
    return in_batches(work, book.request, book.reach, subprogress(progress, done, 1), "losses")


def _warnings(book: Book, loans: pl.DataFrame, by_loan: SubjectWarnings) -> list[Notice]:
    request, staging, model = book.request, book.options.staging, book.request.model
    asked = book.options.model_copy(update={"horizons": (book.reach,)})
    notices = book.notices + asked.horizons_within(model.spec, model.fitted.pipeline.longest_history)[1]
    if "periods_passed" in loans:
        notices += late_start_notices(request.selection) + seasoning_notices(loans, model.spec)
    warned = [at for at, own in enumerate(by_loan) if own]
    notices += request.weight_notices()
    for each in request.notices:
        is_overruled = book.in_default and each.code == "already_closed"
        notices.append(
            Notice(each.code, f"{each.detail} But those still in default are in stage 3.") if is_overruled else each
        )
    notices += pooled_warnings(loans["id"].gather(warned).to_list(), [by_loan[at] for at in warned])
    # A loan that has yet to cure is in stage 3, and so is not left out.
    untrue = "active_again" if staging and model.spec.data.cure_after else None
    return [each for each in dict.fromkeys(notices) if each.code != untrue]


def _shown(
    frame: pl.DataFrame, options: ExpectedLossOptions, scenarios: dict[str, Floats], notices: SubjectWarnings
) -> pl.DataFrame:
    notes = pl.Series("warnings", [" ".join(notice.detail for notice in each) if each else "" for each in notices])
    if options.staging is None:
        frame = frame.with_columns(stage=None, stage_rule=None)
    optional = [name for name in ("segment" if options.segment else "", "pd_at_origination") if name in frame]
    shown = frame.select("id", "landmark", "periods_left", "exposure", *_COLUMNS, *optional)
    return shown.cast({"stage": pl.Int64, "stage_rule": pl.String}).hstack(
        [*(pl.Series(f"loss_under_{name}", own) for name, own in scenarios.items()), notes]
    )
