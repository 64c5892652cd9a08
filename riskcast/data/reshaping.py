"""A table as rows of a subject and a time, where it has no ids or has a column for each time."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from riskcast.io.frames import concat_files
from riskcast.io.numbers import BLANKS
from riskcast.io.reading import RESERVED
from riskcast.io.table import DECIMAL, LINE, find_column, missing_column, readable
from riskcast.spec import Spec
from riskcast.spec.codes import code_key, code_text

ROW_ID = f"{RESERVED}id"
_ROW, _HAS_VALUES = f"{RESERVED}wide_row", f"{RESERVED}has_values"


def subject_column(spec: Spec) -> str:
    return spec.data.subject or ROW_ID


def with_ids(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """Where each row is a subject, its id is its number. Rows taken from the result keep theirs."""
    return frame if spec.data.subject or ROW_ID in frame else frame.with_row_index(ROW_ID, offset=1)


def long_frame(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """A table that has the `time` column is long already. A time at which a subject has no value gives it no row."""
    frame, wide, time = with_ids(frame, spec), spec.data.wide, spec.data.time or ""
    if wide is None or find_column(time, frame.columns, spec.columns):
        return frame
    frame = frame.with_row_index(_ROW)
    frame = frame if LINE in frame else frame.with_columns((pl.col(_ROW) + 1).alias(LINE))
    found = {name: _find(name, frame.columns, spec, "The data") for name in wide.columns}
    names, is_text = [measure.name for measure in wide.measures], any(isinstance(each, str) for each in wide.times)
    parts = []
    for at, moment in enumerate(wide.times):
        measures = [readable(frame[found[own]]).alias(each.name) for each in wide.measures if (own := each.columns[at])]
        part = frame.drop(*found.values(), *names, strict=False).with_columns(measures)
        parts.append(part.with_columns(pl.lit(code_text(moment) if is_text else moment).alias(time)))
    long = concat_files([each if DECIMAL in each else each.with_columns(pl.lit(".").alias(DECIMAL)) for each in parts])
    texts = (pl.col(name).cast(pl.String).str.strip_chars().str.to_lowercase() for name in names if name in long)
    has_values = pl.any_horizontal(False, *(~text.is_in(BLANKS).fill_null(True) for text in texts))
    long = long.with_columns(has_values.alias(_HAS_VALUES))
    return long.filter(pl.col(_HAS_VALUES) | ~pl.col(_HAS_VALUES).any().over(_ROW)).drop(_ROW, _HAS_VALUES)


def long_history(history: Sequence[Mapping[str, Any]], spec: Spec, where: str) -> Sequence[Mapping[str, Any]]:
    """`long_frame` for one subject's JSON rows."""
    wide, time = spec.data.wide, spec.data.time or ""
    if wide is None or any(find_column(time, row, spec.columns) for row in history):
        return history
    rows = [
        {**row, time: moment}
        | {each.name: (own := each.columns[at]) and row[_find(own, row, spec, where)] for each in wide.measures}
        for row in history
        for at, moment in enumerate(wide.times)
    ]
    return [row for row in rows if any(code_key(row[each.name]) not in BLANKS for each in wide.measures)] or rows


def _find(name: str, present: Any, spec: Spec, where: str) -> str:
    if (found := find_column(name, present, spec.columns)) is None:
        raise missing_column(name, present, where)
    return found
