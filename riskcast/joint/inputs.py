"""The terms of a joint model, learned from the data of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.arrays import Flags, Floats, carry_forward, ends_group, starts_group
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.joint.gaussian import summarise_lines
from riskcast.joint.sightings import Sightings, constants_of, one_point_each
from riskcast.joint.structure import Input, Role
from riskcast.panel.learning import learn_terms, term_notices
from riskcast.panel.moments import Moments
from riskcast.panel.rows import Rows
from riskcast.panel.summary import BlankCount
from riskcast.panel.terms import NumberTerm, Term
from riskcast.spec import Covariate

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
    def learn(cls, rows: Rows, sightings: Sightings) -> Self:
        spec = rows.spec
        constants = learn_terms(constants_of(spec), one_point_each(rows))
        names = [name for term in constants.terms for name in term.names]
        inputs = _scaled(names, "constant", constants.moments)
        notices, blanks = list(constants.notices), list(constants.blanks)
        notices += [_filled(blank.covariate, blank.filled) for blank in blanks if blank.filled]
        notices += _only_on_last_rows(rows, sightings)
        moving = {
            each.label: _learn_range(each, sightings) for each in spec.covariates if each.label in sightings.values
        }

        names, series = [each.label for each in spec.following("external")], {}
        for name in names:
            series[name] = np.nan_to_num(known := sightings.in_force(name), nan=moving[name].fill)
            if blank := int(np.isnan(known[starts_group(sightings.subject)]).sum()):
                notices.append(_filled(name, blank))
            unseen = np.isnan(sightings.values[name]) & ~ends_group(sightings.subject)
            early = int((unseen & np.isnan(carry_forward(sightings.values[name], sightings.subject))).sum())
            if unseen.any():
                blanks.append(BlankCount(name, carried := int(unseen.sum()) - early, early))
                detail = (
                    f"{quote(name)} is blank on {counted(carried + early, 'row')}: {carried:,} took the last known "
                    f"value, and {early:,} had none and took the next. A series that moves needs a value each period."
                )
                notices.append(Notice("blank_values", detail))
        moments = Moments.of(np.array([series[name] for name in names]).reshape(len(names), len(sightings.age)))
        keep = moments.informative()
        notices += term_notices(names, moments, keep)
        dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
        inputs += _scaled([name for name in names if name not in dropped], "external", moments.take(keep))
        for covariate in spec.covariates:
            if covariate.process in ("linear_mixed", "markov", "count"):
                process, doubts = _learn_process(covariate, covariate.process, sightings)
                inputs.append(process)
                notices += doubts

        by_label = {term.covariate.label: term for term in constants.terms} | moving
        terms = tuple(by_label[each.label] for each in spec.covariates if each.label in by_label.keys() - set(dropped))
        by_name = {each.name: each for each in inputs}
        return cls(
            inputs=tuple(by_name[name] for term in terms for name in term.names),
            terms=terms,
            constants=constants.values.T,
            sightings=replace(sightings, values=sightings.values | series),
            blanks=tuple(blanks),
            dropped=(*constants.dropped, *dropped),
            notices=tuple(notices),
        )


def off_the_line(term: Input, sightings: Sightings) -> Flags:
    """By subject: whether its values stray from a straight line."""
    number, *_, residual = summarise_lines(*sightings.of(term.name), int(sightings.subject[-1]) + 1).T
    return np.asarray(residual > number * (OFF_THE_LINE * term.scale) ** 2)


def _scaled(names: list[str], role: Role, moments: Moments) -> list[Input]:
    """A two-valued term is scaled by its step, so that the prior on a rare level is as wide as on a common one."""
    spread = np.sqrt(np.diag(moments.typical_covariance))
    scale = np.where(moments.two_valued, moments.high - moments.low, spread)
    return [
        Input(*each) for each in zip(names, [role] * len(names), moments.mean.tolist(), scale.tolist(), strict=True)
    ]


def _learn_range(covariate: Covariate, sightings: Sightings) -> NumberTerm:
    if len(known := sightings.of(covariate.label)[2]) == 0:
        raise InputError("blank_column", f"Covariate {quote(covariate.label)} is never seen. Fill it in, or remove it.")
    term = NumberTerm.learn(covariate, known)
    return replace(term, low=0.0) if covariate.process == "count" else term


def _learn_process(covariate: Covariate, role: Role, sightings: Sightings) -> tuple[Input, list[Notice]]:
    name, log1p = covariate.label, role == "count" and covariate.transform == "log1p"
    subject, age, value = sightings.of(name)
    follows = ~starts_group(subject)
    changes = (value != np.roll(value, 1))[follows]
    later = age > sightings.age[starts_group(sightings.subject)][subject]
    if role == "count":
        never_moves = not changes.any() and (follows.any() or not value[later].any())
    else:
        never_moves = (follows.any() and not changes.any()) or not later.any()
    moments = Moments.of((np.log1p(value) if log1p else value)[None])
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


def _filled(name: str, subjects: int) -> Notice:
    detail = (
        f"{quote(name)} is blank throughout for {counted(subjects, 'subject')}; used the median or commonest level."
    )
    return Notice("blank_values", detail)
