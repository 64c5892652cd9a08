"""Whether a column's values follow on from each subject's last ones as they used to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from riskcast.errors import quote
from riskcast.numerics.arrays import Flags, Floats
from riskcast.validation.arrivals.alarms import Alarm, AlarmKind, AlarmThresholds
from riskcast.validation.arrivals.cells import ColumnSample, Steps, sample_columns
from riskcast.validation.arrivals.entrants import entrant_finding, times_as_large
from riskcast.validation.arrivals.periods import Reports
from riskcast.validation.arrivals.series import find_jumps, jump_finding
from riskcast.validation.arrivals.tallies import Tally, usual_high

# A far move is this many standard deviations among the subjects, and this many of a subject's own larger steps.
_FAR_IN_SPREADS, _FAR_IN_STEPS = 1.5, 5
_NEARLY_NONE, _NEARLY_ALL = 0.02, 0.9
_UNUSUAL_MOVEMENT, _MOST_SWAP_CANDIDATES = 1.25, 12


def column_alarms(reports: Reports, limits: AlarmThresholds) -> Iterator[Alarm]:
    """At most one for each column and period."""
    columns = [_Column(each, reports.season, limits) for each in sample_columns(reports)]
    own = [each for each in columns if not each.is_shared]
    moved = (
        np.logical_or.reduce([abs(each.sample.steps[at].now - each.sample.steps[at].before) > 0 for each in own])
        if own
        else np.zeros(0, dtype=bool)
        for at in range(len(reports.places))
    )
    any_change = Tally.of(moved, reports.season)
    for at, period in reports.judged.items():
        findings = {each.sample.name: found for each in columns if (found := each.finding(at))}
        if any_change.has_collapsed(at, _NEARLY_NONE) and all(kind != "blank_column" for kind, _ in findings.values()):
            finding = (
                f"{1 - any_change.share[at]:.0%} of the subjects have just the values of their last row. If an earlier "
                "period was delivered again under this date, replace it."
            )
            yield period.alarm("repeated_period", finding)
            continue
        for first, second in _swapped(own, at):
            finding = f"{quote(first)} and {quote(second)} each hold what the other held. Check the columns' order."
            yield period.alarm("swapped_columns", finding, first)
            findings = {name: found for name, found in findings.items() if name not in (first, second)}
        for name, (kind, finding) in findings.items():
            yield period.alarm(kind, f"{quote(name)} {finding}", name)


@dataclass
class _Column:
    """A value has jumped only if it is far from both of the subject's last two, so a return to normal is no jump."""

    sample: ColumnSample
    season: int
    limits: AlarmThresholds

    def finding(self, at: int) -> tuple[AlarmKind, str] | None:
        """The text follows the column's name."""
        limit = self.limits.largest_changed_share
        if self._blanked.is_high(at, limit):
            return "blank_column", f"has gone blank for {self._some(self._blanked, at)}. Fill it in."
        if self.is_shared:
            return ("series_jump", jump_finding()) if self._series_jumps[at] else None
        if self._varied.has_collapsed(at, _NEARLY_NONE):
            return "constant_column", "has one value for nearly every subject, where it used to vary. Restore it."
        for tally, sign in zip(self._scaled, (1, -1), strict=False):
            if tally.is_high(at, limit):
                ratios = _log_ratios(self._filled[at], sign)
                factor = np.exp(sign * np.median(ratios[0][self._is_scaled(ratios)]))
                return (
                    "changed_units",
                    f"is {times_as_large(factor)} as before for {self._some(tally, at)}. Check its units.",
                )
        if self._far.is_high(at, limit) or (self.sample.is_category and self._changed.is_high(at, 0.5)):
            tally = self._far if self._far.is_high(at, limit) else self._changed
            repair = "Check its units and codes, and that each id still names the same subject."
            return "changed_values", f"is unlike their earlier values for {self._some(tally, at)}. {repair}"
        always_moves = self._changed.expected(at) > _NEARLY_ALL * self._changed.total[at]
        if always_moves and self._changed.has_collapsed(at, _NEARLY_NONE):
            return "stale_column", "repeats the subjects' last values, where it used to change. Bring it up to date."
        return entrant_finding(self.sample, at, self.limits, is_steady=not self._changed.usual(at) > 0.5)

    @cached_property
    def is_shared(self) -> bool:
        """Whether all subjects have one value in each period, as for a series that was merged into the rows."""
        return not self._varied.count.any() and self._varied.total.max() > 1

    def movement(self, at: int) -> float:
        """How far the values moved, over how far they usually do."""
        return float(self._mean_steps[at] / (usual_high(self._mean_steps, at, self.season) + 1e-300))

    def _some(self, tally: Tally, at: int) -> str:
        return f"{tally.share[at]:.0%} of the subjects compared, where {tally.usual(at):.0%} is usual"

    def _tally(self, test: Callable[[Steps], Flags]) -> Tally:
        return Tally.of(map(test, self._filled), self.season)

    def _by_period(self, measure: Callable[[Steps], float]) -> Floats:
        return np.array([measure(each) if len(each.now) else np.nan for each in self._filled])

    @cached_property
    def _filled(self) -> list[Steps]:
        return [each.filled() for each in self.sample.steps]

    @cached_property
    def _blanked(self) -> Tally:
        return Tally.of((np.isnan(each.now[~np.isnan(each.before)]) for each in self.sample.steps), self.season)

    @cached_property
    def _changed(self) -> Tally:
        return self._tally(lambda each: each.now != each.before)

    @cached_property
    def _varied(self) -> Tally:
        # A value that most subjects have is also the middle one.
        return self._tally(lambda each: each.now != (_quantiles(each.now, 0.5) if len(each.now) else 0))

    @cached_property
    def _scaled(self) -> list[Tally]:
        """Upward, and then downward."""
        signs = () if self.sample.is_category else (1, -1)
        return [
            Tally.of((self._is_scaled(_log_ratios(each, sign)) for each in self._filled), self.season) for sign in signs
        ]

    def _is_scaled(self, log_ratios: Floats) -> Flags:
        return np.asarray(log_ratios.min(axis=0) >= np.log(self.limits.least_unit_factor))

    @cached_property
    def _far(self) -> Tally:
        """For a category, a far move is one to a level that none of these subjects had."""
        if self.sample.is_category:
            return self._tally(lambda each: ~np.isin(each.now, np.append(each.before, each.earlier)))
        steps = self._by_period(lambda each: _quantiles(abs(each.now - each.before), 0.9).item())
        spreads = self._by_period(lambda each: np.ptp(_quantiles(each.before, 0.25, 0.75)) / 1.35)
        flags = []
        for at, (now, before, earlier) in enumerate(self._filled):
            far = np.maximum(_FAR_IN_SPREADS * spreads[at], _FAR_IN_STEPS * usual_high(steps, at, self.season))
            # A column that is mostly one value, such as payments missed, moves far in any crisis.
            flags.append((np.minimum(abs(now - before), abs(now - earlier)) > far) & (spreads[at] > 0))
        return Tally.of(flags, self.season)

    @cached_property
    def _mean_steps(self) -> Floats:
        return self._by_period(lambda each: abs(each.now - each.before).mean())

    @cached_property
    def _series_jumps(self) -> Flags:
        values = self._by_period(lambda each: each.now[0])
        jumps = find_jumps(values, np.zeros(len(values), dtype=np.int64), self.limits)
        return jumps & (not self.sample.is_category)


def _quantiles(values: Floats, *shares: float) -> Floats:
    return np.sort(values)[(np.array(shares) * len(values)).astype(np.int64)]


def _log_ratios(steps: Steps, sign: int) -> Floats:
    """Of the values that are not zero: to the last one, and to the one before that."""
    now, before, earlier = (abs(each[(steps.now != 0) & (steps.before != 0)]) for each in steps)
    return np.asarray(sign * (np.log(now) - np.log([before, np.where(earlier > 0, earlier, before)])))


def _swapped(columns: Sequence[_Column], at: int) -> Iterator[tuple[str, str]]:
    """Pairs of columns that both moved more than usual, and of which the larger became the smaller."""
    moved = [each for each in columns if not each.sample.is_category and each.movement(at) > _UNUSUAL_MOVEMENT]
    moved = sorted(moved, key=lambda each: -each.movement(at))[:_MOST_SWAP_CANDIDATES]
    for first, second in combinations([each.sample for each in columns if any(each is own for own in moved)], 2):
        pairs = zip(first.steps, second.steps, strict=True)
        if Tally.of((_trades_places(*pair) for pair in pairs), columns[0].season).is_high(at, 0.5):
            yield first.name, second.name


def _trades_places(first: Steps, second: Steps) -> Flags:
    """Whether the order of a subject's two values turned, and each is nearer to the other's last than to its own."""
    now, before, earlier = (np.sign(one - other) for one, other in zip(first, second, strict=True))
    crossed = (abs(first.now - second.before) < abs(first.now - first.before)) & (
        abs(second.now - first.before) < abs(second.now - second.before)
    )
    return np.asarray((crossed & (now != earlier))[abs(now * before) > 0])
