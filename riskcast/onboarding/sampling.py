"""Whole subjects from a table that is too large to read at once."""

from dataclasses import dataclass
from typing import Self

import polars as pl

from riskcast.errors import InputError, Notice, quote
from riskcast.io.table import normalised_name, readable
from riskcast.onboarding.identity import find_subject


@dataclass
class Sampler:
    """Thins a table's parts in turn. It goes by the id alone, so every part keeps the same subjects."""

    share: float
    rows: int
    subject: str | None
    """If None, it is worked out from the first part."""
    read: int = 0
    kept: int = 0

    @classmethod
    def within(cls, most_rows: int, most_cells: int, rows: int, columns: int, subject: str | None) -> Self:
        return cls(min(1.0, most_rows / max(rows, 1), most_cells / max(rows * columns, 1)), rows, subject)

    def __call__(self, part: pl.DataFrame) -> pl.DataFrame:
        if self.share == 1:
            return part
        if self.subject is None and self.read == 0 and (found := find_subject(part)):
            self.subject = found[0]
        self.read += part.height
        names = [
            name for name in part.columns if self.subject and normalised_name(name) == normalised_name(self.subject)
        ]
        if not names:
            return part.head(int(self.share * part.height) + 1)
        ids = readable(part[self.subject if self.subject in names else names[0]]).alias("").cast(pl.String)
        # Spellings that might be one id stay together.
        ids = ids.str.strip_chars().str.replace(r"\.0+$", "").str.strip_chars_start("0").fill_null("")
        part = part.filter(ids.hash(seed=0) < int(self.share * 2**64))
        self.kept += part.height
        if self.kept > 2 * self.share * self.rows or (self.read == self.rows and self.kept == 0):
            detail = f"The data are large, and {quote(names[0])} has too few ids to sample. Is it the `subject`?"
            raise InputError("too_large", detail)
        return part


def sampled(share: float, consequence: str) -> list[Notice]:
    detail = f"The data are large, so this is about {100 * share:.2g}% of the subjects, drawn by id. {consequence}"
    return [Notice("sampled", detail)] if share < 1 else []
