"""The text that only the erased subjects' rows held, such as a name or an employer.

Messages, segments and a snapshot's levels may repeat it with no id beside it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import polars as pl
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast.io.ids import id_texts, loose_keys
from riskcast.io.table import find_column, normalised_name
from riskcast.spec.codes import code_text
from riskcast_service.datasets.chunks import decode
from riskcast_service.datasets.lineage import Chunk
from riskcast_service.datasets.rewriting import own_chunks
from riskcast_service.orm.datasets import Dataset, DatasetVersion


@dataclass
class OwnCells:
    by_column: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """By the column's normalised name."""
    coarser: set[str] = field(default_factory=set)
    """The columns that tell fewer subjects apart than the ids do, as a borrower's id does beside a loan's."""

    def of(self, column: str) -> set[str]:
        """As stored, and as the levels of a category."""
        texts = self.by_column.get(normalised_name(column), set())
        return texts | set(map(code_text, texts))

    def texts(self) -> set[str]:
        return set[str]().union(*map(self.of, self.by_column))

    def collect(
        self, session: Session, *, dataset: str, column: str, ids: Collection[str], id_columns: Collection[str]
    ) -> None:
        """Takes note of the rows that may be these subjects', before they go. `id_columns` count as text."""
        wanted = loose_keys(pl.Series(list(ids), dtype=pl.String)).implode()
        as_text = set(map(normalised_name, [column, *id_columns]))
        for columns, chunk in _chunks(session, [dataset]):
            if not (name := find_column(column, columns, ())):
                continue
            if name not in (frame := decode(content := chunk.fetch(session), [name], columns, ())):
                continue
            distinct = (own := id_texts(frame[name])).unique()
            if (chosen := own.is_in(distinct.filter(loose_keys(distinct).is_in(wanted)).implode())).any():
                numbers = [each for each in columns if normalised_name(each) not in as_text]
                for cells in decode(content, columns, columns, numbers):
                    if cells.name in columns and (cells.dtype == pl.String or cells.name not in numbers):
                        self.by_column[key := normalised_name(cells.name)].update(id_texts(cells.filter(chosen)))
                        if key in as_text and cells.n_unique() < frame[name].n_unique():
                            self.coarser.add(key)

    def drop_shared(self, session: Session, datasets: Iterable[str]) -> None:
        """Once the rows have gone: forgets the text that other rows still have in the same column."""
        for texts in self.by_column.values():
            texts.discard("")
        for columns, chunk in _chunks(session, datasets):
            if needed := [name for name in columns if self.by_column.get(normalised_name(name))]:
                frame = decode(chunk.fetch(session), needed, columns, ())
                for name in set(needed).intersection(frame.columns):
                    texts = self.by_column[normalised_name(name)]
                    own, others = pl.Series(list(texts), dtype=pl.String), id_texts(frame[name].unique())
                    texts -= set(own.filter(own.str.to_lowercase().is_in(others.str.to_lowercase().implode())))


def _chunks(session: Session, datasets: Iterable[str]) -> Iterator[tuple[list[str], Chunk]]:
    """Every stored chunk, with its version's columns."""
    for version in session.scalars(select(DatasetVersion).join(Dataset).where(Dataset.name.in_(datasets))).all():
        yield from ((version.columns, chunk) for chunk in own_chunks(session, version))
