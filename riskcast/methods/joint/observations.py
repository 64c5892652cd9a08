"""The observed values of the time-varying covariates. Fitting and scoring read them in the same way."""

from dataclasses import dataclass

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.rows import Rows
from riskcast.io.column import Column
from riskcast.methods.joint.series import JoinedSeries
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, ends_group, starts_group
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_number_cells
from riskcast.terms.values import transformed

HIGHEST_COUNT = 1000


@dataclass(frozen=True)
class Observations:
    """One entry for each of a subject's rows, and one more at the end of its follow-up."""

    subject: Ints
    age: Floats
    holds_until: Floats
    """The age up to which the row's count is known not to have risen."""
    values: dict[str, Floats]
    """For each covariate, its values, with NaN where it is not observed."""
    joined: JoinedSeries
    """The external covariates that come from a joined table, and not from the rows."""

    def of(self, name: str) -> tuple[Ints, Floats, Floats]:
        """The subject, age and value wherever a covariate was seen."""
        seen = ~np.isnan(self.values[name])
        return self.subject[seen], self.age[seen], self.values[name][seen]

    def in_force(self, name: str) -> Floats:
        """The last observation carried forward, and the first carried back. NaN for a subject with none."""
        forward = carry_forward(self.values[name], self.subject)
        return carry_forward(forward[::-1], self.subject[::-1])[::-1]


def constants_of(spec: Spec) -> list[Covariate]:
    """The constant covariates, marked so that a change within a subject is refused. Interactions take no mark."""
    return [each if each.of else each.model_copy(update={"process": "constant"}) for each in spec.following("constant")]


def one_point_each(rows: Rows) -> LandmarkGrid:
    """A grid on which each subject shows its last known values, for reading constants."""
    subjects = len(rows.ids)
    return LandmarkGrid.lay(rows, np.zeros(len(rows.time)), None, np.zeros(subjects))


def read_observations(
    rows: Rows,
    covariates: list[Covariate],
    age: Floats,
    holds_until: Floats,
    end: Floats,
    joined: JoinedSeries,
    *,
    scoring: bool,
) -> Observations:
    """`end` gives each subject's age at the end of its history, or NaN if that is yet to come. Values that are observed
    only at the end are dated then."""
    after = np.flatnonzero(ends_group(rows.subject)) + 1
    end_age = np.fmax(end, age[after - 1])
    values = {}
    for covariate in (each for each in covariates if each not in joined.covariates):
        seen = read_values(rows, covariate, scoring=scoring)
        at_end = np.full(len(after), np.nan)
        if covariate.observed == "at_end":
            at_end = np.where(np.isnan(end), np.nan, _final(seen, rows.subject))
            seen = np.full(len(age), np.nan)
        elif covariate.process != "external":
            seen = np.where(rows.repeated, np.nan, seen)
        values[covariate.label] = np.insert(seen, after, at_end)
    subject = np.insert(rows.subject, after, np.arange(len(after)))
    return Observations(subject, np.insert(age, after, end_age), np.insert(holds_until, after, end_age), values, joined)


def refuse_before_origin(rows: Rows, entry: Floats) -> None:
    if (early := (entry < 0)[rows.subject] & starts_group(rows.subject)).any():
        repair = "A joint model's baselines start there: remove such rows, or name the right column in `data.origin`."
        raise rows.column(rows.spec.data.time or "").refuse("before_origin", early, "is before the origin", repair)


def read_values(rows: Rows, covariate: Covariate, *, scoring: bool) -> Floats:
    """A covariate's value on each row. When scoring, an internal covariate's column may be absent."""
    name = covariate.column or ""
    may_lack = scoring and covariate.process != "external"
    if may_lack and not rows.table.has(name):
        return np.full(len(rows.time), np.nan)
    column = rows.column(name, required=not may_lack)
    if covariate.process != "count":
        return transformed(column, covariate)
    _check_count(values := read_number_cells(column, covariate), rows.subject, column)
    return values


def _final(values: Floats, subject: Ints) -> Floats:
    """Each subject's final value: the only one it has, on whichever rows, or else that of its last row."""
    first = np.flatnonzero(starts_group(subject))
    low = np.fmin.reduceat(values, first)
    high = np.fmax.reduceat(values, first)
    return np.where(low == high, low, values[ends_group(subject)])


def _check_count(values: Floats, subject: Ints, column: Column) -> None:
    unfit: Flags = (values < 0) | (values % 1 > 0)
    if unfit.any():
        repair = "Correct these cells, list a code for a blank in `missing_codes`, or use another `process`."
        raise column.refuse("not_a_count", unfit, "must hold whole numbers of 0 or more", repair)
    if (large := values > HIGHEST_COUNT).any():
        repair = "List any that stand for 'unknown' in `missing_codes`, or model so large a count as `linear_mixed`."
        raise column.refuse("too_large", large, f"counts past {HIGHEST_COUNT:,}", repair)
    if (falls := (values < np.roll(carry_forward(values, subject), 1)) & ~starts_group(subject)).any():
        repair = "A `count` is a running total: add up the jumps so far, or give the covariate another `process`."
        raise column.refuse("not_a_count", falls, "falls within a subject", repair)
