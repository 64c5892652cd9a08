"""Subjects as the likelihood and the predictions take them: cut into cells, with all that was seen."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from riskcast.data.outcomes import ACTIVE
from riskcast.errors import InputError
from riskcast.methods.joint.gaussian import summarise_lines
from riskcast.methods.joint.nodes import Nodes
from riskcast.methods.joint.sightings import Sightings
from riskcast.methods.joint.structure import Input, Structure
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, count_within, ends_group, starts_group

MOST_STATES = 60_000_000
_CELLS_AT_ONCE = 2**17
_SUBJECTS_AT_ONCE = 2**12
# In standard deviations: far enough that every probability has saturated, and near enough that sums stay finite.
_FARTHEST = 1e6
_BY_NODE: dict[str, Any] = {"by_node": True}


@dataclass(frozen=True)
class Watch:
    """By subject: the stretch of ages to be followed, and how it ends."""

    start: Floats
    stop: Floats
    cause: Ints
    opens: Floats
    """The outcome fell after this age."""

    @classmethod
    def active(cls, start: Floats, stop: Floats) -> Self:
        return cls(start, stop, np.full(len(start), ACTIVE), stop)


@dataclass(frozen=True, kw_only=True)
class Timelines:
    """Terms are standardised. Counts, but for `start_count`, are jumps since the subject's first node."""

    nodes: Ints
    """How many each subject has."""
    key: Ints
    """Picks its draws. In a prediction all have the same, so that no answer depends on the other subjects."""
    constants: Floats
    lines: Floats
    """Subjects by linear paths by their summaries."""
    cause: Ints
    closing: Ints
    """The first of its cells in which the outcome may have fallen."""
    start_count: Ints
    final_count: Ints
    """At the outcome; −1 if unseen."""
    roof: Ints
    """The count is not followed above this."""
    length: Floats = field(metadata=_BY_NODE)
    """Of the node's cell, in periods; 0 for a subject's last node."""
    time: Floats = field(metadata=_BY_NODE)
    """The node's age on the paths' clock."""
    moment: Floats = field(metadata=_BY_NODE)
    """The middle of its step, at which linear paths are taken."""
    piece: Ints = field(metadata=_BY_NODE)
    """Nodes by rates: the parameter that is the log baseline."""
    external: Floats = field(metadata=_BY_NODE)
    walks: Floats = field(metadata=_BY_NODE)
    """Nodes by Markov paths; NaN where unseen."""
    low: Ints = field(metadata=_BY_NODE)
    high: Ints = field(metadata=_BY_NODE)
    """The counts from `low` to `high` agree with every sighting."""

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first node, and then the number of nodes."""
        return np.append(0, np.cumsum(self.nodes))

    @cached_property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.nodes)

    @property
    def states(self) -> int:
        """The pairs of a node and a possible count, which measure the work."""
        return int((self.high - self.low + 1).sum())

    def take(self, subjects: Ints) -> Self:
        nodes = np.repeat(self.first[subjects], self.nodes[subjects]) + count_within(self.nodes[subjects])
        parts = {each.name: getattr(self, each.name)[nodes if each.metadata else subjects] for each in fields(self)}
        return replace(self, **parts)

    def batches(self, draws: int, most_subjects: int = _SUBJECTS_AT_ONCE) -> list[Ints]:
        """Runs of subjects whose draws fit in the cache. They are alike in size, and even in number if there are
        several, so that no thread is left waiting."""
        self.check_size(draws)
        cost = np.maximum(self.nodes * draws * self.piece.shape[1] / (2 * _CELLS_AT_ONCE), 1 / most_subjects)
        total = cost.sum()
        count = 1 if total <= 1 else 2 * np.ceil(total / 2)
        batch = ((np.cumsum(cost) - cost / 2) * count / total).astype(np.int64)
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(batch)) + 1)

    def check_size(self, draws: int) -> None:
        if (states := int(self.nodes.max(initial=0)) * (int(self.high.max(initial=0)) + 1) * draws) > MOST_STATES:
            detail = (
                f"The longest history's steps × possible counts × draws come to {states:,}; the limit is "
                f"{MOST_STATES:,}. Check the times and counts, use a longer `period` or fewer "
                "`options.steps_per_period`, or model the count as `linear_mixed`."
            )
            raise InputError("too_large", detail)


def standardised(values: Floats, term: Input) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((values - term.centre) / term.scale, -_FARTHEST, _FARTHEST)


def lay_nodes(
    inputs: tuple[Input, ...], sightings: Sightings, watch: Watch, steps: int, extra: tuple[Ints, Floats] | None = None
) -> Nodes:
    """Before any crowded cell is cut. `extra` gives more subjects and ages at which to have a node."""
    marked = np.zeros(len(sightings.age), dtype=bool)
    for term in inputs:
        if term.role == "external" and term.name in sightings.values:
            marked[1:] |= np.abs(np.diff(sightings.values[term.name])) > 0
        elif term.role in ("markov", "count"):
            marked |= ~np.isnan(sightings.values[term.name])
    subject, age = sightings.subject[marked], sightings.age[marked]
    if extra:
        subject, age = np.append(subject, extra[0]), np.append(age, extra[1])
    nodes = Nodes.lay(watch.start, watch.stop, steps, subject, age)
    return next((nodes.with_count(sightings, term.name) for term in inputs if term.role == "count"), nodes)


def resumable(inputs: tuple[Input, ...], sightings: Sightings) -> Flags:
    """The rows that show all of the state, so that what came before them has no bearing on what follows."""
    complete = np.full(len(sightings.age), all(term.role != "linear_mixed" for term in inputs))
    for term in inputs:
        if term.role in ("markov", "count"):
            complete &= ~np.isnan(sightings.values[term.name])
    return complete


def build_timelines(
    structure: Structure, sightings: Sightings, constants: Floats, watch: Watch, nodes: Nodes
) -> Timelines:
    """`constants` is subjects by terms, in the data's units."""
    subject, age, middle, subjects = nodes.subject, nodes.age, nodes.step_middle, len(watch.cause)
    first, last = np.flatnonzero(starts_group(subject)), np.flatnonzero(ends_group(subject))
    terms = {role: [structure.inputs[at] for at in places] for role, places in structure.place.items()}

    def by_term(role: str, values: list[Floats], rows: int) -> Floats:
        columns = [standardised(each, term) for each, term in zip(values, terms[role], strict=True)]
        return np.column_stack([np.empty((rows, 0)), *columns])

    lines = np.empty((subjects, len(terms["linear_mixed"]), 6))
    for at, term in enumerate(terms["linear_mixed"]):
        who, when, value = sightings.of(term.name)
        lines[:, at] = summarise_lines(who, when / structure.span, standardised(value, term), subjects)
    joined = sightings.joined.at(subject, age)
    external = [
        joined[term.name] if term.name in joined else nodes.in_force(sightings, sightings.values[term.name])
        for term in terms["external"]
    ]
    closed = watch.cause != ACTIVE
    count = nodes.count if terms["count"] else np.zeros(len(age))
    low, high, final_count, roof = _bounds(count - count[first][subject], subject, closed, structure.headroom)
    pieces = [np.searchsorted(rate.starts, middle) - 1 for rate in structure.rates]
    return Timelines(
        nodes=last - first + 1,
        key=np.zeros(subjects, dtype=np.int64),
        constants=by_term("constant", list(constants.T), subjects),
        lines=lines,
        cause=watch.cause,
        closing=np.minimum(nodes.find(np.arange(subjects), watch.opens), last - closed) - first,
        start_count=count[first].astype(np.int64),
        final_count=final_count,
        roof=roof,
        length=np.where(ends_group(subject), 0, np.roll(age, -1) - age),
        time=age / structure.span,
        moment=middle / structure.span,
        piece=np.column_stack(pieces) + structure.first_piece[:-1],
        external=by_term("external", external, len(age)),
        walks=by_term("markov", [nodes.last_seen(*sightings.of(term.name)) for term in terms["markov"]], len(age)),
        low=low,
        high=high,
    )


def _bounds(count: Floats, subject: Ints, closed: Flags, headroom: int) -> tuple[Ints, Ints, Ints, Ints]:
    node, last = np.arange(len(count)), np.flatnonzero(ends_group(subject))
    final = np.where(closed, count[last], np.nan)
    # The outcome comes first in its cell, so the count had reached its final value before the last one.
    count[last[~np.isnan(final)] - 1] = final[~np.isnan(final)]
    seen_at = np.where(np.isnan(count), np.nan, node)
    before, before_at = carry_forward(count, subject), carry_forward(seen_at, subject)
    after, after_at = (carry_forward(each[::-1], subject[::-1])[::-1] for each in (count, seen_at))
    roof = before[last] + headroom
    low = np.fmax(before, after - (after_at - node))
    high = np.fmin(np.fmin(after, roof[subject]), before + (node - before_at))
    return low.astype(np.int64), high.astype(np.int64), np.nan_to_num(final, nan=-1).astype(np.int64), roof.astype(int)
