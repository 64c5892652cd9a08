"""Tests for totals, and for the times and flags of other outcomes, all of which describe a subject's whole follow-up.

Each takes a column's one value for each subject, with NaN for a blank.
"""

import numpy as np

from riskcast.numerics.arrays import Flags, Floats
from riskcast.onboarding.association import CRITICAL_Z, MIN_COUNT, rank_correlation
from riskcast.onboarding.subject_outcomes import SubjectOutcomes

_STRAYS = 0.01
_MIN_BREACHES, _MIN_BREACH_SHARE = 20, 0.15
_MIN_CHANCE_BREACHES = 10
_MIN_PHI = 0.5
_EARLY_SHARE = 0.1
_MIN_RISE = 5


def other_outcome_time(static: Floats, outcomes: SubjectOutcomes) -> tuple[str, Flags] | None:
    """If the column times another outcome: the evidence, and the subjects whose time is not just their end."""
    followed = outcomes.end - outcomes.entry
    # The time may be on the data's clock, or count from the subject's origin or its entry.
    for start in (outcomes.entry, outcomes.entry - outcomes.origin, np.zeros(len(static))):
        elapsed = static - start
        equal = np.isclose(elapsed, followed, rtol=1e-6, atol=0)
        distinct, count = len(np.unique(elapsed[equal])), f"{equal.sum():,} of {len(static):,} subjects"
        later = (elapsed > 0) & (followed > 0)
        if distinct >= MIN_COUNT and equal.sum() >= 0.1 * later.sum():
            if (~equal & (elapsed > followed)).sum() <= _STRAYS * later.sum():
                return f"never passes the end of follow-up, and equals it for {count}", later & ~equal
            # Two outcomes are censored at the same time. A loan's term often equals its end too, but loans share a
            # few terms, and one that reaches its term is not censored.
            counts = np.unique(elapsed[equal & (~outcomes.closed | outcomes.closed.all())], return_counts=True)[1]
            if len(counts) >= max(2 * MIN_COUNT, (counts.sum() - counts.max(initial=0)) / 4):
                return f"equals the end of follow-up for {count}", later & ~equal
        if later.sum() >= _MIN_BREACHES:
            # In any unit: the greatest ratio to the follow-up is one that other subjects' values would often pass.
            unit = np.quantile(elapsed[later] / followed[later], 1 - _STRAYS, method="higher")
            limits = (start + unit * followed)[later]
            breaches = 1 - np.searchsorted(np.sort(static[later]), limits * (1 + 1e-9), side="right") / later.sum()
            by_entry = 1 - np.searchsorted(np.sort(elapsed[later]), unit * followed[later], side="right") / later.sum()
            if min(breaches.mean(), by_entry.mean()) >= max(_MIN_BREACH_SHARE, _MIN_BREACHES / later.sum()):
                return "stays within each subject's own length of follow-up", later & (elapsed < 0.98 * unit * followed)
    return None


def stays_within(static: Floats, ends: Floats) -> bool:
    """Whether a column hardly ever passes a subject's own end, although it would often pass another's."""
    known = (static > 0) & ~np.isnan(ends)
    by_chance = np.searchsorted(np.sort(ends[known]), static[known]).sum() / max(known.sum(), 1)
    return bool(by_chance >= _MIN_CHANCE_BREACHES and (static > ends)[known].sum() <= 2 * _STRAYS * by_chance)


def grows_with_follow_up(static: Floats, outcomes: SubjectOutcomes) -> str | None:
    """The evidence, if the column is near 0 for the subjects that left early, whatever their outcome."""
    known = ~np.isnan(static)
    total, duration = static[known], outcomes.duration[known]
    short = duration <= np.quantile(duration, _EARLY_SHARE)
    long = duration > np.median(duration)
    if total.min() < 0 or short.sum() < MIN_COUNT or not long.any() or rank_correlation(total, duration) < 0.3:
        return None
    early, late = total[short].mean(), total[long].mean()
    event = outcomes.cause[known] == 0
    if 5 * early < late and all(rank_correlation(total[own], duration[own], 2) >= 0.3 for own in (event, ~event)):
        return f"{early:.3g} on average in the shortest tenth of histories, and {late:.3g} in the longer half"
    return None


def goes_with(flag: Floats, happened: Flags) -> bool:
    """Whether a column of two values says, for the most part, to which subjects something happened."""
    known = ~np.isnan(flag)
    if min(len(np.unique(each[known])) for each in (flag, happened)) < 2:
        return False
    phi = abs(np.corrcoef(flag[known], happened[known])[0, 1])
    return bool(phi >= max(_MIN_PHI, CRITICAL_Z / np.sqrt(known.sum())))


def needs_time_to_appear(flagged: Flags, event: Flags, outcomes: SubjectOutcomes) -> str | None:
    """The evidence, if the subjects whose event came first lack the flag, as they would had it no time to be set.

    A trait that protects does so late as well as early. This compares the flag's hazard ratio in the first tenth of the
    events with that in the later half.
    """
    order = np.argsort(outcomes.duration, kind="stable")
    duration, flagged, event = outcomes.duration[order], flagged[order], event[order]
    share_at_risk = np.cumsum(flagged[::-1])[::-1] / np.arange(len(order), 0, -1)
    expected = share_at_risk[np.searchsorted(duration, duration[event])]
    observed, times = flagged[event], duration[event]
    if len(times) < 5 * MIN_COUNT:
        return None
    early, late = times <= np.quantile(times, _EARLY_SHARE), times > np.median(times)
    if not late.any():
        return None

    def log_ratio(own: Flags) -> float:
        """Mantel and Haenszel's estimate."""
        seen, share = observed[own], expected[own]
        return float(np.log(((seen * (1 - share)).sum() + 0.1) / ((~seen * share).sum() + 0.1)))

    odds = np.exp(log_ratio(late)) * expected[early]
    if_late = odds / (odds + 1 - expected[early])
    seen, usual = observed[early].sum(), expected[early].sum()
    is_rare = seen <= min(usual, if_late.sum() - CRITICAL_Z * np.sqrt((if_late * (1 - if_late)).sum() + 1))
    if is_rare and log_ratio(late) >= max(np.log(0.5), log_ratio(early) + np.log(_MIN_RISE)):
        shares = f"{observed[early].mean():.0%} of the earliest events, against {observed[late].mean():.0%}"
        return f"is set for {shares} of the later ones and {flagged.mean():.0%} of all subjects"
    return None
