"""Prepares survival data for a joint model's fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.statuses import ACTIVE
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW, FollowUp
from riskcast.methods.joint.discretisation import (
    baseline_starts,
    choose_steps,
    crowded_subjects,
    default_pieces,
    jump_times,
)
from riskcast.methods.joint.draws import KEY_STRIDE
from riskcast.methods.joint.externals import own_column_notices
from riskcast.methods.joint.likelihood import Sample
from riskcast.methods.joint.observations import Observations, read_observations, refuse_before_origin
from riskcast.methods.joint.series import JoinedSeries
from riskcast.methods.joint.structure import Rate, Structure
from riskcast.methods.joint.terms import JointTerms
from riskcast.methods.joint.timelines import AtRiskInterval, build_grid, build_timelines, shows_full_state
from riskcast.numerics.arrays import Flags, Floats, Ints, starts_group
from riskcast.spec import Spec
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import TermPipeline
from riskcast.terms.series import with_means

MOST_PARAMETERS = 1000
_GROUPED_SHARE = 0.9
_HEADROOM = 20
_SAMPLED_COUNT = Notice(
    "sampled_count",
    "A count's effect rests on the few survivors with a high count. A sample may lack them, and its interval is then "
    "too narrow. Keep more of the subjects that look risky, with weights to match.",
)


@dataclass(frozen=True)
class TrainingData:
    """All that either estimator needs."""

    spec: Spec
    structure: Structure
    sample: Sample
    rank: Ints
    """Each subject's position among the sorted ids. Random numbers follow it, so the order of the rows plays no
    part."""
    at_risk: AtRiskInterval
    """From each subject's entry to its end."""
    observations: Observations
    event_totals: Floats
    """For each rate, the weighted number of its events or jumps."""
    pipeline: TermPipeline
    summary: DataSummary
    notices: tuple[Notice, ...]


def build_training(book: SurvivalData) -> TrainingData:
    follow_up, spec = FollowUp.of(book), book.spec
    exact_time = _has_exact_times(follow_up, spec)
    rows, at_risk, observations = _read(follow_up, exact_time)
    given = None if book.weights is None else book.weights[follow_up.exposed]
    # In this unit the prior weighs as much against an event as it does with no weights.
    weights = np.ones(len(at_risk.cause)) if given is None else given / typical_weight(given, at_risk.cause == 0)
    learned = JointTerms.learn(rows, observations, at_risk, given)
    inputs, observations = learned.inputs, learned.observations

    counts = [term.name for term in inputs if term.role == "count"]
    event_times = [at_risk.stop[at_risk.cause == cause] for cause in range(len(spec.causes))]
    totals = [weights[at_risk.cause == cause].sum() for cause in range(len(spec.causes))]
    pieces = [default_pieces(len(ages), dated=True) for ages in event_times]
    span = float(np.average(at_risk.stop - at_risk.start, weights=weights))
    for name in counts:
        who, ages, windows = jump_times(observations, name, at_risk.start)
        event_times.append(ages)
        totals.append(weights[who].sum())
        mostly_dated = bool(2 * (windows <= max(span / 4, 1)).sum() > len(windows))
        pieces.append(default_pieces(len(np.unique(who)), dated=mostly_dated))
    names = [*(cause.name for cause in spec.causes), *counts]
    structure = Structure(
        rates=tuple(Rate(name, baseline_starts(spec, event_times[at], pieces[at])) for at, name in enumerate(names)),
        inputs=inputs,
        exact_time=exact_time,
        steps_per_period=1,
        span=span,
        start_stop=follow_up.histories.start_stop,
        rounds_entry=not exact_time and bool((follow_up.first_age % 1 > 0).any()),
        headroom=sum(int(observations.of(name)[2].max()) + _HEADROOM for name in counts),
        first_watched=float(at_risk.start.min()),
        counts_from_zero=not any((observations.values[name][observations.age == 0] > 0).any() for name in counts),
    )
    _check_size(structure)

    # A late entrant whose internal covariates are not all seen at entry is followed from the origin.
    shown = shows_full_state(inputs, observations) & (observations.age == at_risk.start[observations.subject])
    followed = replace(at_risk, start=np.where(np.bincount(observations.subject, shown) > 0, at_risk.start, 0))
    jump_rate = totals[-1] / (weights @ (followed.stop - followed.start)) if counts else 0.0
    structure = replace(structure, steps_per_period=choose_steps(spec, structure, observations, followed, jump_rate))
    rank = rows.ranks()
    sample, crowded = _sample(structure, observations, learned.constants, followed, at_risk.start, rank, weights)
    summary = follow_up.summary(learned.blanks, learned.dropped)
    series = any(term.role == "external" and term.name in observations.values for term in inputs)
    # Only a series in the rows is carried over a gap, and blanks have notices of their own.
    notices = [*replace(summary, blanks=(), gaps=summary.gaps if series else 0).notices(), *learned.notices]
    notices += [*follow_up.notices(), *_layout_notices(spec, structure, crowded)]
    notices += _before_entry_notices(sample.late_entrants, observations.joined, in_rows=series)
    if counts and weights.max() > 2 * weights.min():
        notices.append(_SAMPLED_COUNT)
    longest_gap = float(np.diff(observations.age).max(initial=1) - 1)
    terms = tuple(
        with_means(term, follow_up.book)
        if isinstance(term, NumberTerm) and term.covariate.process == "external"
        else term
        for term in learned.terms
    )
    notices += own_column_notices(rows)
    pipeline = follow_up.pipeline(terms, longest_gap, structure.free[structure.effects])
    pipeline = replace(
        pipeline, longest_follow_up=float(at_risk.stop.max()), longest_history=math.ceil(at_risk.stop.max())
    )
    return TrainingData(
        spec, structure, sample, rank, at_risk, observations, np.array(totals), pipeline, summary, tuple(notices)
    )


def _has_exact_times(follow_up: FollowUp, spec: Spec) -> bool:
    """Unless the spec says, times are taken as grouped if nearly all outcomes fall at the end of a period."""
    if spec.options.likelihood != "auto":
        return spec.options.likelihood == "exact_time"
    ends = follow_up.duration[follow_up.exposed & (follow_up.histories.cause != ACTIVE)]
    return bool((ends % 1 == 0).mean() < _GROUPED_SHARE)


def _read(follow_up: FollowUp, exact_time: bool) -> tuple[Rows, AtRiskInterval, Observations]:
    """The rows, at-risk intervals and observations of the subjects that have any time at risk."""
    histories, exposed = follow_up.histories, follow_up.exposed
    rows = histories.rows.of_subjects(exposed)
    position = follow_up.position[exposed[histories.rows.subject]]
    entry = follow_up.first_age[exposed]
    duration = follow_up.duration[exposed]
    cause = histories.cause[exposed]
    refuse_before_origin(rows, entry)
    if not exact_time:
        entry = np.floor(entry + 0.5)
        duration = np.where(cause == ACTIVE, duration, np.ceil(duration))
    end = np.where(histories.lead > 0, np.inf, histories.end)[exposed][rows.subject]

    def age(times: Floats, position: Floats) -> Floats:
        whole = duration[rows.subject]
        return entry[rows.subject] + np.where(times >= end, whole, np.minimum(position, whole))

    ages = holds_until = age(rows.time, position)
    if histories.start_stop:
        stops = rows.clock.periods(histories.entry[exposed][rows.subject], rows.end)
        holds_until = np.maximum(age(rows.end, rows.clock.align(stops) if follow_up.regular else stops), ages)
    stop = outcome_after = entry + duration
    if not exact_time:
        outcome_after = stop - 1
        np.maximum.at(outcome_after, rows.subject[rows.time < end], ages[rows.time < end])
    moving = [each for each in rows.spec.covariates if each.moves]
    in_follow_up = (ages < stop[rows.subject]) | starts_group(rows.subject)
    # A book cut short at an earlier date must not read the series beyond it.
    latest = np.full(len(stop), histories.end.max())
    never = np.full(len(stop), np.inf)
    joined = JoinedSeries.among(moving, rows.take(in_follow_up), ages[in_follow_up], latest, never)
    ended = np.where(follow_up.book.is_truncated & (cause == ACTIVE), np.nan, stop)
    observations = read_observations(rows, moving, ages, holds_until, ended, joined, scoring=False)
    return rows, AtRiskInterval(entry, stop, cause, outcome_after), observations


def _sample(
    structure: Structure,
    observations: Observations,
    constants: Floats,
    at_risk: AtRiskInterval,
    entry: Floats,
    rank: Ints,
    weights: Floats,
) -> tuple[Sample, int]:
    """The likelihood's data, and the number of subjects with an interval that was subdivided to fit their jumps."""
    late: Flags = at_risk.start < entry
    entrants = np.flatnonzero(late)
    grid = build_grid(structure.inputs, observations, at_risk, structure.steps_per_period, (entrants, entry[late]))
    parts = grid.parts_needed(at_risk.cause != ACTIVE)
    timelines = build_timelines(structure, observations, constants, at_risk, grid.subdivide(parts))
    timelines = replace(timelines, key=rank * KEY_STRIDE)
    before_entry = timelines.take(entrants)
    if late.any():
        paths = [structure.inputs[at].name for at in structure.path_parameters]
        unseen = replace(
            observations, values=observations.values | dict.fromkeys(paths, np.full(len(observations.age), np.nan))
        )
        early = AtRiskInterval.active(np.zeros(len(entry)), np.where(late, entry, 0.0))
        early_grid = build_grid(structure.inputs, unseen, early, structure.steps_per_period)
        early_grid = early_grid.subdivide(early_grid.parts_needed(np.zeros_like(late)))
        before_entry = build_timelines(structure, unseen, constants, early, early_grid)
        before_entry = replace(before_entry, key=timelines.key).take(entrants)
    return Sample(timelines, entrants, before_entry, weights), crowded_subjects(grid, parts)


def _layout_notices(spec: Spec, structure: Structure, crowded: int) -> list[Notice]:
    notices = [ORIGIN_IS_FIRST_ROW] if spec.counts_from_first_row else []
    if crowded:
        detail = (
            f"For {counted(crowded, 'subject')}, {quote(structure.rates[-1].name)} rose faster than one jump a step, "
            f"or in the step of the outcome, so steps were cut finer. If that is many, raise "
            f"`options.steps_per_period` from {structure.steps_per_period}: predictions allow one jump a step."
        )
        notices.append(Notice("crowded_count", detail))
    if structure.first_watched >= 1:
        detail = (
            f"No subject was at risk before {structure.first_watched:.6g} periods; baselines until then are a guess."
        )
        notices.append(Notice("unwatched_ages", detail))
    return notices


def _before_entry_notices(late: Ints, joined: JoinedSeries, *, in_rows: bool) -> Iterator[Notice]:
    if not len(late):
        return
    if in_rows:
        detail = f"For {counted(len(late), 'subject')} that entered late, external series start at entry values."
        yield Notice("external_before_entry", detail)
    for name, found in joined.measure(late, np.zeros(len(late))).items():
        if name in joined.fills and (early := int(np.isnan(found.values).sum())):
            detail = (
                f"The series of {quote(name)} starts after the origin of {counted(early, 'subject')} that entered "
                "late; used its median until then. Extend it."
            )
            yield Notice("external_before_entry", detail)


def _check_size(structure: Structure) -> None:
    if structure.size > MOST_PARAMETERS:
        detail = (
            f"The model has {structure.size:,} parameters; the limit for a joint model is {MOST_PARAMETERS:,}. "
            "Use fewer terms, exits or baseline pieces."
        )
        raise InputError("too_large", detail)
