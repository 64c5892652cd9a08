"""A spec's joined tables, from whatever a library user holds."""

from collections.abc import Collection, Mapping
from typing import Any

from riskcast.errors import InputError, Notice, quote
from riskcast.panel.reading import Tables
from riskcast.spec import Spec
from riskcast.tables.frames import to_frame


def read_tables(
    tables: Mapping[str, Any] | None, spec: Spec, more: Collection[str] = ()
) -> tuple[Tables, list[Notice]]:
    """`more` are columns that a request names."""
    if tables is not None and not isinstance(tables, Mapping):
        raise InputError("unusable_data", 'Give `tables` by name, such as {"macro": frame}.')
    joins, frames, notices = {join.dataset: join for join in spec.joins}, {}, []
    for name, data in (tables or {}).items():
        if name not in joins:
            raise InputError("unknown_table", f"The spec joins no table {quote(name)}. Use the name in its `joins`.")
        try:
            frames[name], found = to_frame(data, {*spec.columns, *joins[name].names, *more})
        except InputError as error:
            raise InputError(error.code, f"Table {quote(name)}: {error.detail}") from None
        notices += [Notice(each.code, f"Table {quote(name)}: {each.detail}") for each in found]
    return frames, notices
