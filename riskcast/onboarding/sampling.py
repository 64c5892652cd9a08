"""Samples whole subjects from a table that is too large to read at once."""

from dataclasses import dataclass
from typing import Self

import polars as pl

from riskcast.errors import InputError, Notice, quote
from riskcast.io.table import normalised_name, readable
from riskcast.onboarding.subject_column import find_subject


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
            return chunk.head(int(self.share * chunk.height) + 1)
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
