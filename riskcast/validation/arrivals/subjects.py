"""Whether each period came, with its subjects and their outcomes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.errors import counted, quote
from riskcast.numerics.arrays import Flags, Ints
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds
from riskcast.validation.arrivals.cells import row_keys
from riskcast.validation.arrivals.periods import Reports, Timeline
from riskcast.validation.arrivals.tallies import BASELINE, Tally

_LONGEST_SKIP, _LONGEST_PAUSE = 6, 24
_LEAST_OUTCOME_SHARE = 0.1
_LEAST_COPIES = 10


def delivery_alarms(reports: Reports, limits: AlarmThresholds) -> Iterator[Alarm]:
    missing = Tally.of(partial(_is_missing, reports), reports.season)
    steps = np.diff(reports.dates)
    for at, period in reports.judged.items():
        places, step = reports.places[at], int(steps[at - 1])
        earlier = steps[max(at - 1 - BASELINE, 0) : at - 1]
        # A wait that came twice before is a pattern, as a weekend is.
        is_late = len(earlier) and step > 1.5 * np.median(earlier) and np.count_nonzero(earlier >= step) < 2
        # Where subjects do not report each period, as in a list of loans, a period may well have no row.
        is_tape = missing.usual(at) < 0.5
        if is_late and step > (_LONGEST_SKIP if is_tape else _LONGEST_PAUSE) * np.median(earlier):
            finding = (
                f"the data have {counted(len(places), 'row')}, after {step - 1:,} periods with none. "
                "If that date is a typo, correct it."
            )
            yield period.alarm("future_date", finding, reports.rows.spec.data.time)
            continue
        if is_late and is_tape:
            finding = f"the rows come after {counted(step - 1, 'period')} with none. Add what was skipped."
            yield period.alarm("skipped_period", finding)
        entrants = int(reports.is_first[places].sum())
        if is_tape and missing.is_high(at, limits.largest_missing_share):
            count, total = missing.counts(at)
            finding = (
                f"there is no row for {count:,} of the {total:,} subjects that were open in the period before "
                f"({count / total:.0%}, where {missing.usual(at):.0%} is usual)"
            )
            if count > total / 2 and entrants > count / 2:
                repair = "If they are the same subjects, write their ids as before."
                yield period.alarm("changed_ids", f"{finding}, and {entrants:,} ids are new. {repair}")
            else:
                yield period.alarm("missing_subjects", f"{finding}. Add the missing rows, with any outcomes.")
        elif entrants > limits.largest_changed_share * (len(places) - entrants) and (copies := _copies(reports, at)):
            finding = (
                f"{copies:,} of the {entrants:,} new subjects have just the values of an older subject. If the period "
                "was delivered twice under other ids, remove the second."
            )
            yield period.alarm("duplicated_subjects", finding)


def outcome_alarms(timeline: Timeline, reports: Reports) -> Iterator[Alarm]:
    """Too many outcomes raise no alarm, since a crisis looks just so."""
    histories, spec = timeline.book.histories, timeline.book.spec
    entry, end = timeline.dates(histories.entry), timeline.dates(histories.end) + histories.lead.astype(np.int64)
    lead = spec.data.status_lead
    # On a tape, only a period with a report can show an outcome.
    shown = np.arange(reports.dates[0], 1) if spec.has_visits else reports.dates[reports.dates <= 0] + lead
    dates = np.union1d(end[end < reports.dates[0]], shown)
    at_risk = np.searchsorted(np.sort(entry), dates) - np.searchsorted(np.sort(end), dates)

    def tally(chosen: Flags) -> Tally:
        ends = np.sort(end[chosen & (end > entry)])
        count = np.searchsorted(ends, dates, side="right") - np.searchsorted(ends, dates)
        return Tally(list(zip(count.tolist(), at_risk.clip(0).tolist(), strict=True)).__getitem__, timeline.season)

    by_cause = {f"the count of {quote(each.name)}": tally(histories.cause == at) for at, each in enumerate(spec.causes)}
    together = {"the count of all outcomes": tally(histories.cause != ACTIVE)}
    for at in range(timeline.first_judged(dates - lead), len(dates)):
        for name, each in (together | by_cause if spec.exits else by_cause).items():
            if each.has_collapsed(at, _LEAST_OUTCOME_SHARE):
                finding = (
                    f"{name} is {each.counts(at)[0]:,}, where about {each.expected(at):,.0f} were due. Check that the "
                    "rows have their outcomes."
                )
                yield timeline.period(int(dates[at]) - lead).alarm("lost_outcomes", finding)
                break


def _is_missing(reports: Reports, at: int) -> Flags:
    """For each subject that was open in the period before."""
    before: Ints = reports.places[at - 1] if at else reports.places[0][:0]
    present = np.zeros(len(reports.rows.ids), dtype=bool)
    present[reports.rows.subject[reports.places[at]]] = True
    return ~present[reports.rows.subject[before[~reports.closes(before)]]]


def _copies(reports: Reports, at: int) -> int:
    """The new subjects whose values are an older one's, if they are far more than coincidence would give."""
    places = reports.with_values(at)
    keys, is_new = row_keys(reports.rows.take(places)), reports.is_first[places]
    older, counts = np.unique(keys[~is_new], return_counts=True)
    if not len(older):
        return 0
    copies, by_chance = int(np.isin(keys[is_new], older).sum()), counts[counts > 1].sum() / counts.sum()
    return copies if copies >= _LEAST_COPIES and copies > (1 + by_chance) / 2 * is_new.sum() else 0
