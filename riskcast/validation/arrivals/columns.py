"""Whether a column's values follow on from each subject's last ones as they used to."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np

from riskcast.errors import quote
from riskcast.numerics.arrays import Flags, Floats
from riskcast.validation.arrivals.alarms import Alarm, AlarmKind, AlarmThresholds
from riskcast.validation.arrivals.cells import ColumnSample, sample_columns
from riskcast.validation.arrivals.entrants import entrant_finding, times_as_large
from riskcast.validation.arrivals.periods import Reports
from riskcast.validation.arrivals.series import JUMP, find_jumps
from riskcast.validation.arrivals.tallies import Tally, usual_high

# A far move is this many standard deviations among the subjects, and this many of a subject's own larger steps.
_FAR_IN_SPREADS, _FAR_IN_STEPS = 1.5, 5
_QUARTILES_IN_SPREADS = 1.35
_NEARLY_NONE, _HALF, _NEARLY_ALL = 0.02, 0.5, 0.9
_UNUSUAL_MOVEMENT, _MOST_SWAP_CANDIDATES = 1.25, 12


def column_alarms(reports: Reports, limits: AlarmThresholds) -> Iterator[Alarm]:
    """At most one for each column and period."""
    columns = [_Column(each, reports.season, limits) for each in sample_columns(reports)]
    own = [each for each in columns if not each.is_shared]
    moved = Tally.of(partial(_has_moved, [each.sample for each in own]), reports.season)
    for at, period in reports.judged.items():
        findings = {each.sample.name: found for each in columns if (found := each.finding(at))}
        if own and moved.has_collapsed(at, _NEARLY_NONE):
            finding = (
                f"{1 - moved.share(at):.0%} of the subjects have just the values of their last row. If an earlier "
                "period was delivered again under this date, replace it."
            )
            yield period.alarm("repeated_period", finding)
            continue
        for first, second in _swapped(own, at, limits):
            finding = f"{quote(first)} and {quote(second)} each hold what the other held. Check the columns' order."
            yield period.alarm("swapped_columns", finding, first)
            findings = {name: found for name, found in findings.items() if name not in (first, second)}
        for name, (kind, finding) in findings.items():
            yield period.alarm(kind, f"{quote(name)} {finding}", name)


class _Column:
    """A value has jumped only if it is far from both of the subject's last two, so a return to normal is no jump."""

    def __init__(self, sample: ColumnSample, season: int, limits: AlarmThresholds) -> None:
        self.sample, self.season, self.limits = sample, season, limits
        steps = sample.steps
        self._filled = filled = cache(lambda at: steps[at].filled())
        self._blanked = Tally.of(lambda at: np.isnan(steps[at].now[~np.isnan(steps[at].before)]), season)
        self._changed = Tally.of(lambda at: filled(at).now != filled(at).before, season)
        # A value that most subjects have is also the middle one.
        self._varied = Tally.of(lambda at: filled(at).now != _quantile(filled(at).now, _HALF), season)
        self._scaled = {sign: Tally.of(partial(self._is_scaled, sign=sign), season) for sign in (1, -1)}
        self._far = Tally.of(self._is_far, season)
        self._large_step = cache(lambda at: _quantile(abs(filled(at).now - filled(at).before), _NEARLY_ALL))
        self._mean_step = cache(lambda at: abs(filled(at).now - filled(at).before).sum() / len(filled(at).now))

    def finding(self, at: int) -> tuple[AlarmKind, str] | None:
        """The text follows the column's name."""
        limit, is_category = self.limits.largest_changed_share, self.sample.is_category
        if self._blanked.is_high(at, limit):
            return "blank_column", f"has gone blank for {_some(self._blanked, at)}. Fill it in."
        if self.is_shared:
            return ("series_jump", JUMP) if not is_category and self._series_jumps[at] else None
        varied, changed = self._varied, self._changed
        # It also stops varying when the subjects that differed have left.
        if varied.has_collapsed(at, _NEARLY_NONE) and changed.counts(at)[0] > _HALF * varied.expected(at):
            return "constant_column", "has one value for nearly every subject, where it used to vary. Restore it."
        for sign, tally in self._scaled.items():
            if not is_category and tally.is_high(at, limit):
                factor = np.exp(np.median(self._log_ratios(at)[0, self._is_scaled(at, sign)]))
                return (
                    "changed_units",
                    f"is {times_as_large(factor)} as before for {_some(tally, at)}. Check its units.",
                )
        for tally, least in ((self._far, limit), (changed, max(limit, _HALF) if is_category else 1)):
            if tally.is_high(at, least):
                repair = "Check its units and codes, and that each id still names the same subject."
                return "changed_values", f"is unlike the earlier values for {_some(tally, at)}. {repair}"
        if changed.has_collapsed(at, _NEARLY_NONE) and changed.expected(at) > _NEARLY_ALL * changed.counts(at)[1]:
            return "stale_column", "repeats the subjects' last values, where it used to change. Bring it up to date."
        return entrant_finding(self.sample, at, self.limits, is_steady=not changed.share(at) > _HALF)

    @cached_property
    def is_shared(self) -> bool:
        """Whether all subjects have one value in each period, as for a series that was merged into the rows."""
        periods = range(len(self.sample.steps))
        if any(self._varied.counts(at)[0] for at in reversed(periods)):
            return False
        return any(self._varied.counts(at)[1] > 1 for at in periods)

    def movement(self, at: int) -> float:
        """How far the values moved, over how far they usually do."""
        if self.sample.is_category or not self._mean_step(at) > 0:
            return 0.0
        return float(self._mean_step(at) / usual_high(self._mean_step, at, self.season))

    def _log_ratios(self, at: int) -> Floats:
        """Of the values that are not zero: to the last one, and to the one before that."""
        steps = self._filled(at)
        now, before, earlier = np.abs(steps)[:, (steps.now != 0) & (steps.before != 0)]
        return np.asarray(np.log(now / [before, np.where(earlier > 0, earlier, before)]))

    def _is_scaled(self, at: int, sign: int) -> Flags:
        return np.asarray((sign * self._log_ratios(at)).min(axis=0) >= np.log(self.limits.least_unit_factor))

    def _is_far(self, at: int) -> Flags:
        """For a category, a far move is one to a level that none of these subjects had."""
        now, before, earlier = self._filled(at)
        if self.sample.is_category:
            return ~np.isin(now, np.append(before, earlier))
        spread = (_quantile(before, 0.75) - _quantile(before, 0.25)) / _QUARTILES_IN_SPREADS
        distance = np.minimum(abs(now - before), abs(now - earlier))
        # A column that is mostly one value, such as payments missed, moves far in any crisis.
        far: Flags = (distance > _FAR_IN_SPREADS * spread) & (spread > 0)
        if far.any():
            far &= distance > _FAR_IN_STEPS * usual_high(self._large_step, at, self.season)
        return far

    @cached_property
    def _series_jumps(self) -> Flags:
        values = np.array([_quantile(self._filled(at).now, _HALF) for at in range(len(self.sample.steps))])
        return find_jumps(values, np.zeros(len(values), dtype=np.int64), self.limits)


def _some(tally: Tally, at: int) -> str:
    return f"{tally.share(at):.0%} of the subjects compared, where {tally.usual(at):.0%} is usual"


def _quantile(values: Floats, share: float) -> float:
    return float(np.sort(values)[int(share * len(values))]) if len(values) else np.nan


def _has_moved(samples: Sequence[ColumnSample], at: int) -> Flags:
    """Whether any of a subject's values differs from its last. To go blank is to differ."""
    now, before = (np.array([each.steps[at][part] for each in samples]) for part in (0, 1))
    return np.asarray(((now != before) & ~(np.isnan(now) & np.isnan(before))).any(axis=0))


def _swapped(columns: Sequence[_Column], at: int, limits: AlarmThresholds) -> Iterator[tuple[str, str]]:
    """Only columns that moved more than usual are tried, since there may be hundreds."""
    moved = [(-ratio, place) for place, each in enumerate(columns) if (ratio := each.movement(at)) > _UNUSUAL_MOVEMENT]
    places = sorted(place for _, place in sorted(moved)[:_MOST_SWAP_CANDIDATES])
    for first, second in combinations([columns[place] for place in places], 2):
        traded = Tally.of(partial(_trades_places, first.sample, second.sample), first.season)
        # In a crisis many subjects go from paying all and missing none to the reverse, but a swap takes them all.
        if traded.is_high(at, max(limits.largest_changed_share, _HALF)):
            yield first.sample.name, second.sample.name


def _trades_places(one: ColumnSample, other: ColumnSample, at: int) -> Flags:
    """Whether each of a subject's two values is nearer to the other's last than to its own, and not by turning back."""
    first, second = one.steps[at], other.steps[at]
    now, before, earlier = np.sign(np.subtract(first, second))
    crossed = (abs(first.now - second.before) < abs(first.now - first.before)) & (
        abs(second.now - first.before) < abs(second.now - second.before)
    )
    return np.asarray((crossed & (now != earlier))[abs(now * before) > 0])
