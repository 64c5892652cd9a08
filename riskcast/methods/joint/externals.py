"""What a fit learns of its external covariates, whether they are in the rows or in a joined table."""

from dataclasses import replace
from itertools import compress

import numpy as np

from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.methods.joint.nodes import Nodes
from riskcast.methods.joint.sightings import Sightings
from riskcast.methods.joint.timelines import Watch
from riskcast.numerics.arrays import Floats, Ints, carry_forward, ends_group, starts_group
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.learning import LearnedTerms, choose_terms, term_notices
from riskcast.terms.moments import Moments
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import CovariateValues


def weights_of(weights: Floats | None, subject: Ints) -> Floats | None:
    return None if weights is None else weights[subject]


def learn_series(
    spec: Spec, sightings: Sightings, watch: Watch, weights: Floats | None
) -> tuple[LearnedTerms, Sightings]:
    """The external covariates at each row and, if some are joined, each period; and sightings with them filled in."""
    covariates, subject, terms, values = spec.following("external"), sightings.subject, {}, {}
    blanks, notices = list[BlankCount](), list[Notice]()
    for covariate in (each for each in covariates if each.label in sightings.values):
        seer, _, known = sightings.of(name := covariate.label)
        terms[name] = learn_range(covariate, known, weights_of(weights, seer))
        values[name] = np.nan_to_num(sightings.in_force(name), nan=terms[name].fill)
        _count_blank_rows(name, sightings, blanks, notices)
    sightings = replace(sightings, values=sightings.values | values)
    if sightings.joined.covariates:
        nodes = Nodes.lay(watch.start, watch.stop, 1, sightings.subject, sightings.age)
        subject, values = nodes.subject, {name: nodes.in_force(sightings, each) for name, each in values.items()}
        measured = sightings.joined.measure(subject, nodes.age)
        for covariate in sightings.joined.covariates:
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
    used, keep, spared = choose_terms(covariates, moments, spec.rates)
    notices += term_notices(names, moments, keep)
    for rate, at in np.argwhere(spared):
        detail = f"Dropped {quote(names[at])} from the rate of {quote(spec.rates[rate])}: earlier series determine it."
        notices.append(Notice("dropped_term", detail))
    kept, dropped = (tuple(compress(names, each)) for each in (keep, ~keep))
    fills = {name: terms[name].fill for name in kept if name not in sightings.values}
    learned = LearnedTerms(
        terms=tuple(terms[name] for name in kept),
        values=table[keep],
        moments=moments.take(keep),
        used=used[:, keep],
        blanks=tuple(blanks),
        dropped=dropped,
        notices=tuple(notices),
    )
    return learned, replace(sightings, joined=replace(sightings.joined, fills=fills))


def _count_blank_rows(name: str, sightings: Sightings, blanks: list[BlankCount], notices: list[Notice]) -> None:
    if never := int(np.isnan(sightings.in_force(name)[starts_group(sightings.subject)]).sum()):
        notices.append(filled_notice(name, never))
    unseen = np.isnan(sightings.values[name]) & ~ends_group(sightings.subject)
    early = int((unseen & np.isnan(carry_forward(sightings.values[name], sightings.subject))).sum())
    if unseen.any():
        blanks.append(BlankCount(name, carried := int(unseen.sum()) - early, early))
        detail = (
            f"{quote(name)} is blank on {counted(carried + early, 'row')}: {carried:,} took the last known "
            f"value, and {early:,} had none and took the next. A series that moves needs a value each period."
        )
        notices.append(Notice("blank_values", detail))


def _count_blank_periods(
    name: str, found: CovariateValues, subject: Ints, blanks: list[BlankCount], notices: list[Notice]
) -> None:
    lived = ~ends_group(subject)
    carried, early = int(found.carried[lived].sum()), int(np.isnan(found.values[lived]).sum())
    if carried or early:
        blanks.append(BlankCount(name, carried, early))
        detail = (
            f"The series of {quote(name)} has no value for {counted(carried + early, 'period')} at risk: {carried:,} "
            f"took the last known value, and {early:,} had none and took the median. Fill it in, from the first entry."
        )
        notices.append(Notice("blank_values", detail))
    if found.overdue is not None and (late := len(np.unique(subject[found.overdue & lived]))):
        detail = f"The series of {quote(name)} ends too early for {counted(late, 'subject')}; used its last value."
        notices.append(Notice("stale_series", f"{detail} Extend it."))


def learn_range(covariate: Covariate, known: Floats, weights: Floats | None) -> NumberTerm:
    if len(known) == 0:
        raise InputError("blank_column", f"Covariate {quote(covariate.label)} is never seen. Fill it in, or remove it.")
    term = NumberTerm.learn(covariate, known, weights)
    return replace(term, low=0.0) if covariate.process == "count" else term


def filled_notice(name: str, subjects: int) -> Notice:
    detail = (
        f"{quote(name)} is blank throughout for {counted(subjects, 'subject')}; used the median or commonest level."
    )
    return Notice("blank_values", detail)
