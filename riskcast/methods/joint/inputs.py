"""The terms of a joint model, learned from the data of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.numbers import read_numbers
from riskcast.methods.joint.externals import filled_notice, learn_range, learn_series, weights_of
from riskcast.methods.joint.gaussian import summarise_lines
from riskcast.methods.joint.sightings import Sightings, constants_of, one_point_each
from riskcast.methods.joint.structure import Input, Role
from riskcast.methods.joint.timelines import Watch
from riskcast.numerics.arrays import Flags, Floats, ends_group, starts_group
from riskcast.spec.codes import code_text
from riskcast.spec.covariates import Covariate
from riskcast.terms.interaction import Term
from riskcast.terms.learning import LearnedTerms, learn_terms, refuse_duplicate_names, term_notices
from riskcast.terms.moments import Moments

# In standard deviations: how far rounding may take exact values off their line.
OFF_THE_LINE = 0.01
_SHARE_THAT_CHANGES = 0.05


@dataclass(frozen=True)
class Inputs:
    inputs: tuple[Input, ...]
    terms: tuple[Term, ...]
    constants: Floats
    """Subjects by constant terms."""
    sightings: Sightings
    """With a value of each external series on every row."""
    blanks: tuple[BlankCount, ...]
    dropped: tuple[str, ...]
    notices: tuple[Notice, ...]

    @classmethod
    def learn(cls, rows: Rows, sightings: Sightings, watch: Watch, weights: Floats | None) -> Self:
        """`weights` is by subject."""
        spec = rows.spec
        constants = learn_terms(constants_of(spec), one_point_each(rows), weights)
        _refuse_late_flags(rows, constants.terms)
        inputs = _scaled(constants, "constant")
        notices = [
            *constants.notices,
            *(filled_notice(each.covariate, each.filled) for each in constants.blanks if each.filled),
        ]
        notices += _only_on_last_rows(rows, sightings)
        series, sightings = learn_series(spec, sightings, watch, weights)
        inputs += _scaled(series, "external")
        notices += series.notices
        by_label = {term.covariate.label: term for term in constants.terms + series.terms}
        for covariate in spec.covariates:
            if covariate.process in ("linear_mixed", "markov", "count"):
                subject, _, known = sightings.of(covariate.label)
                by_label[covariate.label] = learn_range(covariate, known, own := weights_of(weights, subject))
                process, doubts = _learn_process(covariate, covariate.process, sightings, own)
                inputs.append(replace(process, unused_by=_unused_by([*map(covariate.acts_on, spec.rates)])))
                notices += doubts

        terms = tuple(by_label[each.label] for each in spec.covariates if each.label in by_label)
        refuse_duplicate_names([each.name for each in inputs])
        by_name = {each.name: each for each in inputs}
        return cls(
            inputs=tuple(by_name[name] for term in terms for name in term.names),
            terms=terms,
            constants=constants.values.T,
            sightings=sightings,
            blanks=constants.blanks + series.blanks,
            dropped=constants.dropped + series.dropped,
            notices=tuple(notices),
        )


def off_the_line(term: Input, sightings: Sightings) -> Flags:
    """By subject: whether its values stray from a straight line."""
    number, *_, residual = summarise_lines(*sightings.of(term.name), int(sightings.subject[-1]) + 1).T
    return np.asarray(residual > number * (OFF_THE_LINE * term.scale) ** 2)


def _scaled(learned: LearnedTerms, role: Role) -> list[Input]:
    """The prior is on the effect of one unit of scale. A two-valued term's is its step, so that a rare level is
    treated as a common one. A spline's terms nearly cancel, so each one's is its spread given the others."""
    moments, inputs = learned.moments, list[Input]()
    for term in learned.terms:
        own = len(inputs) + np.arange(len(term.names))
        variance = np.diag(moments.typical_covariance)[own]
        if term.covariate.spline:
            variance = np.minimum(variance, 1 / np.diag(np.linalg.inv(moments.covariance[np.ix_(own, own)])))
        scales = np.where(moments.two_valued[own], (moments.high - moments.low)[own], np.sqrt(variance))
        inputs += [
            Input(name, role, float(moments.mean[at]), float(scale), unused_by=_unused_by(learned.used[:, at]))
            for name, at, scale in zip(term.names, own, scales, strict=True)
        ]
    return inputs


def _unused_by(used: Flags | list[bool]) -> tuple[int, ...]:
    return tuple(at for at, uses in enumerate(used) if not uses)


def _refuse_late_flags(rows: Rows, terms: tuple[Term, ...]) -> None:
    """If values can turn up later, those who never get one are the short-lived, and the flag would foretell it."""
    for covariate in (term.covariate for term in terms if f"{term.covariate.label}[missing]" in term.names):
        cells, index = (column := rows.column(covariate.column or "")).distinct()
        blank = np.array([not code_text(cell) for cell in cells])[index]
        if covariate.kind == "number":
            blank = np.isnan(read_numbers(column))
        if (late := ~blank & blank[starts_group(rows.subject)][rows.subject]).any():
            repair = (
                "Its `missing_flag` would then tell who closed early. Copy the value to the first row if it was known "
                "by then, blank it throughout if not, or remove the flag."
            )
            raise column.refuse("not_constant", late, "is blank on a subject's first row but not later", repair)


def _learn_process(
    covariate: Covariate, role: Role, sightings: Sightings, weights: Floats | None
) -> tuple[Input, list[Notice]]:
    """`weights` is by sighting."""
    name, log1p = covariate.label, role == "count" and covariate.transform == "log1p"
    subject, age, value = sightings.of(name)
    follows = ~starts_group(subject)
    changes = (value != np.roll(value, 1))[follows]
    later = age > sightings.age[starts_group(sightings.subject)][subject]
    if role == "count":
        never_moves = not changes.any() and (follows.any() or not value[later].any())
    else:
        never_moves = (follows.any() and not changes.any()) or not later.any()
    moments = Moments.of((np.log1p(value) if log1p else value)[None], weights)
    if never_moves or (moments.constant[0] and role != "count"):
        detail = (
            f"Covariate {quote(name)} is never seen to change over time. If the column holds the value at each "
            'subject\'s end, set "observed": "at_end"; if it never changes, remove its `process`.'
        )
        raise InputError("never_changes", detail)
    scale = float(np.sqrt(moments.typical_covariance[0, 0])) or 1.0
    term = Input(name, role, float(moments.mean[0]), scale, log1p=log1p)
    notices = [] if role == "count" else list(term_notices([name], moments, np.array([True])))
    could, did = (len(np.unique(subject[follows][each])) for each in (value[follows] != 0, changes))
    if did < _SHARE_THAT_CHANGES * could:
        detail = (
            f"{quote(name)} changes for only {did:,} of {counted(could, 'subject')}. If the column holds the value at "
            'each subject\'s end, its effect is wrong, even in sign: set "observed": "at_end".'
        )
        notices.append(Notice("seldom_changes", detail))
    if role != "linear_mixed":
        return term, notices
    strays = int(off_the_line(term, sightings).sum())
    noise = strays > 0 if covariate.noise is None else covariate.noise
    if strays and not noise:
        detail = f'{quote(name)} does not follow a straight line for {counted(strays, "subject")}. Set "noise": true.'
        raise InputError("not_a_line", detail)
    return replace(term, noise=noise, correlated=covariate.correlated is not False), notices


def _only_on_last_rows(rows: Rows, sightings: Sightings) -> Iterator[Notice]:
    """Where a history ends after its last row, a value on that row is taken as of the row's own time."""
    data, is_row = rows.spec.data, ~ends_group(sightings.subject)
    earlier = ~ends_group(rows.subject)
    for each in rows.spec.covariates if (data.end_time or data.status_lead) and earlier.any() else ():
        random = each.process in ("linear_mixed", "markov", "count") and not each.observed
        if random and np.isnan(sightings.values[each.label][is_row][earlier]).all():
            detail = (
                f"{quote(each.label)} is seen only on last rows, and is taken as of their `time`. If it is the "
                'value at the end of the history, its effect is wrong: set "observed": "at_end".'
            )
            yield Notice("only_on_last_rows", detail)
