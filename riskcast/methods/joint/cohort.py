"""Turns the histories of subjects to be scored into a joint model's inputs, with warnings for each subject."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riskcast.data.outcomes import Standing, warn_of_statuses
from riskcast.data.rows import Rows
from riskcast.data.statuses import BLANK
from riskcast.data.subject_warnings import warn
from riskcast.errors import Notice, quote
from riskcast.io.numbers import refuse_open_points
from riskcast.methods.joint.observations import (
    Observations,
    one_point_each,
    read_observations,
    read_values,
    refuse_before_origin,
)
from riskcast.methods.joint.predictor import JointInputs
from riskcast.methods.joint.scenarios import follow_scenarios
from riskcast.methods.joint.series import JoinedSeries
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.terms import off_the_line
from riskcast.methods.joint.timelines import AtRiskInterval, build_grid, build_timelines, shows_full_state
from riskcast.numerics.arrays import Floats, carry_forward, ends_group, starts_group
from riskcast.spec.scenarios import Scenario
from riskcast.terms.cohort import Cohort, TermEncoder
from riskcast.terms.familiar import FEWEST_IN_A_BATCH
from riskcast.terms.number import NumberTerm
from riskcast.terms.pipeline import TermPipeline


def build_cohort(
    rows: Rows,
    landmarks: Floats,
    pipeline: TermPipeline,
    structure: Structure,
    horizon: int,
    scenarios: Sequence[Scenario],
) -> Cohort[JointInputs]:
    """Lays out each subject's past up to its landmark, and its future up to `horizon`.

    `rows` are sorted, and stop at each subject's landmark. `scenarios` has one entry for each subject.
    """
    notices: list[list[Notice]] = [[] for _ in rows.ids]
    fixed = [term for term in pipeline.terms if not term.covariate.moves]
    of_batch: list[Notice] = []
    encoder = TermEncoder(replace(pipeline, terms=tuple(fixed)), rows.spec)
    constants = encoder.encode(one_point_each(rows), notices, of_batch)
    moving = [term for term in pipeline.terms if term.covariate.moves and isinstance(term, NumberTerm)]
    now, observations = _read(rows, landmarks, pipeline, structure, moving, notices)
    in_rows = [term for term in moving if term.covariate.label in observations.values]
    for term in in_rows:
        if rows.table.has(term.covariate.column or ""):
            term.warn_of_percentages(notices, rows)
        if len(now) >= FEWEST_IN_A_BATCH:
            of_batch += term.batch_notices(observations.values[term.covariate.label])
        if term.covariate.process == "external":
            _warn_of_old_values(notices, term.covariate.label, observations, now, pipeline)
    observations = _fill_externals(observations, in_rows, structure, notices)

    start = now.copy()
    if any(term.role not in ("constant", "external") for term in structure.inputs):
        # The past is replayed from the last row that shows every internal covariate, or else from the origin.
        start[:] = 0
        shown = shows_full_state(structure.inputs, observations)
        np.maximum.at(start, observations.subject[shown], observations.age[shown])
    at_risk = AtRiskInterval.active(start, now + horizon)
    at_landmark = np.arange(len(now)), now
    _warn_of_series(notices, observations.joined, moving, start, pipeline)
    grid = build_grid(structure.inputs, observations, at_risk, structure.steps_per_period, at_landmark)
    grid = grid.with_horizon(now, horizon)
    grid = grid.subdivide(grid.parts_needed(np.zeros(len(now), dtype=bool)))
    timelines = build_timelines(structure, observations, constants, at_risk, grid)
    horizon_points = grid.find(*at_landmark)[:, None] + structure.steps_per_period * np.arange(horizon + 1)
    external = follow_scenarios(timelines.external, horizon_points, scenarios, structure, moving, rows, notices)
    timelines = replace(timelines, external=external)

    longest, margin = pipeline.longest_follow_up, pipeline.age_margin
    warn(
        notices,
        "extrapolation",
        # The curves of a book's oldest subjects always run past its follow-up.
        now + horizon > np.ceil(longest) + margin + min(horizon, 3 * margin),
        lambda at: (
            f"The curves reach {now[at] + horizon:.6g} periods from the origin, and the fit followed no subject beyond "
            f"{longest:.6g}; past that they are an extrapolation."
        ),
    )
    detail = f"The fit had no subject at risk before {structure.first_watched:.6g} periods from the origin."
    warn(notices, "extrapolation", now < np.floor(structure.first_watched), detail)
    warn_of_statuses(notices, rows, landmarks)
    latest = _latest_values(structure, observations, constants, now)
    inputs = JointInputs(timelines, horizon_points - timelines.first[:-1, None], latest, rows.ranks())
    return Cohort(rows.ids, landmarks, inputs, notices, of_batch)


def _read(
    rows: Rows,
    landmarks: Floats,
    pipeline: TermPipeline,
    structure: Structure,
    terms: list[NumberTerm],
    notices: list[list[Notice]],
) -> tuple[Floats, Observations]:
    """Each subject's age at its landmark, and the observations made by then."""
    clock = rows.clock
    first = rows.first_time()
    subject = rows.subject
    align = clock.align if pipeline.regular else np.asarray
    entry = align(clock.periods(rows.origins(), first))
    refuse_before_origin(rows, entry)
    if structure.rounds_entry:
        entry = np.floor(entry + 0.5)
    now = entry + np.maximum(align(clock.periods(first, landmarks)), 0)

    def age(times: Floats) -> Floats:
        since_first = clock.periods(first[subject], np.minimum(times, landmarks[subject]))
        return np.clip(entry[subject] + align(since_first), entry[subject], now[subject])

    stated = np.isfinite(rows.end)
    last = ends_group(subject)
    ends = np.where(stated, rows.end, np.where(last, rows.time, np.roll(rows.time, -1)))
    ended = np.maximum(ends[last], rows.latest) <= clock.last_moment(landmarks)
    lead = _status_lead(rows)[last]
    if lead.any():
        ended &= clock.align(clock.periods(ends[last], landmarks)) >= lead
    if pipeline.decimal_comma:
        for term in terms:
            if rows.table.has(name := term.covariate.column or "") and not rows.spec.series_of(name):
                refuse_open_points(rows.column(name, required=False))
    holds_until = age(ends if structure.start_stop else rows.time)
    covariates = [term.covariate for term in terms]
    end = np.where(ended, np.minimum(age(ends)[last] + lead, now), np.nan)
    ages = age(rows.time)
    joined = JoinedSeries.among(covariates, rows, ages, landmarks, now)
    joined = replace(
        joined, fills={term.covariate.label: term.fill for term in terms if term.covariate in joined.covariates}
    )
    observations = read_observations(rows, covariates, ages, holds_until, end, joined, scoring=True)
    for covariate in (each for each in covariates if each.label in observations.values):
        name = quote(covariate.label)
        seen = np.bincount(observations.of(covariate.label)[0], minlength=len(now)) > 0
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
    return now, observations


def _latest_values(structure: Structure, observations: Observations, constants: Floats, now: Floats) -> Floats:
    """Subjects by terms: the last value observed by the landmark, or NaN."""
    latest = np.empty((len(now), len(structure.inputs)))
    latest[:, structure.by_role["constant"]] = constants
    joined = observations.joined.at(np.arange(len(now)), now)
    last = ends_group(observations.subject)
    for at, term in enumerate(structure.inputs):
        if term.role != "constant":
            latest[:, at] = joined[term.name] if term.name in joined else observations.in_force(term.name)[last]
    return latest


def _warn_of_old_values(
    notices: list[list[Notice]], label: str, observations: Observations, now: Floats, pipeline: TermPipeline
) -> None:
    """Warns where an external covariate in the rows has no recent value at the landmark."""
    values = observations.values[label]
    last_row = np.flatnonzero(ends_group(observations.subject)) - 1
    seen_at = carry_forward(np.where(np.isnan(values), np.nan, observations.age), observations.subject)[last_row]
    detail = f"{quote(label)} is blank; used its last known value."
    warn(notices, "carried_forward", np.isnan(values[last_row]) & ~np.isnan(seen_at), detail)
    detail = f"The last value of {quote(label)} is older than any that the fit relied on."
    warn(notices, "stale_history", now - seen_at >= pipeline.longest_silence + 1, detail)


def _warn_of_series(
    notices: list[list[Notice]], joined: JoinedSeries, terms: list[NumberTerm], start: Floats, pipeline: TermPipeline
) -> None:
    """Checks the joined series at the landmark, and at the age where each subject's timeline starts."""
    at_start, at_landmark = (joined.measure(np.arange(len(start)), age) for age in (start, joined.now))
    for term in terms:
        if (found := at_landmark.get(label := term.covariate.label)) is None:
            continue
        if found.rows and pipeline.decimal_comma:
            refuse_open_points(found.rows.column(term.covariate.column or ""))
        if found.rows:
            term.warn_of_percentages(notices, found.rows, is_series=True)
        name = quote(label)
        unknown = np.isnan(found.values) | np.isnan(at_start[label].values)
        warn(notices, "carried_forward", found.carried, f"{name} is blank; used its last known value.")
        warn(notices, "filled", unknown, f"The series of {name} starts too late; until then, used {term.fill_shown}.")
        detail = f"{name} is outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        warn(notices, "out_of_range", term.out_of_range(found.values), detail)
        if found.overdue is not None:
            detail = (
                f"The series of {name} has no recent value at the landmark; used its last known value. "
                "Extend the series, or fill its gap."
            )
            warn(notices, "stale_series", found.overdue, detail)


def _status_lead(rows: Rows) -> Floats:
    """For each row, the periods by which its status is dated ahead of it; 0 if it has no status."""
    standing = Standing.of(rows) if rows.spec.data.status_lead else None
    if standing is None:
        return np.zeros(len(rows.time))
    return np.asarray(standing.status != BLANK, dtype=np.float64)


def _fill_externals(
    observations: Observations, terms: list[NumberTerm], structure: Structure, notices: list[list[Notice]]
) -> Observations:
    """Fills the blanks of the external covariates, and warns of values unlike those in the fit."""
    values = dict(observations.values)
    first = np.flatnonzero(starts_group(observations.subject))
    for term in terms:
        label = term.covariate.label
        name = quote(term.covariate.label)
        detail = f"{name} has a value outside the fit's range of {term.low:.6g} to {term.high:.6g}."
        warn(notices, "out_of_range", np.logical_or.reduceat(term.out_of_range(values[label]), first), detail)
        if term.covariate.process == "external":
            known = observations.in_force(label)
            warn(notices, "filled", np.isnan(known[first]), f"{name} has no value; used {term.fill_shown}.")
            values[label] = np.nan_to_num(known, nan=term.fill)
    for term_input in structure.inputs:
        if term_input.role == "linear_mixed" and not term_input.noise:
            detail = (
                f"The model has no noise for {quote(term_input.name)}, but its values are off a line; used the nearest."
            )
            warn(notices, "not_a_line", off_the_line(term_input, observations), detail)
    return replace(observations, values=values)
