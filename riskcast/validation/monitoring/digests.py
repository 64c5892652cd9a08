"""Whether the data behind a result have changed, so that years of settled landmarks are not worked out again."""

from dataclasses import dataclass
from hashlib import blake2b
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Digests:
    """Another version of polars may hash rows differently, which only costs the work once more."""

    book: SurvivalData
    tables: list[tuple[Floats, Ints]]
    """For the histories and for each series: the rows' times and hashes."""

    @classmethod
    def of(cls, book: SurvivalData) -> Self:
        rows, spec = book.histories.rows, book.spec
        measures = [each.name for each in spec.data.wide.measures] if spec.data.wide else []
        tables = [_hashed(rows, [name for name in sorted({*spec.columns, *measures}) if rows.table.has(name)])]
        tables += [_hashed(rows.series[join.dataset], list(join.names)) for join in spec.joins if join.time]
        return cls(book, tables)

    def up_to(self, time: float) -> str:
        """Of the rows dated up to then, and of who was followed for so long, which later rows can change."""
        cutoff = self.book.clock.last_moment(np.array(time))
        sums = [hashes[times <= cutoff].sum() for times, hashes in self.tables]
        followed = (self.book.histories.entry <= cutoff) & (self.book.histories.end >= time)
        return blake2b(np.array([*sums, followed.sum()]).tobytes(), digest_size=16).hexdigest()


def _hashed(rows: Rows, names: list[str]) -> tuple[Floats, Ints]:
    cells = {str(at): rows.column(name).cells for at, name in enumerate(names)}
    return rows.time, pl.DataFrame(cells | {"time": rows.time}).hash_rows().to_numpy().view(np.int64)
