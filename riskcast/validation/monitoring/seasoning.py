"""The covariates that drift by themselves as a book seasons or the economy moves, which is no fault of a model's."""

from contextlib import suppress

import numpy as np

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_number_cells

_MOST_SUBJECTS = 5000
# The mean product of the signs of two subjects' changes in one period: 0.5 if 85% of them go the same way.
_LEAST_AGREEMENT = 0.5
# One restatement of a column, and its repair, are drift and not seasoning.
_FEWEST_PERIODS = 3


def moving_with_time(book: SurvivalData) -> set[str]:
    """Ages, terms left and series; columns that, period after period, change the same way for nearly all subjects,
    as a balance or a running count does; and interactions with any of these."""
    spec, rows = book.spec, book.sample(_MOST_SUBJECTS, 0).histories.rows
    periods = np.ceil(book.clock.periods(np.full(len(rows.time), book.span[1]), rows.time, aligned=True))
    period, found = np.unique(periods, return_inverse=True)[1], set[str]()

    def moves(covariate: Covariate) -> bool:
        if covariate.kind in ("time_since_origin", "time_to_maturity") or spec.series_of(covariate.column):
            return True
        if covariate.kind == "number" and covariate.process != "constant":
            # A cell that cannot be read is reported at the landmarks that need it.
            with suppress(InputError):
                values = read_number_cells(rows.column(covariate.column or ""), covariate)
                return _changes_agree(values, rows.subject, period)
        return not found.isdisjoint(covariate.of or ())

    for covariate in spec.covariates:
        if moves(covariate):
            found.add(covariate.label)
    return found


def _changes_agree(values: Floats, subject: Ints, period: Ints) -> bool:
    known = ~np.isnan(values)
    signs = np.sign(np.diff(values[known])) * (np.diff(subject[known]) == 0)
    net, count = np.bincount(period[known][1:], signs), np.bincount(period[known][1:], np.abs(signs))
    net, count = net[count > 1], count[count > 1]
    return len(count) >= _FEWEST_PERIODS and np.mean((net**2 - count) / (count**2 - count)).item() >= _LEAST_AGREEMENT
