"""Tests for target leakage: signs that a column holds what was not yet known at its row's time.

Each test asks for a stronger link to the outcome than a legitimate predictor has, and than chance explains.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from riskcast.errors import Notice, counted, quote
from riskcast.numerics.arrays import Flags, Floats, ends_group, starts_group
from riskcast.onboarding.association import CRITICAL_Z, MIN_COUNT, auc_margin, binomial_p_value, rank_correlation
from riskcast.onboarding.hindsight_names import hindsight_hint
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.onboarding.whole_follow_up import (
    goes_with,
    grows_with_follow_up,
    needs_time_to_appear,
    other_outcome_time,
    stays_within,
)

_SIGNIFICANCE = 1e-6
_PURITY = 0.98
_NEARLY_ALL = 0.9
_SET_BY_ENTRY = 0.495
_MIN_AUC, _MIN_BINARY_AUC = 0.97, 0.9
_MIN_CORRELATION, _MIN_ROW_CORRELATION, _COPY_CORRELATION = 0.9, 0.95, 0.98
_MIN_AUC_IF_NAMED = {"strong": 0.5, "weak": 0.8}
_MAX_LEVELS = 200
_SUBJECTS_COMPARED = 1000
_OFF = re.compile("no?|none|never|false|0", re.IGNORECASE)


@dataclass(frozen=True)
class ColumnValues:
    values: Floats
    """For each of `SubjectOutcomes.rows`, with NaN for a blank."""
    levels: Sequence[str] | None = None
    """For a category, the labels that `values` index."""

    def at_risk(self, outcomes: SubjectOutcomes) -> Floats:
        return self.values[outcomes.at_risk]


@dataclass(frozen=True)
class LeakDetector:
    outcomes: SubjectOutcomes
    columns: Mapping[str, ColumnValues]

    def find_leak(self, name: str) -> Notice | None:
        """The first sign of a leak in a column. Its detail finishes a sentence that starts with the column's name."""
        return next(chain(self._run_tests(name), self._named_as_hindsight(name)), None)

    def _run_tests(self, name: str) -> Iterator[Notice]:
        outcomes, column = self.outcomes, self.columns[name]
        levels = column.levels
        values = column.at_risk(outcomes)
        filled = ~np.isnan(values)
        if not filled.any():
            return
        if not filled.all():
            yield from self._reveals_outcome("leak_in_blanks", "is filled", filled)
            yield from self._reveals_outcome("leak_in_blanks", "is blank", ~filled)
            yield from self._filled_by_status(filled)
        static = self.statics[name]
        unique, counts = np.unique(values[filled], return_counts=True)
        if levels is None:
            yield from self._tracks_time(values, static)
        if static is not None and len(unique) > 1:
            yield from self._separates_outcomes(static, len(unique), is_category=levels is not None)
            yield from self._of_other_outcome(name, static)
        if levels is not None or len(unique) == 2:
            for value in unique[np.argsort(-counts)[:_MAX_LEVELS]].tolist():
                shown = quote(levels[int(value)]) if levels else f"{value:g}"
                yield from self._reveals_outcome("leak_in_level", f"is {shown}", values == value)
        elif len(unique) > 2 and 3 * counts.max() > filled.sum():
            mode = unique[counts.argmax()]
            yield from self._reveals_outcome("leak_in_level", f"differs from {mode:g}", filled & (values != mode))
            yield from self._reveals_outcome("leak_in_level", f"is {mode:g}", values == mode)
        if levels is not None:
            return
        if static is None:
            if filled[~outcomes.is_last].any():
                yield from self._extreme_on_last_rows(values)
            return
        if len(outcomes.first_row) < len(outcomes.rows.time):
            yield from self._repeats_final_value(static)
        if len(unique) > 3 and (evidence := grows_with_follow_up(static, outcomes)):
            yield Notice("leak_of_final_value", f"grows with follow-up like a total taken at the end ({evidence})")
        if len(unique) >= 2 * MIN_COUNT:
            yield from self._parts_from_another(static)

    @cached_property
    def statics(self) -> dict[str, Floats | None]:
        """Each column's one value for each subject, if it has just one."""
        return {name: self.outcomes.static_values(each.at_risk(self.outcomes)) for name, each in self.columns.items()}

    @cached_property
    def _other_times(self) -> dict[str, tuple[str, Flags]]:
        numbers = {name: each for name, each in self.statics.items() if self.columns[name].levels is None}
        found = {name: other_outcome_time(each, self.outcomes) for name, each in numbers.items() if each is not None}
        return {name: each for name, each in found.items() if each}

    @cached_property
    def _own_ends(self) -> dict[str, Floats]:
        """By subject, where all are followed from time 0: each column of ends, which may lie past the first outcome."""
        outcomes, rows = self.outcomes, self.outcomes.rows
        if rows.spec.on_calendar or outcomes.entry.any():
            return {}
        ends = {name: rows.clock.read(rows.column(name))[outcomes.at_risk] for name in rows.spec.end_columns}
        return {name: own for name, each in ends.items() if (own := outcomes.static_values(each)) is not None}

    def _of_other_outcome(self, name: str, static: Floats) -> Iterator[Notice]:
        """The column is the time, the flag or the count of something else that happened during follow-up."""
        outcomes, levels = self.outcomes, self.columns[name].levels
        if name in self._other_times:
            yield Notice("leak_of_time", f"{self._other_times[name][0]}, like another outcome's time")
        for column, ends in self._own_ends.items() if levels is None else ():
            if stays_within(static, ends):
                yield Notice("leak_of_time", f"never passes {quote(column)}, like another outcome's time")
        unique = np.unique(static[known := ~np.isnan(static)])
        for other, (_, happened) in self._other_times.items():
            # After the event a time may differ from the end for either reason, so the censored tell more.
            views = (static, np.where(outcomes.closed, np.nan, static))
            if len(unique) == 2 and any(goes_with(each, happened) for each in views):
                yield Notice("leak_of_final_value", f"flags the outcome whose time seems to be {quote(other)}")
        if levels:
            flagged = known & ~np.isin(static, [at for at, level in enumerate(levels) if _OFF.fullmatch(level)])
        else:
            flagged = static > unique[0] if len(unique) == 2 or unique[0] == 0 else known
        # With no one censored, a draft may not have been told yet which status is the event.
        for event in outcomes.by_cause.values() if outcomes.closed.all() else [outcomes.cause == 0]:
            if evidence := needs_time_to_appear(flagged, event, outcomes):
                yield Notice("leak_of_final_value", f"{evidence}, like a record of something that happened later")

    def _named_as_hindsight(self, name: str) -> Iterator[Notice]:
        static, hint, levels = self.statics[name], hindsight_hint(name), self.columns[name].levels
        if static is None or hint is None or len(levels or ()) > 2:
            return
        known = ~np.isnan(static)
        event = self.outcomes.cause[known] == 0
        area = 0.5 + auc_margin(static[known], event)
        if area >= _MIN_AUC_IF_NAMED[hint] and rank_correlation(static[known], event.astype(float), critical_z=3):
            detail = f"is named like something known only afterwards, and goes with the event (AUC {area:.2f})"
            yield Notice("leak_of_outcome", detail)

    def _reveals_outcome(self, code: str, state: str, rows: Flags) -> Iterator[Notice]:
        """`state` says what marks the rows. A test that only a study's last visit included is no leak."""
        outcomes = self.outcomes
        for sign in self._has_one_outcome(code, state, rows):
            if len(rows) == len(outcomes.cause) or auc_margin(outcomes.row_start, rows) < 0.45:
                yield sign

    def _has_one_outcome(self, code: str, state: str, rows: Flags) -> Iterator[Notice]:
        """The subjects that have any of these rows all end in one way."""
        outcomes = self.outcomes
        group = outcomes.ever(rows)
        size = int(group.sum())
        if size == 0:
            return
        ends = outcomes.by_cause | {"close": outcomes.closed, "are still open": ~outcomes.closed}
        for phrase, outcome in ends.items():
            hits = int((group & outcome).sum())
            if hits >= _PURITY * size and self._is_suspicious(group, outcome, is_cause=phrase in outcomes.by_cause):
                only = "only" if hits == size else "almost only"
                share = f"{hits:,} of {size:,}, against {outcome[~group].mean():.0%} of the others"
                yield Notice(code, f"{state} {only} for subjects that {phrase} ({share})")
        if len(rows) > len(group):
            yield from self._marks_last_rows(code, state, rows)

    def _is_suspicious(self, group: Flags, outcome: Flags, *, is_cause: bool) -> bool:
        """Whether a group's having one outcome has no innocent explanation."""
        outcomes = self.outcomes
        size, hits = int(group.sum()), int((group & outcome).sum())
        p_value = binomial_p_value(hits, size, outcome)
        if group.all() or p_value > _SIGNIFICANCE:
            return False
        if is_cause:
            # Nearly all the loans of a safe grade may well end in the commonest way.
            is_commonest = outcome[~group].mean() > 0.5
            return not is_commonest or (hits == size and p_value < _SIGNIFICANCE**2)
        # A vintage is no leak, though recent subjects are open and early ones closed. A balance that is still owed
        # also goes with a late start, but its subjects do not close even at the ages at which others do.
        by_entry, expected = auc_margin(outcomes.entry, group), self._expected_closures[group].sum()
        if expected > -2 * np.log(_SIGNIFICANCE) and outcomes.closed[group].sum() <= (1 - _PURITY) * expected:
            return by_entry < _SET_BY_ENTRY
        return bool(by_entry <= 0.25 and hits >= _NEARLY_ALL * outcome.sum())

    @cached_property
    def _expected_closures(self) -> Floats:
        """By subject: Nelson and Aalen's cumulative hazard of closing, over its own follow-up."""
        _, place, counts = np.unique(self.outcomes.duration, return_inverse=True, return_counts=True)
        return np.asarray(np.cumsum(np.bincount(place, self.outcomes.closed) / np.cumsum(counts[::-1])[::-1])[place])

    @cached_property
    def _last_rows(self) -> dict[str, Flags]:
        """The last at-risk rows of each group of subjects, by a phrase for the group."""
        outcomes = self.outcomes
        groups = {f"subjects that {phrase}": group for phrase, group in outcomes.by_cause.items()}
        groups |= {"subjects that close": outcomes.closed, "subjects": np.ones_like(outcomes.closed)}
        return {phrase: outcomes.is_last & group[outcomes.subject] for phrase, group in groups.items()}

    def _marks_last_rows(self, code: str, state: str, rows: Flags) -> Iterator[Notice]:
        size = int(rows.sum())
        for phrase, last in self._last_rows.items():
            hits = int((rows & last).sum())
            coincide = hits >= max(MIN_COUNT, _PURITY * size, _NEARLY_ALL * last.sum())
            if coincide and binomial_p_value(hits, size, last) < _SIGNIFICANCE:
                yield Notice(code, f"{state} just on the last rows of {phrase} ({hits:,} of {size:,} such rows)")

    def _extreme_on_last_rows(self, values: Floats) -> Iterator[Notice]:
        for last in self._last_rows.values():
            known = values[last & ~np.isnan(values)]
            if len(known) >= MIN_COUNT:
                low, high = np.quantile(known, [0.05, 0.95], method="nearest")
                yield from self._marks_last_rows("leak_of_outcome", f"is {low:g} or more", values >= low)
                yield from self._marks_last_rows("leak_of_outcome", f"is {high:g} or less", values <= high)

    def _filled_by_status(self, filled: Flags) -> Iterator[Notice]:
        """The column is filled for one status alone, in a layout where a row's status is not known at its start."""
        outcomes = self.outcomes
        if not (outcomes.start_stop or outcomes.rows.spec.data.status_lead):
            return
        size = int(filled.sum())
        for code, rows in outcomes.statuses:
            has_code = rows[outcomes.at_risk]
            hits = int((has_code & filled).sum())
            coincide = hits >= _PURITY * size and has_code[~filled].mean() <= 0.5
            if coincide and binomial_p_value(hits, size, has_code) < _SIGNIFICANCE:
                yield Notice("leak_in_blanks", f"is filled only on rows that end as {quote(code)} ({hits:,} rows)")

    def _separates_outcomes(self, static: Floats, unique_count: int, *, is_category: bool) -> Iterator[Notice]:
        """A column that is fixed for each subject has an AUC near 1 on its own."""
        outcomes = self.outcomes
        known = ~np.isnan(static)
        min_auc = _MIN_BINARY_AUC if unique_count == 2 else _MIN_AUC
        for phrase, outcome in (outcomes.by_cause | {"close": outcomes.closed}).items():
            is_case, score = outcome[known], static[known]
            cases, controls = int(is_case.sum()), int((~is_case).sum())
            if min(cases, controls) < (5 * unique_count if is_category else 1):
                continue
            if is_category:
                # Each level is scored by its share of cases.
                level = score.astype(np.int64)
                score = np.bincount(level, is_case)[level] / np.bincount(level)[level]
            margin = auc_margin(score, is_case)
            std_error = np.sqrt((cases + controls + 1) / (12 * cases * controls))
            explained_by_entry = auc_margin(outcomes.entry[known], is_case) > 0.35
            if margin >= max(min_auc - 0.5, CRITICAL_Z * std_error) and not explained_by_entry:
                yield Notice("leak_of_outcome", f"alone tells which subjects {phrase} (AUC {0.5 + margin:.3f})")

    def _tracks_time(self, values: Floats, static: Floats | None) -> Iterator[Notice]:
        for phrase, correlation, threshold in self._time_correlations(values, static):
            if correlation >= threshold:
                yield Notice("leak_of_time", f"tracks {phrase} (rank correlation {correlation:.3f})")

    def _time_correlations(self, values: Floats, static: Floats | None) -> Iterator[tuple[str, float, float]]:
        """For each time that lies in the future: a phrase, the column's correlation with it, and the threshold.

        End times are those of events alone, since a loan's term rightly predicts when the other loans mature.
        """
        outcomes = self.outcomes
        event = outcomes.cause == 0
        if static is not None:
            cases = static[event]
            yield "the length of follow-up", rank_correlation(cases, outcomes.duration[event]), _MIN_CORRELATION
            yield "the end time", _end_correlation(cases, outcomes.entry[event], outcomes.end[event]), _COPY_CORRELATION
            return
        start, stop, clock = outcomes.row_start, outcomes.row_stop, outcomes.rows.clock
        rows = event[outcomes.subject]
        time_left = outcomes.time_left[rows]
        if event.sum() >= MIN_COUNT and rank_correlation(start[rows], time_left) <= _MIN_CORRELATION:
            yield "the time left to the event", rank_correlation(values[rows], time_left), _MIN_ROW_CORRELATION
        lengths = clock.periods(start, stop)
        if not clock.is_regular(lengths) or np.ptp(np.rint(lengths)) > 0:
            yield "the length of its row", rank_correlation(values, lengths), _COPY_CORRELATION
            yield "the end of its row", _end_correlation(values, start, stop), _COPY_CORRELATION

    def _parts_from_another(self, static: Floats) -> Iterator[Notice]:
        """The column equals another for one outcome alone, as the principal repaid equals the amount lent."""
        outcomes = self.outcomes
        for name, other in self.statics.items():
            if other is None or self.columns[name].levels:
                continue
            equal, both = np.isclose(static, other, rtol=1e-3), ~np.isnan(static + other)
            differs = both & ~equal
            if min(equal.sum(), differs.sum()) < 0.1 * len(static) or len(np.unique(static[equal])) < 2 * MIN_COUNT:
                continue
            # Of the two, the one at fault is the one that says more about the difference.
            if auc_margin(static[both], equal[both]) > auc_margin(other[both], equal[both]):
                for state, group in (("equals", equal), ("differs from", differs)):
                    yield from self._reveals_outcome("leak_in_level", f"{state} {quote(name)}", group[outcomes.subject])

    @cached_property
    def _final_values(self) -> dict[str, tuple[Floats, Floats]]:
        """Summaries of whole histories, by a phrase for each, with their values as of the first row.

        Only the first `_SUBJECTS_COMPARED` subjects are summarised.
        """
        outcomes = self.outcomes
        rows = outcomes.rows.subject < _SUBJECTS_COMPARED
        subject, at_risk = outcomes.rows.subject[rows], outcomes.at_risk[rows]
        first, last = np.flatnonzero(starts_group(subject)), ends_group(subject)
        finals = {}
        for code, has_code in outcomes.statuses:
            count = np.add.reduceat(has_code[rows], first).astype(float)
            finals[f"count of rows with the status {quote(code)}"] = count, np.zeros(len(first))
        for name, column in self.columns.items():
            values = column.values[rows]
            initial = values[first]
            if column.levels is None and self.statics[name] is None:
                finals[f"last value of {quote(name)}"] = values[last], initial
                finals[f"last open value of {quote(name)}"] = values[at_risk][ends_group(subject[at_risk])], initial
                finals[f"highest value of {quote(name)}"] = np.fmax.reduceat(values, first), initial
                finals[f"sum of {quote(name)}"] = np.add.reduceat(np.nan_to_num(values), first), initial
        return finals

    def _repeats_final_value(self, static: Floats) -> Iterator[Notice]:
        """The column equals a summary of the whole history, such as another column's last value."""
        static = static[:_SUBJECTS_COMPARED]
        event = self.outcomes.cause[:_SUBJECTS_COMPARED] == 0
        known = ~np.isnan(static)
        off_mode = known.sum() - np.unique(static[known], return_counts=True)[1].max(initial=0)
        for phrase, (final, initial) in self._final_values.items():
            differs = known & ~(np.abs(static - final) <= 1e-6 * np.abs(final))
            if differs.sum() <= (1 - _NEARLY_ALL) * off_mode and (differs & event).sum() <= 0.2 * event.sum():
                changed = known & (final != initial)
                if off_mode >= MIN_COUNT and (changed & ~differs).sum() >= max(MIN_COUNT, _NEARLY_ALL * changed.sum()):
                    share = f"for {(known & ~differs).sum():,} of {counted(int(known.sum()), 'subject')} compared"
                    yield Notice("leak_of_final_value", f"repeats the subject's {phrase} on every row ({share})")


def _end_correlation(values: Floats, start: Floats, end: Floats) -> float:
    """The correlation with `end`, or 0 unless it is much stronger than that with `start`, which is rightly known."""
    correlation = rank_correlation(values, end)
    return correlation if 5 * (1 - correlation) < 1 - rank_correlation(values, start) - 1e-9 else 0.0
