"""What a fit learns of its external covariates, whether they are in the rows or in a joined table."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.methods.joint.observations import Observations
from riskcast.methods.joint.time_grid import TimeGrid
from riskcast.methods.joint.timelines import AtRiskInterval
from riskcast.numerics.arrays import Floats, Ints, carry_forward, ends_group, starts_group
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_number_cells
from riskcast.terms.learning import LearnedTerms, choose_terms, term_notices
from riskcast.terms.moments import Moments
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import CovariateValues


def weights_of(weights: Floats | None, subject: Ints) -> Floats | None:
    """The subjects' weights, repeated for each of their rows."""
    return None if weights is None else weights[subject]


def learn_series(
    spec: Spec, observations: Observations, at_risk: AtRiskInterval, weights: Floats | None
) -> tuple[LearnedTerms, Observations]:
    """Learns the external covariates' terms, and returns the observations with their blanks filled.

    The terms are learned from the values on each row or, if any series is joined, in each period at risk.
    """
    covariates = spec.following("external")
    subject = observations.subject
    terms = {}
    values = {}
    blanks = list[BlankCount]()
    notices = list[Notice]()
    for covariate in (each for each in covariates if each.label in observations.values):
        name = covariate.label
        observed_subject, _, known = observations.of(name)
        terms[name] = learn_range(covariate, known, weights_of(weights, observed_subject))
        values[name] = np.nan_to_num(observations.in_force(name), nan=terms[name].fill)
        _count_blank_rows(name, observations, blanks, notices)
    observations = replace(observations, values=observations.values | values)
    if observations.joined.covariates:
        grid = TimeGrid.build(at_risk.start, at_risk.stop, 1, observations.subject, observations.age)
        subject = grid.subject
        values = {name: grid.in_force(observations, each) for name, each in values.items()}
        measured = observations.joined.measure(subject, grid.age)
        for covariate in observations.joined.covariates:
            found = measured[name := covariate.label]
            if not (seen := ~np.isnan(found.values)).any():
                detail = f"The series of {quote(name)} has no value until every history has ended. Check its times."
                raise InputError("blank_column", detail)
            terms[name] = learn_range(covariate, found.values[seen], weights_of(weights, subject[seen]))
            values[name] = np.where(seen, found.values, terms[name].fill)
            _count_blank_periods(name, found, subject, blanks, notices)

    names = [each.label for each in covariates]
    table = np.array([values[name] for name in names]).reshape(len(names), len(subject))
    moments = Moments.of(table, weights_of(weights, subject))
    used, keep, omitted = choose_terms(covariates, moments, spec.rates)
    notices += term_notices(names, moments, keep)
    for rate, at in np.argwhere(omitted):
        detail = f"Dropped {quote(names[at])} from the rate of {quote(spec.rates[rate])}: earlier series determine it."
        notices.append(Notice("dropped_term", detail))
    kept, dropped = (tuple(compress(names, each)) for each in (keep, ~keep))
    fills = {name: terms[name].fill for name in kept if name not in observations.values}
    learned = LearnedTerms(
        terms=tuple(terms[name] for name in kept),
        values=table[keep],
        moments=moments.take(keep),
        used=used[:, keep],
        blanks=tuple(blanks),
        dropped=dropped,
        notices=tuple(notices),
    )
    return learned, replace(observations, joined=replace(observations.joined, fills=fills))


def own_column_notices(rows: Rows) -> Iterator[Notice]:
    """Of an external column that changes, and differs between subjects on one date. On an age clock any series does."""
    spec = rows.spec
    for covariate in spec.following("external") if spec.on_calendar else ():
        if spec.series_of(covariate.column):
            continue
        values = read_number_cells(rows.column(covariate.column or ""), covariate)
        known = ~np.isnan(values) & ~rows.repeated
        values, time, subject = values[known], rows.time[known], rows.subject[known]
        by_date = np.argsort(time, kind="stable")
        changes = (np.diff(values) != 0) & (np.diff(subject) == 0)
        if changes.any() and ((np.diff(values[by_date]) != 0) & (np.diff(time[by_date]) == 0)).any():
            detail = (
                f"{quote(covariate.label)} is `external`, but differs between subjects on one date. A forecast holds "
                "it at its last value, which is far off for a subject's own state, such as arrears. Model such a "
                "column with another `process`, or use forward intensity. Join a regional series by its `key`."
            )
            yield Notice("own_column_external", detail)


def _count_blank_rows(name: str, observations: Observations, blanks: list[BlankCount], notices: list[Notice]) -> None:
    if never := int(np.isnan(observations.in_force(name)[starts_group(observations.subject)]).sum()):
        notices.append(filled_notice(name, never))
    unseen = np.isnan(observations.values[name]) & ~ends_group(observations.subject)
    early = int((unseen & np.isnan(carry_forward(observations.values[name], observations.subject))).sum())
    if unseen.any():
        carried = int(unseen.sum()) - early
        blanks.append(BlankCount(name, carried, early))
        detail = (
            f"{quote(name)} is blank on {counted(carried + early, 'row')}: {carried:,} took the last known "
            f"value, and {early:,} had none and took the next. A series that moves needs a value each period."
        )
        notices.append(Notice("blank_values", detail))


def _count_blank_periods(
    name: str, found: CovariateValues, subject: Ints, blanks: list[BlankCount], notices: list[Notice]
) -> None:
    in_follow_up = ~ends_group(subject)
    carried = int(found.carried[in_follow_up].sum())
    early = int(np.isnan(found.values[in_follow_up]).sum())
    if carried or early:
        blanks.append(BlankCount(name, carried, early))
        detail = (
            f"The series of {quote(name)} has no value for {counted(carried + early, 'period')} at risk: {carried:,} "
            f"took the last known value, and {early:,} had none and took the median. Fill it in, from the first entry."
        )
        notices.append(Notice("blank_values", detail))
    if found.overdue is not None and (late := len(np.unique(subject[found.overdue & in_follow_up]))):
        detail = (
            f"The series of {quote(name)} has no recent value for part of the follow-up of {counted(late, 'subject')}; "
            "used its last known value. Extend the series, or fill its gaps."
        )
        notices.append(Notice("stale_series", detail))


def learn_range(covariate: Covariate, known: Floats, weights: Floats | None) -> NumberTerm:
    """A numeric covariate's range and median, from its known values."""
    if len(known) == 0:
        raise InputError("blank_column", f"Covariate {quote(covariate.label)} is never seen. Fill it in, or remove it.")
    term = NumberTerm.of_known(covariate, known, weights)
    return replace(term, low=0.0) if covariate.process == "count" else term


def filled_notice(name: str, subjects: int) -> Notice:
    detail = (
        f"{quote(name)} is blank throughout for {counted(subjects, 'subject')}; used the median or commonest level."
    )
    return Notice("blank_values", detail)
