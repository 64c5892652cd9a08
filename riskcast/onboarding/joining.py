"""Infers how another table joins the main one, and lays its columns beside the main table's rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import quote
from riskcast.io.table import normalised_name, readable, user_columns
from riskcast.numerics.arrays import Ints
from riskcast.onboarding.answers import UNANSWERED
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.roles import Choice, ColumnRoles
from riskcast.onboarding.subject_column import named_as_id
from riskcast.spec.codes import code_key

_MOST_MATCHED = 0.5


@dataclass(frozen=True)
class InferredJoin:
    fields: dict[str, Any]
    """Those of the spec's join, but for its `columns`."""
    columns: pl.DataFrame
    """Those that the main table lacks, with a row for each of its rows."""
    reason: str

    def choice(self, at: int) -> Choice:
        role = "subject" if "subject" in self.fields else "time"
        return Choice(f"joins[{at}].{role}", self.fields[role], self.reason)


def ids_of(cells: pl.Series) -> pl.Series:
    text = readable(cells).alias("").cast(pl.String).str.strip_chars()
    return text.str.replace(r"^(\d+)\.0+$", "$1").fill_null("")


def join_subjects(frame: pl.DataFrame, subject: str, name: str, table: pl.DataFrame) -> InferredJoin | None:
    """If a column of the table has most of the subjects' ids, each once."""
    ids = ids_of(frame[subject])
    wanted, shares = ids.unique(), {}
    # Small whole numbers match by chance, so there the name must agree too.
    are_small = bool(wanted.str.contains(r"^\d{0,4}$").sum() > len(wanted) / 2)
    for column in user_columns(table):
        is_named = normalised_name(column) == normalised_name(subject) or named_as_id(column)
        cells = table[column]
        if (is_named or not are_small) and not cells.dtype.is_nested() and cells.n_unique() > 0.95 * len(cells):
            shares[column] = int(wanted.is_in(ids_of(cells).implode()).sum()) / len(wanted) + is_named / 100
    if not shares or shares[best := max(shares, key=shares.__getitem__)] < _MOST_MATCHED:
        return None
    own = ids_of(table[best]).to_frame("id").with_row_index().unique("id", keep="first")
    rows = ids.replace_strict(own["id"], own["index"], default=None, return_dtype=pl.Int64).fill_null(-1).to_numpy()
    reason = f"{quote(name)} has one row for each {quote(subject)}"
    return InferredJoin({"dataset": name, "subject": best}, _beside(frame, table, rows, best), reason)


def join_series(
    frame: pl.DataFrame, roles: ColumnRoles, name: str, table: pl.DataFrame, profiles: dict[str, ColumnProfile]
) -> InferredJoin | None:
    """If a column of the table spans the main table's times, and has each once, or once for each value of a key."""
    if (clock := roles.column("time") or roles.column("origin")) is None:
        return None
    times = [each for each in profiles.values() if each.kind == clock.kind and each.filled.all()]
    if clock.kind == "number":
        times = [each for each in times if normalised_name(each.name) == normalised_name(clock.name)] or [
            each for each in times if each.is_integer == clock.is_integer and len(set(np.diff(each.unique))) == 1
        ]
    times = [each for each in times if each.unique[0] <= np.nanmedian(clock.values) <= each.unique[-1]]
    shared = {normalised_name(column) for column in user_columns(frame)}
    for time in times:
        for key in (None, *(each for each in profiles if normalised_name(each) in shared and each != time.name)):
            own = pl.DataFrame({"key": _keys(table, key), "time": time.values})
            if own.n_unique() < 0.95 * own.height:
                continue
            main = pl.DataFrame({"key": _keys(frame, key), "time": np.nan_to_num(clock.values, nan=-np.inf)})
            matched = (
                main.with_row_index("row")
                .sort("time")
                .join_asof(own.with_row_index().sort("time"), on="time", by="key", check_sortedness=False)
            )
            rows = matched.sort("row")["index"].cast(pl.Int64).fill_null(-1).to_numpy()
            fields = {"dataset": name, "time": time.name} | ({"key": key} if key else {})
            if order := time.guessed_order or time.shown_order:
                fields["date_order"] = UNANSWERED if time.guessed_order else order
            reason = f"{quote(name)} is a series{f' for each {quote(key)}' if key else ''}, read as of each landmark"
            return InferredJoin(fields, _beside(frame, table, rows, time.name), reason)
    return None


def _keys(table: pl.DataFrame, key: str | None) -> pl.Series:
    if key is None:
        return pl.repeat("", table.height, eager=True)
    cells = ids_of(table[next(each for each in table.columns if normalised_name(each) == normalised_name(key))])
    return cells.replace({cell: code_key(cell) for cell in cells.unique()})


def _beside(frame: pl.DataFrame, table: pl.DataFrame, rows: Ints, link: str) -> pl.DataFrame:
    """`rows` is −1 where the table has none."""
    taken = {normalised_name(column) for column in (*frame.columns, link)}
    places = pl.Series(rows).replace(-1, None)
    return pl.DataFrame(
        [table[name].gather(places) for name in user_columns(table) if normalised_name(name) not in taken]
    )
