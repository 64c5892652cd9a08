"""A backtest's results by segment."""

from dataclasses import dataclass

from riskcast.validation.tallies import Tally, named


@dataclass(frozen=True, kw_only=True)
class SegmentSummary:
    """A horizon's results for the subjects that shared a value of the `segment` column at the landmark.

    Attributes
    ----------
    segment : str
        The value. Blanks are the segment "".
    horizon : int
        In periods.
    predictions, events : int
        The subjects at risk and their events, summed over the trials. Where windows overlap, an event counts in each.
    predicted, observed : float
        The share with the event, as predicted and as observed.
    auc : float or None
        The trials' mean AUC within the segment, weighted by their events. None if no trial has one.
    brier : float
        The mean Brier score. Lower is better.
    observed_lower, observed_upper, auc_lower, auc_upper, brier_lower, brier_upper : float or None
        Confidence limits, clustered by subject. None where there are too few events.
    """

    segment: str
    horizon: int
    predictions: int
    events: int
    predicted: float
    observed: float
    observed_lower: float | None
    observed_upper: float | None
    auc: float | None
    auc_lower: float | None
    auc_upper: float | None
    brier: float
    brier_lower: float | None
    brier_upper: float | None


def summarise_segments(tallies: list[Tally], level: float) -> list[SegmentSummary]:
    """In order of segment and horizon."""
    found = [_summary(tally.segment, tally, level) for tally in tallies if tally.segment is not None]
    return sorted(found, key=lambda each: (each.segment.casefold(), each.horizon))


def _summary(segment: str, tally: Tally, level: float) -> SegmentSummary:
    auc = tally.auc
    return SegmentSummary(
        segment=segment,
        horizon=tally.horizon,
        predictions=round(tally.total("subjects")),
        events=round(tally.total("events")),
        predicted=tally.total("predicted") / tally.total("subjects"),
        observed=tally.total("observed") / tally.total("weight"),
        auc=auc.estimate if auc else None,
        brier=tally.total("brier") / tally.total("weight"),
        **named("observed", tally.share_limits(tally.observed, level)),
        **named("auc", tally.share_limits(auc, level)),
        **named("brier", tally.share_limits(tally.brier, level)),
    )
