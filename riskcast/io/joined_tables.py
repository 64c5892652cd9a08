"""A spec's joined tables, from whatever a library user holds."""

from collections.abc import Collection, Mapping
from typing import Any

import polars as pl

from riskcast.errors import InputError, Notice, quote, with_heading
from riskcast.io.frames import to_frame
from riskcast.spec import Spec


def read_tables(
    tables: Mapping[str, Any] | None, spec: Spec, more: Collection[str] = ()
) -> tuple[dict[str, pl.DataFrame], list[Notice]]:
    """`more` are columns that a request names."""
    joins, frames, notices = {join.dataset: join for join in spec.joins}, {}, []
    for name, data in by_name(tables).items():
        if name not in joins:
            raise InputError("unknown_table", f"The spec joins no table {quote(name)}. Use the name in its `joins`.")
        frames[name], found = read_table(name, data, {*spec.columns, *joins[name].names, *more})
        notices += found
    return frames, notices


def by_name(tables: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(tables, Mapping | None):
        raise InputError("unusable_data", 'Give `tables` by name, such as {"macro": frame}.')
    return tables or {}


def read_table(name: str, data: Any, columns: Collection[str]) -> tuple[pl.DataFrame, list[Notice]]:
    """Its warnings and errors name it."""
    heading = f"Table {quote(name)}"
    try:
        frame, notices = to_frame(data, columns)
    except InputError as error:
        raise InputError(error.code, f"{heading}: {error.detail}") from None
    return frame, with_heading(heading, notices)
