"""Samples whole subjects from data that are too large to draft or check a spec on."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, quote
from riskcast.io.table import normalised_name, readable
from riskcast.onboarding.subject_column import find_subject
from riskcast.spec.covariates import Covariate
from riskcast.terms.category import MOST_LEVELS
from riskcast.terms.learning import MOST_TERMS

_RUN = 1000
_CELLS_PER_PERIOD = 10
"""What a person-period takes in memory besides its terms."""
_USUAL_STEPS_PER_PERIOD = 8


@dataclass
class Sampler:
    """Call it on each chunk of a table. It samples by a hash of the id, so every chunk keeps the same subjects."""

    share: float
    rows: int
    subject: str | None
    """The id column. If None, it is inferred from the first chunk."""
    rows_read: int = 0
    rows_kept: int = 0

    @classmethod
    def within(cls, max_rows: int, max_cells: int, rows: int, columns: int, subject: str | None) -> Self:
        """A sampler that brings a table of this size within both limits."""
        return cls(min(1.0, max_rows / max(rows, 1), max_cells / max(rows * columns, 1)), rows, subject)

    def __call__(self, chunk: pl.DataFrame) -> pl.DataFrame:
        if self.share == 1:
            return chunk
        if self.subject is None and self.rows_read == 0 and (found := find_subject(chunk)):
            self.subject = found[0]
        self.rows_read += chunk.height
        names = [
            name for name in chunk.columns if self.subject and normalised_name(name) == normalised_name(self.subject)
        ]
        if not names:
            # Runs of rows from all through the table: it may be sorted by outcome, or be a tape with its ids unnamed.
            return chunk.filter(pl.int_range(pl.len()) % _RUN < self.share * _RUN)
        ids = readable(chunk[self.subject if self.subject in names else names[0]]).alias("").cast(pl.String)
        # Spellings that might be one id stay together.
        ids = ids.str.strip_chars().str.replace(r"\.0+$", "").str.strip_chars_start("0").fill_null("")
        chunk = chunk.filter(ids.hash(seed=0) < int(self.share * 2**64))
        self.rows_kept += chunk.height
        if self.rows_kept > 2 * self.share * self.rows or (self.rows_read == self.rows and self.rows_kept == 0):
            detail = f"The data are large, and {quote(names[0])} has too few ids to sample. Is it the `subject`?"
            raise InputError("too_large", detail)
        return chunk


def sample_notices(share: float, consequence: str) -> list[Notice]:
    """A warning that only a sample was read, if that is so."""
    detail = f"The data are large, so this is about {100 * share:.2g}% of the subjects, drawn by id. {consequence}"
    return [Notice("sampled", detail)] if share < 1 else []


def subsample(data: SurvivalData, share: float, most_cells: float) -> tuple[SurvivalData, float]:
    """A sample of the subjects that takes about `most_cells` cells at most, and its share of the whole table."""
    if most_cells == np.inf:
        return data, share
    spec = data.spec
    widths: dict[str, int] = {}
    for each in spec.covariates:
        widths[each.label] = int(np.prod([widths[name] for name in each.of])) if each.of else _max_terms(data, each)
    periods = np.ceil(data.timing.duration)
    width = _CELLS_PER_PERIOD + min(sum(widths.values()), MOST_TERMS)
    if spec.method == "joint":
        # A joint model's time grid starts at the origin, and has several steps in each period.
        steps = spec.options.steps_per_period
        width *= _USUAL_STEPS_PER_PERIOD if steps == "auto" else max(steps, 2)
        periods = periods + np.maximum(data.clock.periods(data.histories.origin, data.histories.entry), 0)
    if (cells := width * periods.sum()) <= most_cells:
        return data, share
    sample = data.sample(int(len(periods) * most_cells / cells), seed=0)
    if len(sample.number) < 2 or width * periods[sample.number].sum() > 2 * most_cells:
        detail = (
            "The histories are too long to check here. Check the times' units, or run `riskcast check` on the file."
        )
        raise InputError("too_large", detail)
    return sample, share * len(sample.number) / len(periods)


def _max_terms(data: SurvivalData, covariate: Covariate) -> int:
    width = covariate.spline or 1
    if covariate.kind == "category":
        width = min(MOST_LEVELS, int(1 / (covariate.pool_below or 1e-9)) + 1)
        with suppress(InputError):
            width = min(width, pl.Series(data.histories.rows.column(covariate.column or "").cells).n_unique())
    return width + covariate.missing_flag
