"""Curves with intervals for a cohort of subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl
from scipy.special import ndtri

from riskcast.arrays import Flags, Floats, Ints
from riskcast.curves import Curves, Known, Predictor, Shortcut
from riskcast.errors import FitError, Notice
from riskcast.intervals import Interval, by_period, expected_count, interval, restricted_mean, set_limits
from riskcast.reasons import Reasons
from riskcast.requests import ScoreOptions
from riskcast.threads import thread_map

_BY_PERIOD = ("marginal", "conditional")
CURVES = ("event_probability", "survival", "rmrl", "still_active", "future_count", *_BY_PERIOD)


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
    rmrl: Interval | None = None
    exits: dict[str, Interval]
    still_active: Interval | None = None
    future_count: Interval | None = None
    """A joint model's expected jumps of its count within each horizon."""
    marginal: Interval | None = None
    """The chance of the event in the horizon's own period."""
    conditional: Interval | None = None
    """The same, for a subject still active when that period begins."""
    reasons: Reasons | None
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
        if self.reasons:
            columns["reference_probability"] = pl.Series(self.reasons.reference_probability[subject])
            for name, values in zip(self.reasons.covariates, self.reasons.contributions.T, strict=True):
                columns[f"reason_{name}"] = pl.Series(values[subject])
        return pl.DataFrame(columns | {"warnings": pl.Series(notes).gather(subject)})

    def _curves(self) -> Iterator[tuple[str, Interval]]:
        for name in CURVES:
            if curve := getattr(self, name):
                yield name, curve
        yield from ((f"exit_{name}", curve) for name, curve in self.exits.items())


def score_intervals(
    predictor: Predictor[Known],
    known: Known,
    reach: int,
    horizons: tuple[int, ...],
    periods_left: Ints,
    options: ScoreOptions,
) -> dict[str | int, Interval]:
    """By the names of the fields of `Scores`, and by number for the exits."""
    if {"reasons"}.issuperset(options.include) and (shortcut := getattr(predictor, "shortcut", None)):
        return _by_shortcut(shortcut, cast(Floats, known), np.array(horizons), periods_left, reach, options)
    batches = [dict(_intervals(curves, options)) for curves in predictor.curves(known, reach)]
    steps = np.minimum(horizons, periods_left[:, None]) - 1
    in_term = np.array(horizons) <= periods_left[:, None]
    return {
        name: _join([each[name] for each in batches], steps, in_term if name in _BY_PERIOD else 1)
        for name in batches[0]
    }


def _by_shortcut(
    shortcut: Shortcut, values: Floats, horizons: Ints, periods_left: Ints, reach: int, options: ScoreOptions
) -> dict[str | int, Interval]:
    found, size = np.empty((8, len(values), len(horizons))), shortcut.subjects_at_once
    critical, symmetric = ndtri((1 + options.level) / 2), options.interval == "symmetric"

    def fill(first: int) -> None:
        hazard, log_error = shortcut.of(values[first : first + size], reach)
        parts = np.empty((4, *hazard.shape[1:]))
        set_limits(hazard, log_error, critical, symmetric, horizons, periods_left, first, parts, found)
        _check_finite(found[:, first : first + size])

    if len(firsts := range(0, len(values), size)) == 1:
        fill(0)
    else:
        with thread_map(len(firsts)) as each:
            list(each(fill, firsts))
    return {"event_probability": Interval(*found[:4]), "survival": Interval(*found[4:])}


def _intervals(curves: Curves, options: ScoreOptions) -> Iterator[tuple[str | int, Interval]]:
    (event, *exits), covariance = curves.causes, curves.covariance
    for name, curve in (("event_probability", event), ("survival", curves.survival)):
        yield name, interval(curve, covariance, options, band="bands" in options.include)
    if "rmrl" in options.include:
        yield "rmrl", restricted_mean(curves.survival, covariance, options)
    if "future_count" in options.include and curves.count:
        yield "future_count", expected_count(curves.count, covariance, options)
    if "marginal" in options.include:
        for name, curve in zip(_BY_PERIOD, by_period(event, curves.still_active), strict=True):
            yield name, interval(curve, covariance, options)
    if "exits" in options.include:
        yield "still_active", interval(curves.still_active, covariance, options)
        yield from enumerate(interval(curve, covariance, options) for curve in exits)


def _join(batches: Sequence[Interval], steps: Ints, counts: Flags | int) -> Interval:
    parts = [[part for part in vars(batch).values() if part is not None] for batch in batches]
    joined = np.ascontiguousarray(np.take_along_axis(np.concatenate(parts, axis=1), steps[None], axis=2) * counts)
    _check_finite(joined)
    return Interval(*joined)


def _check_finite(found: Floats) -> None:
    if not np.isfinite(found).all():
        raise FitError("not_finite", "The model gives no finite answer for these values. Check their units.")
