"""What `Model.score` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.errors import Notice
from riskcast.numerics.arrays import Floats
from riskcast.prediction.reasons import Reasons

BY_PERIOD = ("marginal", "conditional")
CURVES = ("event_probability", "survival", "rmrl", "still_active", "future_count", *BY_PERIOD)


@dataclass(frozen=True)
class Interval:
    """Each array is subjects by horizons."""

    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    band_lower: Floats | None = None
    band_upper: Floats | None = None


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
