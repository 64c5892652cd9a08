"""The lifetime PD that was expected at origination, and warnings of where it is not to be trusted."""

from dataclasses import replace

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.data.selection import Selection
from riskcast.errors import Notice, counted
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.progress import Progress
from riskcast.prediction.losses.batches import in_batches
from riskcast.prediction.request import PredictionRequest
from riskcast.spec import LONGEST_HORIZON, Spec
from riskcast.spec.requests import CycleBasis

# A tape's first report may follow the origination by a month or two.
_FIRST_REPORT = 3
_USUAL_SHARE_RISEN, _FEW_LOANS = 0.3, 20


def origination_pds(request: PredictionRequest, loans: pl.DataFrame, cycle: CycleBasis, progress: Progress) -> Floats:
    """The chance of the event between the landmark and the maturity, as seen from the loan's first row, given that it
    is still open at the landmark. No scenario applies: those describe today's future."""
    rows, fitted, left = request.selection.rows, request.model.fitted.lenient(), loans["periods_left"].to_numpy()
    passed = loans["periods_passed"].to_numpy().astype(np.int64).clip(0, LONGEST_HORIZON - left)
    first, end = rows.first_time(), passed + left
    first_rows = _seasoned(replace(rows.take(rows.time == first[rows.subject]), latest=first), passed, left)
    # A forecast of the cycle is costly. In order of date and with the same reach for all, each is made only once.
    order, reach, most_passed = np.argsort(first, kind="stable"), int(end.max()), int(passed.max(initial=1))

    def work(batch: slice) -> tuple[Ints, Floats]:
        own = np.sort(order[batch])
        then = Selection(first_rows.of_subjects(np.bincount(own, minlength=len(first)) > 0), first[own], [])
        inputs = fitted.predictor.rough(fitted.cohort(then, reach, [()] * len(own), cycle).inputs)
        incidence, now = fitted.predictor.probabilities(inputs, reach), (np.arange(len(own)), passed[own] - 1)
        active = np.where(passed[own] > 0, fitted.predictor.still_active(inputs, most_passed)[now], 1)
        remaining = incidence[now[0], end[own] - 1] - np.where(passed[own] > 0, incidence[now], 0)
        return own, remaining / np.maximum(active, 1e-300)

    found = np.empty(len(first))
    for own, chances in in_batches(work, request, reach, progress, "origination"):
        found[own] = chances.clip(0, 1)
    return found


def _seasoned(first_rows: Rows, passed: Ints, left: Ints) -> Rows:
    """A flat tail would keep a loan young for ever, and so take its seasoning for a rise in risk. Instead it is made
    older by so much that its tail starts from the age at which today's forecast leaves the fitted steps."""
    spec = first_rows.spec
    if spec.method == "joint" or all(each.kind != "time_since_origin" for each in spec.covariates):
        return first_rows
    older = np.maximum(passed + np.minimum(left, spec.horizon) - spec.horizon, 0)
    return replace(first_rows, origin=first_rows.clock.after(first_rows.origins(), -older))


def seasoning_notices(loans: pl.DataFrame, spec: Spec) -> list[Notice]:
    """An age that is a plain column cannot be told from any other covariate that has worsened."""
    if spec.method == "joint" or any(each.kind == "time_since_origin" for each in spec.covariates):
        return []
    risen = loans.filter(pl.col("periods_passed") > spec.horizon, stage_rule="pd_increase").height
    if risen <= max(_USUAL_SHARE_RISEN * loans.height, _FEW_LOANS):
        return []
    detail = (
        f"A rise in PD puts {risen / loans.height:.0%} of the loans in stage 2, and they are older than the fitted "
        "horizon. If a covariate is a column of ages, mere seasoning counts as a rise: refit with an age of kind "
        "`time_since_origin`, or name a column in `staging.origination_pd`."
    )
    return [Notice("many_in_stage_2", detail)]


def late_start_notices(selection: Selection) -> list[Notice]:
    rows = selection.rows
    first = rows.first_time()
    late = rows.clock.periods(rows.origins(), first) > _FIRST_REPORT
    if rows.spec.counts_from_first_row:
        # With no origin to go by, a loan that was sent with one row may be of any age.
        late = first == selection.landmarks
        late &= late.mean() > 0.5
    if not late.any():
        return []
    detail = (
        f"The rows of {counted(int(late.sum()), 'loan')} start well after origination, so a rise in PD is measured "
        "only from the first row, and stage 2 may be too small. Send whole histories, or name a column in "
        "`staging.origination_pd`."
    )
    return [Notice("no_origination_row", detail)]
