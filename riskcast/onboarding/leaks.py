"""Signs that a column knows the future. Each asks for more than an honest predictor gives, and than chance explains."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc

from riskcast.errors import Notice, counted, quote
from riskcast.numerics.arrays import Flags, Floats, ends_group, starts_group
from riskcast.onboarding.fates import Fates, ranks

_CHANCE = 1e-6
_STANDARD_ERRORS = 4.75
_FEWEST = 10
_PURE = 0.98
_NEARLY_ALL = 0.9
_SEPARATES, _SEPARATES_WITH_TWO_VALUES = 0.97, 0.9
_TRACKS, _TRACKS_BY_ROW = 0.9, 0.95
_MOST_LEVELS = 200
_SUBJECTS_COMPARED = 1000
_STILL_OPEN = "are still open"


@dataclass(frozen=True)
class Suspect:
    values: Floats
    """By row of `Fates.rows`, with NaN for a blank."""
    levels: Sequence[str] | None = None
    """What a category's values stand for."""


@dataclass(frozen=True)
class Screen:
    fates: Fates
    columns: Mapping[str, Suspect]

    def leak(self, name: str) -> Notice | None:
        """The first sign against a column, as the rest of a sentence that starts with its name."""
        return next(self._signs(self.columns[name]), None)

    def _signs(self, suspect: Suspect) -> Iterator[Notice]:
        fates, values, levels = self.fates, suspect.values[self.fates.seen], suspect.levels
        filled, constant = ~np.isnan(values), fates.constant(values)
        if not filled.any():
            return
        if not filled.all():
            yield from self._gives_away("leak_in_blanks", "is filled", filled)
            yield from self._gives_away("leak_in_blanks", "is blank", ~filled)
            yield from self._follows_status(filled)
        kinds, sizes = np.unique(values[filled], return_counts=True)
        if levels is None:
            yield from self._tracks_time(values, constant)
        if constant is not None and len(kinds) > 1:
            yield from self._separates(constant, len(kinds), is_category=levels is not None)
        if levels is not None or len(kinds) == 2:
            for kind in kinds[np.argsort(-sizes)[:_MOST_LEVELS]].tolist():
                shown = quote(levels[int(kind)]) if levels else f"{kind:g}"
                yield from self._gives_away("leak_in_level", f"is {shown}", values == kind)
        elif len(kinds) > 2 and 3 * sizes.max() > filled.sum():
            usual = kinds[sizes.argmax()]
            yield from self._gives_away("leak_in_level", f"differs from {usual:g}", filled & (values != usual))
            yield from self._gives_away("leak_in_level", f"is {usual:g}", values == usual)
        if levels is None and constant is None:
            yield from self._marks_last_rows(values)
        if levels is None and constant is not None and len(fates.first) < len(fates.rows.time):
            yield from self._is_final(constant)
        if levels is None and constant is not None and len(kinds) > 3:
            yield from self._piles_up(constant)

    def _gives_away(self, code: str, state: str, rows: Flags) -> Iterator[Notice]:
        """Whether the subjects that are ever in a state have one outcome."""
        fates = self.fates
        group = fates.ever(rows)
        if (size := int(group.sum())) == 0:
            return
        for phrase, outcome in {**fates.outcomes, "close": fates.closed, _STILL_OPEN: ~fates.closed}.items():
            hits = int((group & outcome).sum())
            if hits >= _PURE * size and self._is_telling(group, outcome, is_cause=phrase in fates.outcomes):
                share = f"{hits:,} of {size:,}, against {outcome[~group].mean():.0%} of the others"
                yield Notice(
                    code, f"{state} {'only' if hits == size else 'almost only'} for subjects that {phrase} ({share})"
                )
        if len(rows) > len(group):
            yield from self._marks_last(code, state, rows)

    def _is_telling(self, group: Flags, outcome: Flags, *, is_cause: bool) -> bool:
        fates, size, hits = self.fates, int(group.sum()), int((group & outcome).sum())
        chance = _chance(hits, size, outcome)
        if group.all() or chance > _CHANCE:
            return False
        if is_cause:
            # A safe grade honestly ends in the usual way, with a few exceptions.
            usual = outcome[~group].mean() > 0.5
            return not usual or (hits == size and chance < _CHANCE**2)
        # The young are honestly open, and the old closed.
        if abs(_auc(fates.entry, group) - 0.5) > 0.25:
            return False
        expected = fates.closed.sum() * fates.duration[group].sum() / fates.duration.sum()
        never_closes = not fates.closed[group].any() and expected > -2 * np.log(_CHANCE)
        return bool(never_closes or hits >= _NEARLY_ALL * outcome.sum())

    @cached_property
    def _last_rows(self) -> dict[str, Flags]:
        fates = self.fates
        groups = {f"subjects that {phrase}": group for phrase, group in fates.outcomes.items()}
        groups |= {"subjects that close": fates.closed, "subjects": np.ones_like(fates.closed)}
        return {phrase: fates.is_last & group[fates.subject] for phrase, group in groups.items()}

    def _marks_last(self, code: str, state: str, rows: Flags) -> Iterator[Notice]:
        for phrase, last in self._last_rows.items():
            hits, size = int((rows & last).sum()), int(rows.sum())
            if hits >= max(_FEWEST, _PURE * size, _NEARLY_ALL * last.sum()) and _chance(hits, size, last) < _CHANCE:
                yield Notice(code, f"{state} just on the last rows of {phrase} ({hits:,} of {size:,} such rows)")

    def _marks_last_rows(self, values: Floats) -> Iterator[Notice]:
        for last in self._last_rows.values():
            if len(known := values[last & ~np.isnan(values)]) >= _FEWEST:
                low, high = np.quantile(known, [0.05, 0.95], method="nearest")
                yield from self._marks_last("leak_of_outcome", f"is {low:g} or more", values >= low)
                yield from self._marks_last("leak_of_outcome", f"is {high:g} or less", values <= high)

    def _follows_status(self, filled: Flags) -> Iterator[Notice]:
        """A start/stop row's status is not known at its start."""
        fates = self.fates
        if fates.start_stop or fates.rows.spec.data.status_lead:
            status, codes = fates.statuses[0][fates.seen], fates.statuses[1]
            for at, code in enumerate(codes[:_MOST_LEVELS]):
                own, size = status == at, int(filled.sum())
                hits, elsewhere = int((own & filled).sum()), own[~filled].mean()
                if hits >= _PURE * size and elsewhere <= 0.5 and _chance(hits, size, own) < _CHANCE:
                    yield Notice("leak_in_blanks", f"is filled only on rows that end as {quote(code)} ({hits:,} rows)")

    def _separates(self, constant: Floats, kinds: int, *, is_category: bool) -> Iterator[Notice]:
        fates, known = self.fates, ~np.isnan(constant)
        least = _SEPARATES_WITH_TWO_VALUES if kinds == 2 else _SEPARATES
        for phrase, outcome in {**fates.outcomes, "close": fates.closed}.items():
            struck, score = outcome[known], constant[known]
            cases, others = int(struck.sum()), int((~struck).sum())
            if min(cases, others) < (5 * kinds if is_category else 1):
                continue
            if is_category:
                level = score.astype(np.int64)
                score = np.bincount(level, struck)[level] / np.bincount(level)[level]
            gain, error = abs(_auc(score, struck) - 0.5), np.sqrt((cases + others + 1) / (12 * cases * others))
            by_entry = abs(_auc(fates.entry[known], struck) - 0.5) > 0.35
            if gain >= max(least - 0.5, _STANDARD_ERRORS * error) and not by_entry:
                yield Notice("leak_of_outcome", f"alone tells which subjects {phrase} (AUC {0.5 + gain:.3f})")

    def _tracks_time(self, values: Floats, constant: Floats | None) -> Iterator[Notice]:
        """Judged among the events, since a term honestly tells when the others mature."""
        fates, struck = self.fates, self.fates.cause == 0
        if constant is not None:
            own = constant[struck]
            signs = {"the length of follow-up": (_correlation(own, fates.duration[struck]), _TRACKS)}
            signs["the end time"] = _beyond(own, fates.end[struck], fates.entry[struck]), _PURE
        else:
            rows = struck[fates.subject]
            signs = {"the time left to the event": (_correlation(values[rows], fates.left[rows]), _TRACKS_BY_ROW)}
            if struck.sum() < _FEWEST or _correlation(fates.time[rows], fates.left[rows]) > _TRACKS:
                signs = {}
            lengths_by_row = fates.rows.clock.periods(fates.time, fates.until)
            if not fates.rows.clock.is_regular(lengths_by_row) or np.ptp(np.rint(lengths_by_row)) > 0:
                signs["the length of its row"] = _correlation(values, lengths_by_row), _PURE
                signs["the end of its row"] = _beyond(values, fates.until, fates.time), _PURE
        for phrase, (correlation, least) in signs.items():
            if correlation >= least:
                yield Notice("leak_of_time", f"tracks {phrase} (rank correlation {correlation:.3f})")

    def _piles_up(self, constant: Floats) -> Iterator[Notice]:
        """A total taken at the end is near nothing for those who left early, whatever their outcome."""
        known = ~np.isnan(constant)
        total, duration = constant[known], self.fates.duration[known]
        brief, long = duration <= np.quantile(duration, 0.1), duration > np.median(duration)
        if total.min() >= 0 and brief.sum() >= _FEWEST and long.any() and _correlation(total, duration) >= 0.3:
            early, late = total[brief].mean(), total[long].mean()
            ends = [group[known] for group in (self.fates.cause == 0, self.fates.cause != 0)]
            if 5 * early < late and all(_correlation(total[end], duration[end], 2) >= 0.3 for end in ends):
                sizes = f"{early:.3g} on average in the shortest tenth of histories, and {late:.3g} in the longer half"
                yield Notice("leak_of_final_value", f"grows with follow-up like a total taken at the end ({sizes})")

    @cached_property
    def _finals(self) -> dict[str, tuple[Floats, Floats]]:
        """For the first subjects: what was known only at the end, and its counterpart on the first row."""
        fates, finals = self.fates, {}
        rows = fates.rows.subject < _SUBJECTS_COMPARED
        subject, seen = fates.rows.subject[rows], fates.seen[rows]
        first, last = np.flatnonzero(starts_group(subject)), ends_group(subject)
        status, codes = fates.statuses
        for at, code in enumerate(codes[:_MOST_LEVELS]):
            count = np.add.reduceat(status[rows] == at, first).astype(float)
            finals[f"count of rows with the status {quote(code)}"] = count, np.zeros(len(first))
        for name, suspect in self.columns.items():
            values = suspect.values[rows]
            if suspect.levels is None and (values != values[first][subject])[~np.isnan(values)].any():
                finals[f"last value of {quote(name)}"] = values[last], values[first]
                finals[f"last open value of {quote(name)}"] = values[seen][ends_group(subject[seen])], values[first]
                finals[f"highest value of {quote(name)}"] = np.fmax.reduceat(values, first), values[first]
                finals[f"sum of {quote(name)}"] = np.add.reduceat(np.nan_to_num(values), first), values[first]
        return finals

    def _is_final(self, constant: Floats) -> Iterator[Notice]:
        constant, struck = constant[:_SUBJECTS_COMPARED], self.fates.cause[:_SUBJECTS_COMPARED] == 0
        known = ~np.isnan(constant)
        varied = known.sum() - np.unique(constant[known], return_counts=True)[1].max(initial=0)
        for phrase, (final, first) in self._finals.items():
            wrong = known & ~(np.abs(constant - final) <= 1e-6 * np.abs(final))
            if wrong.sum() <= (1 - _NEARLY_ALL) * varied and (wrong & struck).sum() <= 0.2 * struck.sum():
                moved = known & (final != first)
                if varied >= _FEWEST and (moved & ~wrong).sum() >= max(_FEWEST, _NEARLY_ALL * moved.sum()):
                    share = f"for {(known & ~wrong).sum():,} of {counted(int(known.sum()), 'subject')} compared"
                    yield Notice("leak_of_final_value", f"repeats the subject's {phrase} on every row ({share})")


def _chance(hits: int, size: int, among: Flags) -> float:
    """Of so many hits or more in `size` draws."""
    return float(betainc(hits, size - hits + 1, among.mean())) if hits else 1.0


def _auc(score: Floats, struck: Flags) -> float:
    cases, others = int(struck.sum()), int((~struck).sum())
    return float((ranks(score)[struck].mean() - (cases + 1) / 2) / others) if cases and others else 0.5


def _correlation(one: Floats, other: Floats, standard_errors: float = _STANDARD_ERRORS) -> float:
    """The size of Spearman's; 0 if chance could explain it."""
    known = ~np.isnan(one)
    one, other = one[known], other[known]
    if len(one) < _FEWEST or np.ptp(one) == 0 or np.ptp(other) == 0:
        return 0.0
    size = min(abs(float(np.corrcoef(ranks(one), ranks(other))[0, 1])), 1 - 1e-12)
    return size if np.arctanh(size) * np.sqrt(len(one) - 3) > standard_errors else 0.0


def _beyond(values: Floats, later: Floats, earlier: Floats) -> float:
    """The correlation with `later`, if it is much closer than that with `earlier`, which may be known honestly."""
    correlation = _correlation(values, later)
    return correlation if 5 * (1 - correlation) < 1 - _correlation(values, earlier) - 1e-9 else 0.0
