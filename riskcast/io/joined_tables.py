"""Reads the tables that a spec joins, from frames or files."""

from collections.abc import Collection, Mapping, Sequence

import polars as pl

from riskcast.errors import InputError, Notice, quote, with_heading
from riskcast.io.frames import TableSource, to_frame
from riskcast.spec import Spec


def read_tables(
    tables: Mapping[str, TableSource] | None, spec: Spec, more: Collection[str] = ()
) -> tuple[dict[str, pl.DataFrame], list[Notice]]:
    """The frames by name, and any warnings. `more` are columns that a request uses besides those of the spec."""
    joins = {join.dataset: join for join in spec.joins}
    frames, notices = {}, []
    for name, data in by_name(tables).items():
        if name not in joins:
            raise InputError("unknown_table", f"The spec joins no table {quote(name)}. Use the name in its `joins`.")
        frames[name], found = read_table(
            name, data, {*spec.columns, *joins[name].names, *more}, joins[name].column_names
        )
        notices += found
    return frames, notices


def by_name(tables: Mapping[str, TableSource] | None) -> Mapping[str, TableSource]:
    if not isinstance(tables, Mapping | None):
        raise InputError("unusable_data", 'Give `tables` by name, such as {"macro": frame}.')
    return tables or {}


def read_table(
    name: str, data: TableSource, columns: Collection[str] | None, column_names: Sequence[str] = ()
) -> tuple[pl.DataFrame, list[Notice]]:
    """Like `to_frame`, with the table's name at the start of each warning and error."""
    heading = f"Table {quote(name)}"
    try:
        frame, notices = to_frame(data, columns, column_names)
    except InputError as error:
        raise InputError(error.code, f"{heading}: {error.detail}") from None
    return frame, with_heading(heading, notices)
