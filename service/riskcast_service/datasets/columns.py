"""The columns of a version whose files differ in theirs."""

from collections.abc import Collection, Sequence

import polars as pl

from riskcast import InputError, Notice
from riskcast.errors import list_some, quote
from riskcast.io.frames import concat_files
from riskcast.io.reading import check_width
from riskcast.io.table import find_column, normalised_name


def extend_columns(old: list[str], new: list[str]) -> tuple[list[str], list[Notice]]:
    """The columns once a file with the `new` ones has been added, and a warning if there are more."""
    matches = {name: find_column(name, new, old) for name in old}
    lacking = [name for name, match in matches.items() if match is None]
    extra = [name for name in new if name not in matches.values()]
    if lacking:
        adds = f" and adds {list_names(extra)}, which may be the same under another name" if extra else ""
        detail = (
            f"The file lacks {list_names(lacking)}{adds}. It needs all the dataset's columns, in any order, though "
            'they may be blank. To rename or drop a column, use `mode` "replace".'
        )
        raise InputError("columns_differ", detail)
    if len(set(matches.values())) < len(old) or matching_names(extra, old):
        detail = "The file and the dataset have columns whose names differ only in case or spacing. Name them alike."
        raise InputError("columns_differ", detail)
    check_width(len(old) + len(extra))
    detail = f"The file adds {list_names(extra)} to the dataset's columns. Earlier rows are blank there."
    return old + extra, [Notice("columns_added", detail)] if extra else []


def matching_names(names: Collection[str], others: Collection[str]) -> list[str]:
    wanted = set(map(normalised_name, others))
    return [name for name in names if normalised_name(name) in wanted]


def concat_chunks(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return concat_files(frames) if frames else pl.DataFrame()


def with_blank_columns(rows: pl.DataFrame, columns: Collection[str]) -> pl.DataFrame:
    blank = pl.repeat(None, rows.height, eager=True)
    return pl.DataFrame([*rows, *(blank.alias(name) for name in columns if name not in rows)])


def list_names(names: Collection[str]) -> str:
    return list_some(map(quote, names), len(names), 5)
