"""Each loan's stage, and the rule that placed it there."""

from dataclasses import replace

import numpy as np

from riskcast.data.selection import Selection
from riskcast.errors import Notice, counted
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.request_columns import amounts
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.losses import LARGEST_EXPOSURE, Staging
from riskcast.spec.requests import CycleBasis

RULES = ("performing", "pd_increase", "arrears_backstop", "default_by_arrears", "default")
"""Where several hold, the last one places the loan."""
STAGE_OF_RULE = np.array([1, 2, 2, 3, 3])
# A tape's first report may follow the origination by a month or two.
_FIRST_REPORT = 3


def staging_rules(
    request: PredictionRequest, staging: Staging, lifetime_pd: Floats, at_origination: Floats | None
) -> Ints:
    """By loan: a place in `RULES`."""
    rule = np.zeros(len(lifetime_pd), dtype=np.int64)
    if at_origination is not None:
        relative = lifetime_pd > (staging.relative or 1) * at_origination
        rule[relative & (lifetime_pd - at_origination > (staging.absolute or 0))] = RULES.index("pd_increase")
    if staging.arrears:
        arrears = amounts(request.selection.rows, staging.arrears, LARGEST_EXPOSURE, "", least=-LARGEST_EXPOSURE)
        for name, least in (("arrears_backstop", staging.backstop), ("default_by_arrears", staging.default_at)):
            rule[arrears >= (least or np.inf)] = RULES.index(name)
    return rule


def origination_pd(request: PredictionRequest, staging: Staging, periods_left: Ints, cycle: CycleBasis) -> Floats:
    """The chance of the event between the landmark and the maturity, as seen from the loan's first row, given that it
    is still open at the landmark. No scenario applies: those describe today's future."""
    rows, fitted = request.selection.rows, request.model.fitted.lenient()
    if staging.origination_pd:
        return amounts(rows, staging.origination_pd, 1, "Write 5% as 0.05, or with its sign.")
    first = rows.first_time()
    passed = np.rint(rows.clock.periods(first, request.selection.landmarks)).astype(np.int64)
    passed = np.minimum(passed, LONGEST_HORIZON - periods_left)
    then = Selection(replace(rows.take(rows.time == first[rows.subject]), latest=first), first, [])
    reach, loan = int((passed + periods_left).max()), np.arange(len(first))
    inputs = fitted.predictor.rough(fitted.cohort(then, reach, [()] * len(first), cycle).inputs)
    incidence = np.pad(fitted.predictor.probabilities(inputs, reach), ((0, 0), (1, 0)))
    active = np.pad(fitted.predictor.still_active(inputs, reach), ((0, 0), (1, 0)), constant_values=1)
    remaining = incidence[loan, passed + periods_left] - incidence[loan, passed]
    return np.asarray(np.clip(remaining / np.maximum(active[loan, passed], 1e-300), 0, 1))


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
