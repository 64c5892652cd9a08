"""Withholds the stored errors and warnings that quote an erased subject. Their codes stay.

The whole message goes, since the subject's cells stand beside its id.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import polars as pl
from sqlalchemy import ColumnElement, select, update
from sqlalchemy.orm import InstrumentedAttribute, Session

from riskcast.errors import quote

WITHHELD = "This message named a subject that has since been erased."
_ROW_NUMBER = r"'[0-9]+'|\(subject [0-9]+\)"
_ROWS_AT_ONCE = 1000


@dataclass
class Redactor:
    texts: Collection[str]
    """The subjects' ids, and the cells that were theirs alone."""
    by_row_number: bool = False
    """Whether some are known by their rows' numbers, so that any quoted number may be one."""
    count: int = 0
    found: set[str] = field(default_factory=set)
    """Those of `texts` that were quoted."""

    def __post_init__(self) -> None:
        # An id from a column of numbers is written without quotation marks.
        self._forms = {
            form: text for text in self.texts for form in (quote(text), f"(subject {text})", f"(subject {text}.0)")
        }

    def quoting(self, messages: Iterable[str]) -> set[str]:
        """Those of the messages that quote a subject."""
        distinct = pl.Series(list(set(messages)), dtype=pl.String)
        if distinct.is_empty():
            return set()
        quoted = distinct.str.extract_many(list(self._forms), overlapping=True)
        self.found.update(self._forms[form] for forms in quoted.to_list() for form in forms)
        return set(distinct.filter((quoted.list.len() > 0) | (distinct.str.contains(_ROW_NUMBER) & self.by_row_number)))

    def redact(self, documents: list[Any]) -> list[bool]:
        """Changes JSON documents in place, and says which."""
        messages = [list(objects_with("detail", each)) for each in documents]
        quoting = self.quoting(each["detail"] for own in messages for each in own)
        chosen = [[each for each in own if each["detail"] in quoting] for own in messages]
        for own in chosen:
            self.count += len(own)
            for each in own:
                each["detail"] = WITHHELD
        return list(map(bool, chosen))

    def redact_column(self, session: Session, column: InstrumentedAttribute[Any], *where: ColumnElement[bool]) -> None:
        table, changed = column.class_, []
        keys = list(table.__table__.primary_key)
        query = select(*keys, column).where(column.is_not(None), *where)
        for rows in session.execute(query, execution_options={"yield_per": _ROWS_AT_ONCE}).partitions():
            flags = self.redact([row[-1] for row in rows])
            changed += [dict(row._mapping) for row, has_changed in zip(rows, flags, strict=True) if has_changed]
        if changed:
            session.execute(update(table), changed)


def objects_with(key: str, document: Any) -> Iterator[dict[str, Any]]:
    """Those at any depth that have a value under `key`."""
    if isinstance(document, dict) and document.get(key):
        yield document
    if isinstance(document, dict | list):
        for each in document.values() if isinstance(document, dict) else document:
            yield from objects_with(key, each)
