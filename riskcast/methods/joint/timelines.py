"""Each subject's follow-up on its time grid, with all that was observed. The likelihood and predictions use this."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.errors import InputError
from riskcast.methods.joint.gaussian import summarise_linear_paths
from riskcast.methods.joint.observations import Observations
from riskcast.methods.joint.structure import ScaledTerm, Structure
from riskcast.methods.joint.time_grid import TimeGrid
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, count_within, ends_group, starts_group

MOST_STATES = 60_000_000
_INTERVALS_AT_ONCE = 2**17
_SUBJECTS_AT_ONCE = 2**12
# In standard deviations: far enough that every probability has saturated, and near enough that sums stay finite.
_FARTHEST = 1e6
_BY_POINT: dict[str, Any] = {"by_point": True}


@dataclass(frozen=True)
class AtRiskInterval:
    """For each subject, the ages between which it is at risk, and the cause that ends that."""

    start: Floats
    stop: Floats
    cause: Ints
    outcome_after: Floats
    """The outcome fell between this age and `stop`."""

    @classmethod
    def active(cls, start: Floats, stop: Floats) -> Self:
        """Intervals that end with no outcome."""
        return cls(start, stop, np.full(len(start), ACTIVE), stop)


@dataclass(frozen=True, kw_only=True)
class Timelines:
    """Fields have a row for each subject or, where marked, for each grid point.

    Terms are standardised. Except for `start_count`, counts are the jumps since the subject's first point.
    """

    sizes: Ints
    """The number of grid points."""
    key: Ints
    """Selects the subject's random draws. When scoring, all have the same key, so that no answer depends on the other
    subjects."""
    constants: Floats
    linear: Floats
    """Subjects by linear paths by their sufficient statistics."""
    cause: Ints
    outcome_from: Ints
    """The first interval in which the outcome can have fallen."""
    start_count: Ints
    final_count: Ints
    """The count at the outcome, or −1 if that is not observed."""
    max_count: Ints
    """The count is not followed above this."""
    length: Floats = field(metadata=_BY_POINT)
    """The length in periods of the interval that starts here; 0 at a subject's last point."""
    time: Floats = field(metadata=_BY_POINT)
    """The age, in units of the mean follow-up."""
    midpoint: Floats = field(metadata=_BY_POINT)
    """The middle of the step, in the same units. Linear paths are evaluated there."""
    piece: Ints = field(metadata=_BY_POINT)
    """Points by rates: the position of the parameter that is the log baseline."""
    external: Floats = field(metadata=_BY_POINT)
    markov: Floats = field(metadata=_BY_POINT)
    """Points by Markov paths; NaN where a path is not observed."""
    low: Ints = field(metadata=_BY_POINT)
    high: Ints = field(metadata=_BY_POINT)
    """The counts from `low` to `high` agree with every observation."""

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first grid point, and then the number of points."""
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def states(self) -> int:
        """The number of pairs of a grid point and a possible count, which measures the work."""
        return int((self.high - self.low + 1).sum())

    def take(self, subjects: Ints) -> Self:
        points = np.repeat(self.first[subjects], self.sizes[subjects]) + count_within(self.sizes[subjects])
        parts = {each.name: getattr(self, each.name)[points if each.metadata else subjects] for each in fields(self)}
        return replace(self, **parts)

    def batches(self, draws: int, most_subjects: int = _SUBJECTS_AT_ONCE) -> list[Ints]:
        """Splits the subjects into batches whose draws fit in the processor's cache.

        The batches are alike in size, and even in number if there are several, so that no thread is left waiting.
        """
        self.check_size(draws)
        cost = np.maximum(self.sizes * draws * self.piece.shape[1] / (2 * _INTERVALS_AT_ONCE), 1 / most_subjects)
        total = cost.sum()
        count = 1 if total <= 1 else 2 * np.ceil(total / 2)
        batch = ((np.cumsum(cost) - cost / 2) * count / total).astype(np.int64)
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(batch)) + 1)

    def check_size(self, draws: int) -> None:
        if (states := int(self.sizes.max(initial=0)) * (int(self.high.max(initial=0)) + 1) * draws) > MOST_STATES:
            detail = (
                f"The longest history's steps × possible counts × draws come to {states:,}; the limit is "
                f"{MOST_STATES:,}. Check the times and counts, use a longer `period` or fewer "
                "`options.steps_per_period`, or model the count as `linear_mixed`."
            )
            raise InputError("too_large", detail)


def standardised(values: Floats, term: ScaledTerm) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((values - term.centre) / term.scale, -_FARTHEST, _FARTHEST)


def build_grid(
    inputs: tuple[ScaledTerm, ...],
    observations: Observations,
    at_risk: AtRiskInterval,
    steps: int,
    extra: tuple[Ints, Floats] | None = None,
) -> TimeGrid:
    """The grid before any interval is subdivided. `extra` gives more subjects and ages at which to have a point."""
    needs_point = np.zeros(len(observations.age), dtype=bool)
    for term in inputs:
        if term.role == "external" and term.name in observations.values:
            needs_point[1:] |= np.abs(np.diff(observations.values[term.name])) > 0
        elif term.role in ("markov", "count"):
            needs_point |= ~np.isnan(observations.values[term.name])
    subject, age = observations.subject[needs_point], observations.age[needs_point]
    if extra:
        subject = np.append(subject, extra[0])
        age = np.append(age, extra[1])
    grid = TimeGrid.build(at_risk.start, at_risk.stop, steps, subject, age)
    for term in inputs:
        if term.role == "count":
            return grid.with_count(observations, term.name)
    return grid


def shows_full_state(inputs: tuple[ScaledTerm, ...], observations: Observations) -> Flags:
    """The rows that show the whole Markov state, so that earlier rows have no bearing on what follows."""
    complete = np.full(len(observations.age), all(term.role != "linear_mixed" for term in inputs))
    for term in inputs:
        if term.role in ("markov", "count"):
            complete &= ~np.isnan(observations.values[term.name])
    return complete


def build_timelines(
    structure: Structure, observations: Observations, constants: Floats, at_risk: AtRiskInterval, grid: TimeGrid
) -> Timelines:
    """`constants` is subjects by terms, in the data's units."""
    subject = grid.subject
    age = grid.age
    middle = grid.step_middle
    subjects = len(at_risk.cause)
    first = np.flatnonzero(starts_group(subject))
    last = np.flatnonzero(ends_group(subject))
    terms = {role: [structure.inputs[at] for at in places] for role, places in structure.by_role.items()}

    def by_term(role: str, values: list[Floats], rows: int) -> Floats:
        columns = [standardised(each, term) for each, term in zip(values, terms[role], strict=True)]
        return np.column_stack([np.empty((rows, 0)), *columns])

    linear = np.empty((subjects, len(terms["linear_mixed"]), 6))
    for at, term in enumerate(terms["linear_mixed"]):
        who, when, value = observations.of(term.name)
        linear[:, at] = summarise_linear_paths(who, when / structure.span, standardised(value, term), subjects)
    joined = observations.joined.at(subject, age)
    external = [
        joined[term.name] if term.name in joined else grid.in_force(observations, observations.values[term.name])
        for term in terms["external"]
    ]
    closed = at_risk.cause != ACTIVE
    count = grid.count if terms["count"] else np.zeros(len(age))
    low, high, final_count, max_count = _bounds(count - count[first][subject], subject, closed, structure.headroom)
    pieces = [np.searchsorted(rate.starts, middle) - 1 for rate in structure.rates]
    return Timelines(
        sizes=last - first + 1,
        key=np.zeros(subjects, dtype=np.int64),
        constants=by_term("constant", list(constants.T), subjects),
        linear=linear,
        cause=at_risk.cause,
        outcome_from=np.minimum(grid.find(np.arange(subjects), at_risk.outcome_after), last - closed) - first,
        start_count=count[first].astype(np.int64),
        final_count=final_count,
        max_count=max_count,
        length=np.where(ends_group(subject), 0, np.roll(age, -1) - age),
        time=age / structure.span,
        midpoint=middle / structure.span,
        piece=np.column_stack(pieces) + structure.first_piece[:-1],
        external=by_term("external", external, len(age)),
        markov=by_term("markov", [grid.last_seen(*observations.of(term.name)) for term in terms["markov"]], len(age)),
        low=low,
        high=high,
    )


def _bounds(count: Floats, subject: Ints, closed: Flags, headroom: int) -> tuple[Ints, Ints, Ints, Ints]:
    """The `low`, `high`, `final_count` and `max_count` of `Timelines`, given at most one jump in an interval."""
    point = np.arange(len(count))
    last = np.flatnonzero(ends_group(subject))
    final = np.where(closed, count[last], np.nan)
    # In an interval the outcome comes before any jump, so the count was already final at the start of the last one.
    count[last[~np.isnan(final)] - 1] = final[~np.isnan(final)]
    seen_at = np.where(np.isnan(count), np.nan, point)
    before = carry_forward(count, subject)
    before_at = carry_forward(seen_at, subject)
    after, after_at = (carry_forward(each[::-1], subject[::-1])[::-1] for each in (count, seen_at))
    max_count = before[last] + headroom
    low = np.fmax(before, after - (after_at - point))
    high = np.fmin(np.fmin(after, max_count[subject]), before + (point - before_at))
    return (
        low.astype(np.int64),
        high.astype(np.int64),
        np.nan_to_num(final, nan=-1).astype(np.int64),
        max_count.astype(int),
    )
