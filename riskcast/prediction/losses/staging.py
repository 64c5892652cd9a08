"""Each loan's stage, and the rule that placed it there."""

from dataclasses import replace

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.data.selection import Selection
from riskcast.errors import Notice, counted
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.request_columns import amounts
from riskcast.spec import LONGEST_HORIZON, Spec
from riskcast.spec.losses import Staging
from riskcast.spec.requests import CycleBasis, ExpectedLossOptions

RULES = ("performing", "pd_increase", "arrears_backstop", "default_by_arrears", "default")
"""Where several hold, the last one places the loan."""
_STAGE_OF_RULE = np.array([1, 2, 2, 3, 3])
# A tape's first report may follow the origination by a month or two.
_FIRST_REPORT = 3
_USUAL_SHARE_RISEN, _FEW_LOANS = 0.3, 20
_END = (pl.col("periods_passed").cast(pl.Int64).clip(0) + pl.col("periods_left")).clip(upper_bound=LONGEST_HORIZON)
_PASSED = _END - pl.col("periods_left")


def staging_columns(selection: Selection, staging: Staging | None) -> dict[str, Floats]:
    """By loan, what the rules read from the data."""
    rows, columns = selection.rows, {}
    if staging and staging.arrears:
        if_blank = "Write 0 for a loan that is not in arrears."
        columns["arrears"] = amounts(rows, staging.arrears, np.inf, "", least=-np.inf, if_blank=if_blank)
    if staging and staging.origination_pd:
        columns["pd_at_origination"] = amounts(rows, staging.origination_pd, 1, "Write 5% as 0.05, or with its sign.")
    elif staging and staging.compares_pds:
        columns["periods_passed"] = np.rint(rows.clock.periods(rows.first_time(), selection.landmarks))
    return columns


def stage_loans(
    loans: pl.DataFrame,
    book: pl.DataFrame,
    request: PredictionRequest,
    options: ExpectedLossOptions,
    lifetime_pd: Floats,
) -> pl.DataFrame:
    """Adds `stage` and `stage_rule` to a batch of the `book`. With no staging every loan is as in stage 2."""
    if (staging := options.staging) is None:
        return loans.with_columns(stage=2)
    rule = np.zeros(len(lifetime_pd), dtype=np.int64)
    if staging.compares_pds:
        if not staging.origination_pd:
            earlier = _origination_pd(request, loans, book, options.cycle)
            # What is expected of a new loan is today's forecast, scenarios and all.
            is_new = request.selection.rows.first_time() >= request.selection.landmarks
            loans = loans.with_columns(pd_at_origination=np.where(is_new, lifetime_pd, earlier))
        earlier = loans["pd_at_origination"].to_numpy()
        relative = lifetime_pd > (staging.relative or 1) * earlier
        rule[relative & (lifetime_pd - earlier > (staging.absolute or 0))] = RULES.index("pd_increase")
    for name, least in (("arrears_backstop", staging.backstop), ("default_by_arrears", staging.default_at)):
        if least:
            rule[loans["arrears"].to_numpy() >= least] = RULES.index(name)
    return loans.with_columns(stage=_STAGE_OF_RULE[rule], stage_rule=pl.Series(RULES).gather(rule))


def _origination_pd(request: PredictionRequest, loans: pl.DataFrame, book: pl.DataFrame, cycle: CycleBasis) -> Floats:
    """The chance of the event between the landmark and the maturity, as seen from the loan's first row, given that it
    is still open at the landmark. No scenario applies: those describe today's future."""
    rows, fitted = request.selection.rows, request.model.fitted.lenient()
    first, (passed, end) = rows.first_time(), loans.select(_PASSED, end=_END).to_numpy().T
    # The same for every batch, so that the cycle is forecast only once from each date.
    most_passed, reach = book.select(_PASSED.max(), end=_END.max()).row(0)
    first_rows = replace(rows.take(rows.time == first[rows.subject]), latest=first)
    then = Selection(_seasoned(first_rows, passed, end - passed), first, [])
    inputs = fitted.predictor.rough(fitted.cohort(then, reach, [()] * len(first), cycle).inputs)
    incidence, now = fitted.predictor.probabilities(inputs, reach), (np.arange(len(first)), passed - 1)
    active = np.where(passed > 0, fitted.predictor.still_active(inputs, max(most_passed, 1))[now], 1)
    remaining = incidence[now[0], end - 1] - np.where(passed > 0, incidence[now], 0)
    return np.asarray(np.clip(remaining / np.maximum(active, 1e-300), 0, 1))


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
