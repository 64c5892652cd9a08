"""Subjects to be scored by a joint model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riskcast.data.outcomes import BLANK, read_statuses
from riskcast.data.rows import Rows
from riskcast.errors import Notice, quote
from riskcast.io.numbers import refuse_open_points
from riskcast.methods.joint.inputs import off_the_line
from riskcast.methods.joint.predictor import Outlooks
from riskcast.methods.joint.scenarios import follow_scenarios
from riskcast.methods.joint.series import JoinedSeries
from riskcast.methods.joint.sightings import (
    Sightings,
    one_point_each,
    read_sightings,
    read_values,
    refuse_before_origin,
)
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Watch, build_timelines, lay_nodes, resumable
from riskcast.numerics.arrays import Floats, carry_forward, ends_group, starts_group
from riskcast.spec.requests import Scenario
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import Cohort, TermPipeline, encode_terms, warn, warn_of_statuses


def build_outlooks(
    rows: Rows,
    landmarks: Floats,
    pipeline: TermPipeline,
    structure: Structure,
    horizon: int,
    scenarios: Sequence[Scenario],
) -> Cohort[Outlooks]:
    """`rows` are in order, and stop at each subject's landmark. `scenarios` is by subject."""
    notices: list[list[Notice]] = [[] for _ in rows.ids]
    fixed = [term for term in pipeline.terms if not term.covariate.moves]
    constants = encode_terms(fixed, one_point_each(rows), pipeline, notices)
    moving = [term for term in pipeline.terms if term.covariate.moves and isinstance(term, NumberTerm)]
    now, sightings = _read(rows, landmarks, pipeline, structure, moving, notices)
    in_rows = [term for term in moving if term.covariate.label in sightings.values]
    for term in in_rows:
        if term.covariate.process == "external":
            _warn_of_old_values(notices, term.covariate.label, sightings, now, pipeline)
    sightings = _settle(sightings, in_rows, structure, notices)

    start = now.copy()
    if any(term.role not in ("constant", "external") for term in structure.inputs):
        start[:], shown = 0, resumable(structure.inputs, sightings)
        np.maximum.at(start, sightings.subject[shown], sightings.age[shown])
    watch = Watch.active(start, now + horizon)
    marks = np.arange(len(now)), now
    _warn_of_series(notices, sightings.joined, moving, start, pipeline)
    nodes = lay_nodes(structure.inputs, sightings, watch, structure.steps_per_period, marks).ahead(now, horizon)
    nodes = nodes.cut(nodes.crowding(np.zeros(len(now), dtype=bool)))
    timelines = build_timelines(structure, sightings, constants, watch, nodes)
    node_at = nodes.find(*marks)[:, None] + structure.steps_per_period * np.arange(horizon + 1)
    external = follow_scenarios(timelines.external, node_at, scenarios, structure, moving, notices)
    timelines = replace(timelines, external=external)

    longest = pipeline.longest_follow_up
    warn(
        notices,
        "extrapolation",
        now + horizon > np.ceil(longest),
        lambda at: (
            f"The curves reach {now[at] + horizon:.6g} periods from the origin, and the fit followed no subject beyond "
            f"{longest:.6g}; past that they are an extrapolation."
        ),
    )
    detail = f"The fit watched no subject before {structure.first_watched:.6g} periods from the origin."
    warn(notices, "extrapolation", now < np.floor(structure.first_watched), detail)
    warn_of_statuses(notices, rows, landmarks)
    latest, last = np.empty((len(now), len(structure.inputs))), ends_group(sightings.subject)
    latest[:, structure.place["constant"]] = constants
    joined = sightings.joined.at(*marks)
    for at, each in enumerate(structure.inputs):
        if each.role != "constant":
            latest[:, at] = joined[each.name] if each.name in joined else sightings.in_force(each.name)[last]
    outlooks = Outlooks(timelines, node_at - timelines.first[:-1, None], latest, rows.ranks())
    return Cohort(rows.ids, landmarks, outlooks, notices)


def _read(
    rows: Rows,
    landmarks: Floats,
    pipeline: TermPipeline,
    structure: Structure,
    terms: list[NumberTerm],
    notices: list[list[Notice]],
) -> tuple[Floats, Sightings]:
    """Each subject's age at its landmark, and what has been seen of it by then."""
    clock, first, subject = rows.clock, rows.first_time(), rows.subject
    align = clock.align if pipeline.regular else np.asarray
    entry = align(clock.periods(rows.origins(), first))
    refuse_before_origin(rows, entry)
    entry = np.floor(entry + 0.5) if structure.rounds_entry else entry
    now = entry + np.maximum(align(clock.periods(first, landmarks)), 0)

    def age(times: Floats) -> Floats:
        since_first = clock.periods(first[subject], np.minimum(times, landmarks[subject]))
        return np.clip(entry[subject] + align(since_first), entry[subject], now[subject])

    stated, last = np.isfinite(rows.end), ends_group(subject)
    ends = np.where(stated, rows.end, np.where(last, rows.time, np.roll(rows.time, -1)))
    ended = np.maximum(ends[last], rows.latest) <= clock.last_moment(landmarks)
    lead = _lead(rows)[last]
    ended &= clock.align(clock.periods(ends[last], landmarks)) >= lead if lead.any() else True
    for term in terms if pipeline.decimal_comma else ():
        if rows.table.has(name := term.covariate.column or "") and not rows.spec.series_of(name):
            refuse_open_points(rows.column(name, required=False))
    holds_until = age(ends if structure.start_stop else rows.time)
    covariates, end = (
        [term.covariate for term in terms],
        np.where(ended, np.minimum(age(ends)[last] + lead, now), np.nan),
    )
    joined = JoinedSeries.among(covariates, rows, ages := age(rows.time), landmarks, now)
    joined = replace(
        joined, fills={term.covariate.label: term.fill for term in terms if term.covariate in joined.covariates}
    )
    sightings = read_sightings(rows, covariates, ages, holds_until, end, joined, scoring=True)
    for covariate in (each for each in covariates if each.label in sightings.values):
        name, seen = quote(covariate.label), np.bincount(sightings.of(covariate.label)[0], minlength=len(now)) > 0
        if covariate.observed == "at_end":
            detail = f"Took {name} as its value at the end of this history. If it is a later value, leave it out."
            warn(notices, "value_at_end", seen, detail)
            given = np.bincount(subject, ~np.isnan(read_values(rows, covariate, scoring=True))) > 0
            detail = f"{name} belongs to the end of this history, which is after the landmark, so it was not used."
            warn(notices, "value_unused", given & ~seen, detail)
        if covariate.process != "external":
            detail = f"No value of {name} is known by the landmark, so the curves average over what it may be."
            warn(notices, "never_seen", ~seen & ((now > 0) | (covariate.process != "count")), detail)
        if covariate.process == "count" and not structure.counts_from_zero:
            detail = f"{name} has no value at the origin; used 0, though many in the fit started higher."
            warn(notices, "filled", ~seen & (now == 0), detail)
    return now, sightings


def _warn_of_old_values(
    notices: list[list[Notice]], label: str, sightings: Sightings, now: Floats, pipeline: TermPipeline
) -> None:
    values, last_row = sightings.values[label], np.flatnonzero(ends_group(sightings.subject)) - 1
    seen_at = carry_forward(np.where(np.isnan(values), np.nan, sightings.age), sightings.subject)[last_row]
    detail = f"{quote(label)} is blank; used its last known value."
    warn(notices, "carried_forward", np.isnan(values[last_row]) & ~np.isnan(seen_at), detail)
    detail = f"The last value of {quote(label)} is older than any that the fit relied on."
    warn(notices, "stale_history", now - seen_at >= pipeline.longest_silence + 1, detail)


def _warn_of_series(
    notices: list[list[Notice]], joined: JoinedSeries, terms: list[NumberTerm], start: Floats, pipeline: TermPipeline
) -> None:
    """Of the joined series, at the landmark and where each subject's timeline starts."""
    at_start, at_landmark = (joined.measure(np.arange(len(start)), age) for age in (start, joined.now))
    for term in terms:
        if (found := at_landmark.get(label := term.covariate.label)) is None:
            continue
        if found.column and pipeline.decimal_comma:
            refuse_open_points(found.column)
        name, unknown = quote(label), np.isnan(found.values) | np.isnan(at_start[label].values)
        warn(notices, "carried_forward", found.carried, f"{name} is blank; used its last known value.")
        warn(notices, "filled", unknown, f"The series of {name} starts too late; until then, used {term.fill_shown}.")
        detail = f"{name} is outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        warn(notices, "out_of_range", term.out_of_range(found.values), detail)
        if found.overdue is not None:
            detail = f"The series of {name} ends well before the landmark; used its last value. Extend it."
            warn(notices, "stale_series", found.overdue, detail)


def _lead(rows: Rows) -> Floats:
    """By row: the periods by which its status, if it has one, runs ahead of it."""
    data = rows.spec.data
    if not (data.status_lead and rows.table.has(data.status)):
        return np.zeros(len(rows.time))
    return np.asarray(read_statuses(rows.column(data.status, required=False), rows.spec) != BLANK, dtype=np.float64)


def _settle(
    sightings: Sightings, terms: list[NumberTerm], structure: Structure, notices: list[list[Notice]]
) -> Sightings:
    """Fill in the external series, and warn of values unlike the fit's."""
    values, first = dict(sightings.values), np.flatnonzero(starts_group(sightings.subject))
    for term in terms:
        label, name = term.covariate.label, quote(term.covariate.label)
        detail = f"{name} has a value outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        warn(notices, "out_of_range", np.logical_or.reduceat(term.out_of_range(values[label]), first), detail)
        if term.covariate.process == "external":
            known = sightings.in_force(label)
            warn(notices, "filled", np.isnan(known[first]), f"{name} has no value; used {term.fill_shown}.")
            values[label] = np.nan_to_num(known, nan=term.fill)
    for term_input in structure.inputs:
        if term_input.role == "linear_mixed" and not term_input.noise:
            detail = (
                f"The model has no noise for {quote(term_input.name)}, but its values are off a line; used the nearest."
            )
            warn(notices, "not_a_line", off_the_line(term_input, sightings), detail)
    return replace(sightings, values=values)
