"""Curves with intervals for a cohort of subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.curves import Curves, Known, Predictor
from riskcast.errors import FitError, Notice
from riskcast.intervals import Interval, expected_count, interval, restricted_mean
from riskcast.requests import ScoreOptions


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Rows of each array follow `ids`, and columns follow `horizons`."""

    ids: Sequence[str | int]
    landmarks: Sequence[str | int | float]
    horizons: tuple[int, ...]
    level: float
    event_probability: Interval
    """F: the chance of the event within each horizon, with exits competing."""
    survival: Interval
    """S: the chance of no event within each horizon, were there no exits."""
    rmrl: Interval | None
    exits: dict[str, Interval]
    still_active: Interval | None
    future_count: Interval | None
    """A joint model's expected jumps of its count within each horizon."""
    subject_warnings: list[list[Notice]]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """One row per subject and horizon."""
        subject = np.repeat(np.arange(len(self.ids)), len(self.horizons))
        notes = [" ".join(notice.detail for notice in each + self.warnings) for each in self.subject_warnings]
        columns = {
            "id": pl.Series([str(each) for each in self.ids]).gather(subject),
            "landmark": pl.Series(self.landmarks, strict=False).gather(subject),
            "horizon": pl.Series(np.tile(self.horizons, len(self.ids))),
        }
        for name, curve in self._curves():
            for part, values in vars(curve).items():
                if values is not None:
                    columns[name if part == "estimate" else f"{name}_{part}"] = pl.Series(values.ravel())
        return pl.DataFrame(columns | {"warnings": pl.Series(notes).gather(subject)})

    def _curves(self) -> Iterator[tuple[str, Interval]]:
        for name in ("event_probability", "survival", "rmrl", "still_active", "future_count"):
            if curve := getattr(self, name):
                yield name, curve
        yield from ((f"exit_{name}", curve) for name, curve in self.exits.items())


def score_intervals(
    predictor: Predictor[Known], known: Known, reach: int, horizons: tuple[int, ...], options: ScoreOptions
) -> list[Interval]:
    """The event and survival; then, of those included, RMRL, the future count, `still_active` and the exits."""
    batches = [list(_intervals(curves, options)) for curves in predictor.curves(known, reach)]
    return [_join(parts, np.array(horizons) - 1) for parts in zip(*batches, strict=True)]


def _intervals(curves: Curves, options: ScoreOptions) -> Iterator[Interval]:
    event, *exits = curves.causes
    for curve in (event, curves.survival):
        yield interval(curve, curves.covariance, options, band="bands" in options.include)
    if "rmrl" in options.include:
        yield restricted_mean(curves.survival, curves.covariance, options)
    if "future_count" in options.include and curves.count:
        yield expected_count(curves.count, curves.covariance, options)
    if "exits" in options.include:
        yield from (interval(curve, curves.covariance, options) for curve in (curves.still_active, *exits))


def _join(batches: Sequence[Interval], columns: np.ndarray) -> Interval:
    parts = [[part for part in vars(batch).values() if part is not None] for batch in batches]
    joined = np.concatenate(parts, axis=1).take(columns, axis=2)
    if not np.isfinite(joined).all():
        raise FitError("not_finite", "The model gives no finite answer for these values. Check their units.")
    return Interval(*joined)
