"""The terms of a joint model, learned from the data of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.summary import BlankCount
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.methods.joint.externals import filled_notice, learn_range, learn_series, weights_of
from riskcast.methods.joint.gaussian import summarise_linear_paths
from riskcast.methods.joint.observations import Observations, constants_of, one_point_each
from riskcast.methods.joint.structure import Role, ScaledTerm
from riskcast.methods.joint.timelines import AtRiskInterval
from riskcast.numerics.arrays import Flags, Floats, ends_group, starts_group
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_coded, read_levels, unlisted_placeholders
from riskcast.terms.kinds import AnyTerm
from riskcast.terms.learning import LearnedTerms, learn_terms, refuse_duplicate_names, term_notices
from riskcast.terms.moments import Moments
from riskcast.terms.number import NumberTerm

# In standard deviations: how far rounding may take exact values off their line.
OFF_THE_LINE = 0.01
_SHARE_THAT_CHANGES = 0.05


@dataclass(frozen=True)
class JointTerms:
    """The terms that the fit will use, and what was found in learning them."""

    inputs: tuple[ScaledTerm, ...]
    terms: tuple[AnyTerm, ...]
    constants: Floats
    """Subjects by constant terms."""
    observations: Observations
    """The observations, with the external covariates' blanks filled."""
    blanks: tuple[BlankCount, ...]
    dropped: tuple[str, ...]
    notices: tuple[Notice, ...]

    @classmethod
    def learn(cls, rows: Rows, observations: Observations, at_risk: AtRiskInterval, weights: Floats | None) -> Self:
        """`weights` has one sampling weight for each subject."""
        spec = rows.spec
        constants = learn_terms(constants_of(spec), one_point_each(rows), weights)
        _refuse_late_flags(rows, constants.terms)
        inputs = _scaled(constants, "constant")
        notices = [
            *constants.notices,
            *(filled_notice(each.covariate, each.filled) for each in constants.blanks if each.filled),
        ]
        notices += _only_on_last_rows(rows, observations)
        series, observations = learn_series(spec, observations, at_risk, weights)
        inputs += _scaled(series, "external")
        notices += series.notices
        by_label = {term.covariate.label: term for term in constants.terms + series.terms}
        for covariate in spec.covariates:
            if covariate.process in ("linear_mixed", "markov", "count"):
                subject, _, known = observations.of(covariate.label)
                row_weights = weights_of(weights, subject)
                by_label[covariate.label] = learn_range(covariate, known, row_weights)
                process, warnings = _learn_process(covariate, covariate.process, observations, row_weights)
                inputs.append(replace(process, unused_by=_unused_by([*map(covariate.acts_on, spec.rates)])))
                notices += warnings
        for label, term in by_label.items():
            if term.covariate.moves and isinstance(term, NumberTerm):
                join = spec.series_of(name := term.covariate.column or "")
                column = (rows.series[join.dataset] if join else rows).column(name)
                by_label[label] = term.read_from(column)
                notices += unlisted_placeholders(column, term.covariate)

        terms = tuple(by_label[each.label] for each in spec.covariates if each.label in by_label)
        refuse_duplicate_names([each.name for each in inputs])
        by_name = {each.name: each for each in inputs}
        return cls(
            inputs=tuple(by_name[name] for term in terms for name in term.names),
            terms=terms,
            constants=constants.values.T,
            observations=observations,
            blanks=constants.blanks + series.blanks,
            dropped=constants.dropped + series.dropped,
            notices=tuple(notices),
        )


def off_the_line(term: ScaledTerm, observations: Observations) -> Flags:
    """For each subject, whether its values depart from a straight line by more than rounding."""
    number, *_, residual = summarise_linear_paths(*observations.of(term.name), int(observations.subject[-1]) + 1).T
    return np.asarray(residual > number * (OFF_THE_LINE * term.scale) ** 2)


def _scaled(learned: LearnedTerms, role: Role) -> list[ScaledTerm]:
    """Chooses each term's scale, which matters because the prior is on the effect of one unit of it.

    The scale is usually the standard deviation. For a binary term it is the difference of its two values, so that a
    rare level is treated like a common one. A spline's terms are nearly collinear, so each takes its standard deviation
    given the others.
    """
    moments, inputs = learned.moments, list[ScaledTerm]()
    for term in learned.terms:
        positions = len(inputs) + np.arange(len(term.names))
        variance = np.diag(moments.typical_covariance)[positions]
        if term.covariate.spline:
            variance = np.minimum(
                variance, 1 / np.diag(np.linalg.inv(moments.covariance[np.ix_(positions, positions)]))
            )
        scales = np.where(moments.two_valued[positions], (moments.high - moments.low)[positions], np.sqrt(variance))
        inputs += [
            ScaledTerm(name, role, float(moments.mean[at]), float(scale), unused_by=_unused_by(learned.used[:, at]))
            for name, at, scale in zip(term.names, positions, scales, strict=True)
        ]
    return inputs


def _unused_by(used: Flags | list[bool]) -> tuple[int, ...]:
    return tuple(at for at, uses in enumerate(used) if not uses)


def _refuse_late_flags(rows: Rows, terms: tuple[AnyTerm, ...]) -> None:
    """Refuses a missing-value flag on a constant whose value can arrive after entry.

    The subjects that never get a value are then those that left early, so the flag would leak the outcome.
    """
    for covariate in (term.covariate for term in terms if f"{term.covariate.label}[missing]" in term.names):
        column = rows.column(covariate.column or "")
        values, flag = (
            read_coded(column, covariate) if covariate.kind == "number" else (read_levels(column, covariate)[0], None)
        )
        blank = np.isnan(values if flag is None else flag)
        if (late := ~blank & blank[starts_group(rows.subject)][rows.subject]).any():
            repair = (
                "Its `missing_flag` would then tell who closed early. Copy the value to the first row if it was known "
                "by then, blank it throughout if not, or remove the flag."
            )
            raise column.refuse("not_constant", late, "is blank on a subject's first row but not later", repair)


def _learn_process(
    covariate: Covariate, role: Role, observations: Observations, weights: Floats | None
) -> tuple[ScaledTerm, list[Notice]]:
    """An internal covariate's term, after checking that the data suit its process. `weights` is by observation."""
    name = covariate.label
    log1p = role == "count" and covariate.transform == "log1p"
    subject, age, value = observations.of(name)
    follows = ~starts_group(subject)
    changes = (value != np.roll(value, 1))[follows]
    later = age > observations.age[starts_group(observations.subject)][subject]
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
    term = ScaledTerm(name, role, float(moments.mean[0]), scale, log1p=log1p)
    notices = [] if role == "count" else list(term_notices([name], moments, np.array([True])))
    could = len(np.unique(subject[follows][value[follows] != 0]))
    did = len(np.unique(subject[follows][changes]))
    if did < _SHARE_THAT_CHANGES * could:
        detail = (
            f"{quote(name)} changes for only {did:,} of {counted(could, 'subject')}. If the column holds the value at "
            'each subject\'s end, its effect is wrong, even in sign: set "observed": "at_end".'
        )
        notices.append(Notice("seldom_changes", detail))
    if role != "linear_mixed":
        return term, notices
    off_line = int(off_the_line(term, observations).sum())
    noise = off_line > 0 if covariate.noise is None else covariate.noise
    if off_line and not noise:
        detail = f'{quote(name)} does not follow a straight line for {counted(off_line, "subject")}. Set "noise": true.'
        raise InputError("not_a_line", detail)
    return replace(term, noise=noise, correlated=covariate.correlated is not False), notices


def _only_on_last_rows(rows: Rows, observations: Observations) -> Iterator[Notice]:
    """Warns of an internal covariate that looks like a final value, but is dated before the history's end."""
    data = rows.spec.data
    is_row = ~ends_group(observations.subject)
    earlier = ~ends_group(rows.subject)
    if not ((rows.spec.has_visits or data.status_lead) and earlier.any()):
        return
    for each in rows.spec.covariates:
        random = each.process in ("linear_mixed", "markov", "count") and not each.observed
        if random and np.isnan(observations.values[each.label][is_row][earlier]).all():
            detail = (
                f"{quote(each.label)} is seen only on last rows, and is taken as of their `time`. If it is the "
                'value at the end of the history, its effect is wrong: set "observed": "at_end".'
            )
            yield Notice("only_on_last_rows", detail)
