"""Each loan's stage, and the rule that placed it there."""

import numpy as np
import polars as pl

from riskcast.data.selection import Selection
from riskcast.numerics.arrays import Floats
from riskcast.prediction.request_columns import amounts
from riskcast.spec.losses import Staging

RULES = ("performing", "pd_increase", "arrears_backstop", "default_by_arrears", "default")
"""Where several hold, the last one places the loan."""
_STAGE_OF_RULE = np.array([1, 2, 2, 3, 3])


def staging_columns(selection: Selection, staging: Staging | None) -> dict[str, Floats]:
    """By loan, what the rules read from the data. `periods_passed` is for the model's own PD at origination."""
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
    loans: pl.DataFrame, selection: Selection, staging: Staging | None, lifetime_pd: Floats
) -> pl.DataFrame:
    """Adds `stage` and `stage_rule`. With no staging every loan is as in stage 2."""
    if staging is None:
        return loans.with_columns(stage=2)
    rule = np.zeros(len(lifetime_pd), dtype=np.int64)
    if staging.compares_pds:
        if not staging.origination_pd:
            # What is expected of a new loan is today's forecast, scenarios and all.
            is_new = selection.rows.first_time() >= selection.landmarks
            loans = loans.with_columns(pd_at_origination=np.where(is_new, lifetime_pd, loans["pd_at_origination"]))
        earlier = loans["pd_at_origination"].to_numpy()
        relative = lifetime_pd > (staging.relative or 1) * earlier
        rule[relative & (lifetime_pd - earlier > (staging.absolute or 0))] = RULES.index("pd_increase")
    for name, least in (("arrears_backstop", staging.backstop), ("default_by_arrears", staging.default_at)):
        if least:
            rule[loans["arrears"].to_numpy() >= least] = RULES.index(name)
    return loans.with_columns(stage=_STAGE_OF_RULE[rule], stage_rule=pl.Series(RULES).gather(rule))
