"""Removes subjects' rows from all the datasets that share their ids."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl
from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast.errors import list_some, quote
from riskcast.io.ids import loose_keys
from riskcast.io.table import normalised_name
from riskcast_service.datasets import store as datasets
from riskcast_service.datasets.erasing import Removal, remove_subjects
from riskcast_service.erasure.cells import OwnCells
from riskcast_service.erasure.links import Links, Table, Use
from riskcast_service.erasure.schemas import ErasedRows


@dataclass
class RowEraser:
    session: Session
    links: Links
    cells: OwnCells = field(default_factory=OwnCells)
    ids: dict[Use, set[str]] = field(default_factory=dict)
    """The erased subjects, in every spelling, as each use knows them."""
    found: set[str] = field(default_factory=set)
    """Those of the ids asked for that had rows."""
    _removals: defaultdict[str, dict[str, Removal]] = field(default_factory=lambda: defaultdict(dict))
    """By dataset and column."""

    def erase(self, table: Table, ids: Collection[str]) -> None:
        """A borrower takes its loans with it, wherever they are known by their own ids. A loan leaves its borrower."""
        self.found = self._remove([table], ids)
        parts = defaultdict(list)
        for name in self.changed:
            searched = set(map(normalised_name, self._removals[name]))
            for column in self.links.id_columns(name):
                if (key := normalised_name(column)) not in searched | self.cells.coarser:
                    parts[key].append((name, column))
        if parts:
            # Only a table that was searched for the borrower can show that a loan is someone else's too.
            self.cells.drop_shared(self.session, list(self._removals))
        for tables, own in [(tables, set(self.cells.by_column.get(key, ()))) for key, tables in parts.items()]:
            if own:
                self._remove(tables, own, removed=own)
        self.cells.drop_shared(self.session, self.links.columns)

    @property
    def changed(self) -> list[str]:
        return [each.dataset for each in self.summary() if each.rows]

    def summary(self) -> list[ErasedRows]:
        return [
            ErasedRows(
                dataset=name,
                columns=list(own),
                rows=sum(each.rows for each in own.values()),
                versions=sorted({version for each in own.values() for version in each.versions}),
            )
            for name, own in sorted(self._removals.items())
        ]

    def notices(self) -> Iterator[Notice]:
        for name, own in sorted(self._removals.items()):
            if similar := sorted({text for each in own.values() for text in each.similar}):
                detail = (
                    f"Dataset {name!r} keeps {list_some(map(quote, similar), len(similar), 20)}, which may be other "
                    "subjects. If any is another spelling of an erased id, erase it too."
                )
                yield Notice("similar_ids_kept", detail)
            if lacking := sorted(set.intersection(*(set(each.versions_without_column) for each in own.values()))):
                detail = (
                    f"Version {list_some(map(str, lacking), len(lacking), 20)} of dataset {name!r} has no column "
                    f"{' or '.join(map(quote, own))}, and was not searched. Erase again with the `column` that it has."
                )
                yield Notice("versions_not_searched", detail)

    def _remove(self, start: Sequence[Table], ids: Collection[str], removed: Collection[str] = ()) -> set[str]:
        """The `start` tables must spell an id as it was given, or else erasing 007 twice would take 7 the second time.

        The others may spell it their own way, as in a join, if `start` had it and has no other id like it.
        `removed` are the ids whose rows it has just lost.
        """
        others, uses = self.links.sharing_ids(start)
        first = [self._remove_from(each, ids, exactly=ids) for each in start]
        known = pl.Series([*removed, *(text for each in first for text in each.found)], dtype=pl.String)
        similar = pl.Series([text for each in first for text in each.similar], dtype=pl.String)
        exactly = set(ids) - set(known.filter(~loose_keys(known).is_in(loose_keys(similar).implode())))
        removals = first + [self._remove_from(each, ids, exactly=exactly) for each in others]
        for use in uses:
            self.ids.setdefault(use, set()).update(ids, *(each.spellings for each in removals))
        return {text for each in removals for text in each.found}

    def _remove_from(self, table: Table, ids: Collection[str], *, exactly: Collection[str]) -> Removal:
        session, (name, column) = self.session, table
        self.cells.collect(session, dataset=name, column=column, ids=ids, id_columns=self.links.id_columns(name))
        removal = remove_subjects(session, datasets.get(session, name=name), column=column, ids=ids, exactly=exactly)
        self._removals[name][column] = removal
        return removal
