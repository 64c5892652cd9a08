"""Cells as the ids of subjects."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.column import Column
from riskcast.io.table import as_text
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.codes import code_text

# A spreadsheet shows a number of twelve digits or more like 1.23457E+11, and saves it so.
_SHORTENED = r"^[0-9](?:[.,][0-9]+)?[eE]\+(?:1[1-9]|[2-9][0-9])$"
# What SQL clients and spreadsheets write where there is no value.
_NO_ID = r"^(?:NULL|\\N|#N/A|#[A-Z]+(?:/0)?[!?])?$"
_UNSEEN = r"[\x00\xad\u200b\ufeff]"
_WHOLE_FLOAT = r"^(-?[0-9]+)[.,]00?$"
_FRACTION = r"^-?[0-9]+[.,][0-9]*[1-9]"
# What a spreadsheet adds to a number, or a user to keep it as text, and the zeros that it drops.
_PADDING = r"""^(?:'|="|\+)?0*|(?:[.,]0+|")$"""
_PLAIN = re.compile(r"[-\w]*", re.ASCII)
_GROUPED = r"^[0-9]{1,3}(?:[,.' ][0-9]{3})+$"


def read_ids(column: Column) -> tuple[list[str], Ints]:
    """The ids as typed, in order of appearance, and each row's place among them."""
    cells, index = column.distinct()
    dtype = column.cells.dtype if isinstance(column.cells, pl.Series) else None
    if dtype and (dtype == pl.String or dtype.is_integer()):
        spellings = pl.Series(cells, dtype=dtype).cast(pl.String).str.strip_chars().fill_null("")
        rounded = np.zeros(len(cells), dtype=bool)
    else:
        spellings = pl.Series(
            [cell.strip() if isinstance(cell, str) else code_text(cell) for cell in cells], dtype=pl.String
        )
        exact = 2**24 if dtype == pl.Float32 else 2**53
        rounded = np.array([isinstance(cell, float) and abs(cell) >= exact for cell in cells], dtype=bool)
    if (rounded := rounded | spellings.str.contains(_SHORTENED).to_numpy()).any():
        problem = "holds ids that lost digits as floating-point numbers"
        raise column.refuse("rounded_id", rounded[index], problem, "Read or export the column as text.")
    if (blank := spellings.str.contains(_NO_ID).to_numpy()).any():
        raise column.refuse("blank_id", blank[index], "names no subject", "Give these rows an id, or remove them.")
    keys = spellings if len(spellings) == 1 or (dtype and dtype.is_integer()) else certain_keys(spellings)
    if keys.n_unique() == len(keys):
        return spellings.to_list(), index
    places: dict[str, int] = {}
    merged = np.array([places.setdefault(key, len(places)) for key in keys], dtype=np.int64)
    typed = spellings.to_numpy()[np.unique(merged, return_index=True)[1]]
    return np.where(np.bincount(merged) > 1, np.array(list(places), dtype=object), typed).tolist(), merged[index]


def match_ids(wanted: Sequence[str | int], ids: Sequence[str], table: str) -> Ints:
    """The place of each wanted subject among the `ids` of a joined table, or -1."""
    places = {text: at for at, text in enumerate(ids)}
    texts = [str(each).strip() for each in wanted]
    found = np.array([places.get(text, -1) for text in texts], dtype=np.int64)
    if not len(absent := np.flatnonzero(found < 0)):
        return found
    own, others = pl.Series(ids, dtype=pl.String), pl.Series([texts[at] for at in absent])
    own_keys = loose_keys(own)
    by_key = {key: at for at, key in enumerate(own_keys)}
    found[absent] = [by_key.get(key, -1) for key in loose_keys(others)]
    # Another spelling is the same subject only if the table keeps to one, and so cannot tell two apart by it.
    plain = certain_keys(own)
    certain = keeps_one_spelling(plain) and len(by_key) == len(ids)
    places = {key: at for at, key in enumerate(plain)}
    taken = np.bincount(found[found >= 0], minlength=len(ids))
    for at, key in zip(absent, certain_keys(others), strict=True):
        if key in places:
            found[at] = places[key]
        elif found[at] >= 0 and not (certain and taken[found[at]] == 1):
            raise InputError(
                "unmatched_subject",
                f"Table {quote(table)} has no row for subject {quote(texts[at])}, but has one for "
                f"{quote(ids[found[at]])}. If they are one subject, write ids the same way in both tables; "
                "if not, add a row.",
            )
    return found


def respelt_id_warnings(ids: Sequence[str | int], subject: Ints, time: Floats) -> list[Notice]:
    """Of ids that differ only in case, leading zeros or the like. Those with rows at one same time are two subjects."""
    if len(ids) < 2:
        return []
    texts = list(map(str, ids))
    # Most ids are plain letters and digits, which are told apart far faster without polars.
    if _PLAIN.fullmatch("".join(texts)) and len({text.lower().lstrip("0") for text in texts}) == len(texts):
        return []
    keys = loose_keys(pl.Series(texts))
    if not (twins := keys.is_duplicated().to_numpy()).any():
        return []
    chosen = twins[subject]
    rows = pl.DataFrame(
        {"key": keys.gather(subject[chosen]), "subject": subject[chosen], "time": time[chosen]}
    ).unique()
    # Where every row has one time, as in a table of subjects, that shows nothing.
    apart = (pl.col("time").n_unique() == pl.len()) | bool(np.ptp(time) == 0)
    groups = rows.group_by("key").agg(pl.col("subject").unique().sort(), apart=apart).filter("apart")["subject"]
    if not (pairs := sorted(places[:2] for places in groups.to_list() if len(places) > 1)):
        return []
    shown = list_some((f"{quote(ids[first])} and {quote(ids[second])}" for first, second in pairs), len(pairs))
    detail = (
        f"{counted(len(pairs), 'id')} may be spelt two ways: {shown}. Each spelling was read as a subject of its own. "
        "If they are one subject, spell it one way."
    )
    return [Notice("respelt_id", detail)]


def refuse_respelt_ids(column: Column, ids: list[str], subject: Ints, file: Ints) -> None:
    """007 and 7 are two subjects within a file, but in files of their own they are one that was saved two ways."""
    spellings: dict[str, list[int]] = {}
    for at, text in enumerate(ids):
        spellings.setdefault(code_text(text).lstrip("0"), []).append(at)
    pairs = [places[:2] for places in spellings.values() if len(places) > 1]
    if pairs:
        rows = np.flatnonzero(np.isin(subject, pairs))
        files: dict[int, set[int]] = {}
        for at, source in set(zip(subject[rows].tolist(), file[rows].tolist(), strict=True)):
            files.setdefault(at, set()).add(source)
        if apart := next((pair for pair in pairs if not files[pair[0]] & files[pair[1]]), None):
            shown = np.isin(np.arange(len(subject)), [np.argmax(subject == at) for at in apart])
            problem = "spells one id two ways in different files"
            raise column.refuse("respelt_id", shown, problem, "Export the ids the same way each time, or as one file.")


def id_texts(cells: pl.Series) -> pl.Series:
    """A column of any type as the ids that were typed, with "" for a blank. Unlike `read_ids`, it refuses no id."""
    return as_text(cells.alias("")).str.strip_chars().fill_null("")


def keeps_one_spelling(ids: pl.Series) -> bool:
    """Whether the ids are all in one case, and are either padded to one width or not padded at all."""
    one_case = (ids == ids.str.to_uppercase()).all() or (ids == ids.str.to_lowercase()).all()
    return one_case and (ids.str.len_chars().n_unique() == 1 or not ids.str.contains("^0.").any())


def certain_keys(ids: pl.Series) -> pl.Series:
    """Equal for 7, 7.0 and 7,0, unless ids such as 7.1 show that what follows the point is part of an id."""
    if not ids.str.contains(rf"[.,]0|{_UNSEEN}").any():
        return ids
    ids = ids.str.replace_all(_UNSEEN, "").str.strip_chars()
    return ids if ids.str.contains(_FRACTION).any() else ids.str.replace(_WHOLE_FLOAT, "$1")


def loose_keys(ids: pl.Series) -> pl.Series:
    """Equal for any two ids that may be one. The service stores hashes of these, so a change needs a migration."""
    if not ids.str.contains(r"[^0-9A-Za-z_-]").any():
        return ids.str.to_lowercase().str.strip_chars_start("0")
    ids = ids.str.normalize("NFKC").str.replace_all(_UNSEEN, "").str.to_lowercase()
    ids = ids.str.replace_all(r"\D", "").zip_with(ids.str.contains(_GROUPED), ids)
    return ids.str.replace_all(_PADDING, "").str.replace_all(r"\s", "")
