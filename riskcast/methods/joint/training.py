"""Histories as the joint model is fitted to them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from riskcast.data.outcomes import ACTIVE
from riskcast.data.rows import Rows
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW, FollowUp
from riskcast.methods.joint.draws import KEY_STRIDE
from riskcast.methods.joint.inputs import Inputs
from riskcast.methods.joint.likelihood import Sample
from riskcast.methods.joint.nodes import MOST_NODES, MOST_STEPS, Nodes
from riskcast.methods.joint.series import JoinedSeries
from riskcast.methods.joint.sightings import Sightings, read_sightings, refuse_before_origin
from riskcast.methods.joint.structure import Rate, Structure
from riskcast.methods.joint.timelines import Watch, build_timelines, lay_nodes, resumable
from riskcast.numerics.arrays import Flags, Floats, Ints, count_within, starts_group
from riskcast.spec import Spec
from riskcast.terms.pipeline import TermPipeline

MOST_PARAMETERS = 1000
_GROUPED_SHARE = 0.9
_MOST_AUTO_PIECES = 20
_MOST_AUTO_STEPS = 32
_STEPS_IN_A_FOLLOW_UP = 24
_JUMPS_IN_A_STEP, _JUMPS_IN_A_GROUPED_STEP = 0.02, 0.04
_CROWDED_SHARE = 0.005
_HEADROOM = 20
_SAMPLED_COUNT = Notice(
    "sampled_count",
    "A count's effect rests on the few survivors with a high count. A sample may lack them, and its interval is then "
    "too narrow. Keep more of the subjects that look risky, with weights to match.",
)


@dataclass(frozen=True)
class Training:
    spec: Spec
    structure: Structure
    sample: Sample
    rank: Ints
    """By subject: its id's place among the ids. Random numbers go by it, so the order of the rows plays no part."""
    watch: Watch
    """From entry to end."""
    sightings: Sightings
    strikes: Floats
    """By rate: how often it struck, by weight."""
    pipeline: TermPipeline
    summary: DataSummary
    notices: tuple[Notice, ...]


def build_training(book: SurvivalData) -> Training:
    follow_up, spec = FollowUp.of(book), book.spec
    exact_time = _has_exact_times(follow_up, spec)
    rows, watch, sightings = _read(follow_up, exact_time)
    given = None if book.weights is None else book.weights[follow_up.exposed]
    # In this unit the prior weighs as much against an event as it does with no weights.
    weights = np.ones(len(watch.cause)) if given is None else given / typical_weight(given, watch.cause == 0)
    learned = Inputs.learn(rows, sightings, watch, given)
    inputs, sightings = learned.inputs, learned.sightings

    counts = [term.name for term in inputs if term.role == "count"]
    strikes = [watch.stop[watch.cause == cause] for cause in range(len(spec.causes))]
    totals = [weights[watch.cause == cause].sum() for cause in range(len(spec.causes))]
    pieces = [_pieces(len(ages), dated=True) for ages in strikes]
    span = float(np.average(watch.stop - watch.start, weights=weights))
    for name in counts:
        who, ages, windows = _jumps(sightings, name, watch.start)
        strikes.append(ages)
        totals.append(weights[who].sum())
        pieces.append(_pieces(len(np.unique(who)), dated=bool(2 * (windows <= max(span / 4, 1)).sum() > len(windows))))
    names = [*(cause.name for cause in spec.causes), *counts]
    structure = Structure(
        rates=tuple(Rate(name, _starts(spec, strikes[at], pieces[at])) for at, name in enumerate(names)),
        inputs=inputs,
        exact_time=exact_time,
        steps_per_period=1,
        span=span,
        start_stop=follow_up.histories.start_stop,
        rounds_entry=not exact_time and bool((follow_up.first_age % 1 > 0).any()),
        headroom=sum(int(sightings.of(name)[2].max()) + _HEADROOM for name in counts),
        first_watched=float(watch.start.min()),
        counts_from_zero=not any((sightings.values[name][sightings.age == 0] > 0).any() for name in counts),
    )
    _check_size(structure)

    shown = resumable(inputs, sightings) & (sightings.age == watch.start[sightings.subject])
    followed = replace(watch, start=np.where(np.bincount(sightings.subject, shown) > 0, watch.start, 0))
    jump_rate = totals[-1] / (weights @ (followed.stop - followed.start)) if counts else 0.0
    structure = replace(structure, steps_per_period=_steps(spec, structure, sightings, followed, jump_rate))
    rank = rows.ranks()
    sample, crowded = _sample(structure, sightings, learned.constants, followed, watch.start, rank, weights)
    summary = follow_up.summary(learned.blanks, learned.dropped)
    series = any(term.role == "external" and term.name in sightings.values for term in inputs)
    # Only a series in the rows is carried over a gap, and blanks have notices of their own.
    notices = [*replace(summary, blanks=(), gaps=summary.gaps * series).notices(), *learned.notices]
    notices += [*follow_up.notices(), *_layout_notices(spec, structure, crowded)]
    notices += _before_entry_notices(sample.late, sightings.joined, in_rows=series)
    if counts and weights.max() > 2 * weights.min():
        notices.append(_SAMPLED_COUNT)
    silence = float(np.diff(sightings.age).max(initial=1) - 1)
    pipeline = follow_up.pipeline(learned.terms, silence, structure.free[structure.effects])
    pipeline = replace(pipeline, longest_follow_up=float(watch.stop.max()), longest_history=math.ceil(watch.stop.max()))
    return Training(
        spec, structure, sample, rank, watch, sightings, np.array(totals), pipeline, summary, tuple(notices)
    )


def _has_exact_times(follow_up: FollowUp, spec: Spec) -> bool:
    if spec.options.likelihood != "auto":
        return spec.options.likelihood == "exact_time"
    ends = follow_up.duration[follow_up.exposed & (follow_up.histories.cause != ACTIVE)]
    return bool((ends % 1 == 0).mean() < _GROUPED_SHARE)


def _read(follow_up: FollowUp, exact_time: bool) -> tuple[Rows, Watch, Sightings]:
    histories, exposed = follow_up.histories, follow_up.exposed
    rows, position = histories.rows.of_subjects(exposed), follow_up.position[exposed[histories.rows.subject]]
    entry, duration, cause = follow_up.first_age[exposed], follow_up.duration[exposed], histories.cause[exposed]
    refuse_before_origin(rows, entry)
    if not exact_time:
        entry, duration = np.floor(entry + 0.5), np.where(cause == ACTIVE, duration, np.ceil(duration))
    end = np.where(histories.lead > 0, np.inf, histories.end)[exposed][rows.subject]

    def age(times: Floats, position: Floats) -> Floats:
        whole = duration[rows.subject]
        return entry[rows.subject] + np.where(times >= end, whole, np.minimum(position, whole))

    ages = holds_until = age(rows.time, position)
    if histories.start_stop:
        stops = rows.clock.periods(histories.entry[exposed][rows.subject], rows.end)
        holds_until = np.maximum(age(rows.end, rows.clock.align(stops) if follow_up.regular else stops), ages)
    stop = opens = entry + duration
    if not exact_time:
        opens = stop - 1
        np.maximum.at(opens, rows.subject[rows.time < end], ages[rows.time < end])
    moving, at_risk = [each for each in rows.spec.covariates if each.moves], ages < stop[rows.subject]
    # A book cut short at an earlier date must not read the series beyond it.
    latest, never = np.full(len(stop), histories.end.max()), np.full(len(stop), np.inf)
    at_risk |= starts_group(rows.subject)
    joined = JoinedSeries.among(moving, rows.take(at_risk), ages[at_risk], latest, never)
    ended = np.where(follow_up.book.cut_short & (cause == ACTIVE), np.nan, stop)
    sightings = read_sightings(rows, moving, ages, holds_until, ended, joined, scoring=False)
    return rows, Watch(entry, stop, cause, opens), sightings


def _jumps(sightings: Sightings, name: str, entry: Floats) -> tuple[Ints, Floats, Floats]:
    """By jump: whose it is, its age if jumps are spread evenly between sightings, and the time between those."""
    subject, age, value = sightings.of(name)
    first, held = starts_group(subject), sightings.holds_until[~np.isnan(sightings.values[name])]
    since = np.minimum(np.where(first, 0, np.roll(held, 1)), age)
    rise = np.where(first, value * (age > entry[subject]), value - np.roll(value, 1)).astype(np.int64)
    share = (count_within(rise) + 0.5) / np.repeat(rise, rise)
    window = np.repeat(age - since, rise)
    return np.repeat(subject, rise), np.repeat(since, rise) + share * window, window


def _pieces(subjects: int, *, dated: bool) -> int:
    """Undated jumps say little of their baseline's shape; with more pieces the count's intervals cover too seldom."""
    return min(round(math.pow(subjects, 1 / 3 if dated else 1 / 5)), subjects // 10, _MOST_AUTO_PIECES)


def _starts(spec: Spec, strikes: Floats, by_default: int) -> tuple[int, ...]:
    """Whole periods, with about as many strikes in each piece."""
    asked = spec.options.baseline
    if isinstance(asked, tuple):
        return asked
    pieces = by_default if asked == "auto" else asked
    if pieces < 2 or len(strikes) == 0:
        return (0,)
    starts = np.unique(np.ceil(np.quantile(strikes, np.arange(1, pieces) / pieces, method="inverted_cdf")))
    return (0, *starts[(starts > 0) & (starts < strikes.max())].astype(int).tolist())


def _steps(spec: Spec, structure: Structure, sightings: Sightings, watch: Watch, jump_rate: float) -> int:
    if spec.options.steps_per_period != "auto":
        return spec.options.steps_per_period
    exposure, has_count = float((watch.stop - watch.start).sum()), len(structure.place["count"]) > 0
    most = max(1, int(min(_MOST_AUTO_STEPS, MOST_NODES / 4 / exposure, MOST_STEPS / 4 / watch.stop.max())))
    if structure.exact_time:
        for_paths = _STEPS_IN_A_FOLLOW_UP / structure.span * bool(structure.own or has_count or sightings.joined.fills)
        return min(most, math.ceil(max(1, for_paths, jump_rate / _JUMPS_IN_A_STEP)))
    if not (crowded := has_count and _crowded_at(structure, sightings, watch, 1)):
        return 1
    steps = 1
    while 2 * steps <= most and crowded > _CROWDED_SHARE * len(watch.cause):
        steps *= 2
        crowded = _crowded_at(structure, sightings, watch, steps)
    # Jumps can then come at any moment, and with long steps a count would seem to feed on itself.
    return max(steps, min(most, math.ceil(jump_rate / _JUMPS_IN_A_GROUPED_STEP)))


def _crowded_at(structure: Structure, sightings: Sightings, watch: Watch, steps: int) -> int:
    nodes = lay_nodes(structure.inputs, sightings, watch, steps)
    return _crowded(nodes, nodes.crowding(watch.cause != ACTIVE))


def _crowded(nodes: Nodes, parts: Ints) -> int:
    return len(np.unique(nodes.subject[parts > 1]))


def _sample(
    structure: Structure,
    sightings: Sightings,
    constants: Floats,
    watch: Watch,
    entry: Floats,
    rank: Ints,
    weights: Floats,
) -> tuple[Sample, int]:
    """And how many subjects had a cell cut to make room for their jumps."""
    late: Flags = watch.start < entry
    marks = np.flatnonzero(late), entry[late]
    nodes = lay_nodes(structure.inputs, sightings, watch, structure.steps_per_period, marks)
    parts = nodes.crowding(watch.cause != ACTIVE)
    timelines = build_timelines(structure, sightings, constants, watch, nodes.cut(parts))
    timelines = replace(timelines, key=rank * KEY_STRIDE)
    before_entry = timelines.take(marks[0])
    if late.any():
        paths = [structure.inputs[at].name for at in structure.own]
        unseen = replace(sightings, values=sightings.values | dict.fromkeys(paths, np.full(len(sightings.age), np.nan)))
        early = Watch.active(np.zeros(len(entry)), entry * late)
        early_nodes = lay_nodes(structure.inputs, unseen, early, structure.steps_per_period)
        early_nodes = early_nodes.cut(early_nodes.crowding(np.zeros_like(late)))
        before_entry = build_timelines(structure, unseen, constants, early, early_nodes)
        before_entry = replace(before_entry, key=timelines.key).take(marks[0])
    return Sample(timelines, marks[0], before_entry, weights), _crowded(nodes, parts)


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
            f"No subject was watched before {structure.first_watched:.6g} periods; baselines until then are a guess."
        )
        notices.append(Notice("unwatched_ages", detail))
    return notices


def _before_entry_notices(late: Ints, joined: JoinedSeries, *, in_rows: bool) -> Iterator[Notice]:
    if len(late) and in_rows:
        detail = f"For {counted(len(late), 'subject')} that entered late, external series start at entry values."
        yield Notice("external_before_entry", detail)
    for name, found in joined.measure(late, np.zeros(len(late))).items() if len(late) else ():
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
