"""Finds the column that holds the subjects' ids."""

import polars as pl

from riskcast.io.table import user_columns
from riskcast.onboarding.profiles import has_word

_ID_SUFFIXES = "id ids key no nr num number ref identifier code seq"
_SUBJECT_WORDS = (
    "loan patient subject account acct customer client borrower person member contract participant card unit"
)
_COMPOUND_ID = r"(loan|pat(ient)?|u?subj(ect)?|acc(oun)?t|cust(omer)?|client|person|p|pt|u)(id(no|num)?|no|num|nr)"
_OTHER_ID_WORDS = (
    "row record obs visit line index unnamed branch site cent(er|re) pool deal hospital product zip region"
)
_TIME_WORDS = r"t \w*time days? weeks? months? years? age duration start stop left right"
_UNUSABLE_TYPES = (pl.Object, pl.Binary, pl.Duration, pl.Time)
_MAX_ROWS, _MAX_COLUMNS = 20_000, 60


def named_as_id(name: str) -> bool:
    return has_word(name, f"id ids identifier uuid guid {_COMPOUND_ID}") or (
        has_word(name, _SUBJECT_WORDS) and _ends_as_id(name)
    )


def find_subject(frame: pl.DataFrame) -> tuple[str, str] | None:
    """The column's name, and why it was chosen. The first rows are enough, even if they are all of one month."""
    frame = frame.head(_MAX_ROWS)
    # polars would take a name such as ^a$ for a pattern.
    columns = {name: frame[name].alias("") for name in user_columns(frame)}
    columns = {
        name: cells
        for name, cells in columns.items()
        if not (cells.dtype.is_nested() or cells.dtype in _UNUSABLE_TYPES)
    }
    counts = {name: cells.n_unique() for name, cells in columns.items() if _could_be_ids(cells)}
    if named := [name for name in counts if _name_rank(name)]:
        return max(named, key=lambda name: (_name_rank(name), counts[name])), "it is named as an id"

    likely = [name for name in counts if not has_word(name, f"{_OTHER_ID_WORDS} {_TIME_WORDS}")][:_MAX_COLUMNS]
    others = list(columns.values())[:_MAX_COLUMNS]
    repeating = [name for name in likely if 10 <= counts[name] <= frame.height / 1.2]
    determined = {
        name: sum(_determines(columns[name], other) for other in others if other is not columns[name])
        for name in repeating
    }
    if runs := [name for name in repeating if determined[name] and columns[name].rle().len() < 1.1 * counts[name]]:
        return max(runs, key=determined.__getitem__), "its values come in runs, within which other columns are constant"
    if likely and likely[0] == next(iter(columns)) and counts[likely[0]] == frame.height >= 10:
        return likely[0], "it comes first, and never repeats"
    # A single dependent column may just be a recoding, so ask for two.
    if max(determined.values(), default=0) >= 2:
        return max(
            determined, key=determined.__getitem__
        ), "its values repeat, and other columns are constant within each"
    return None


def _ends_as_id(name: str) -> bool:
    return any(name.lower().rstrip(" .").endswith(word) for word in (*_ID_SUFFIXES.split(), "#"))


def _name_rank(name: str) -> int:
    """3 for a name like `loan_id`, 2 for `id`, 1 for any other id, and 0 for the rest."""
    if has_word(name, _OTHER_ID_WORDS):
        return 0
    if name.strip().lower() in _SUBJECT_WORDS.split() or (
        named_as_id(name) and has_word(name, f"{_SUBJECT_WORDS} {_COMPOUND_ID}")
    ):
        return 3
    return 2 if name.strip().lower() == "id" else int(named_as_id(name))


def _could_be_ids(cells: pl.Series) -> bool:
    if cells.dtype.is_temporal() or cells.null_count() > 0.05 * len(cells) or cells.n_unique() < 2:
        return False
    decimal_or_date = cells.cast(pl.String).str.contains(r"^-?\d*[.,]\d*[1-9]|^\d{4}-\d\d-\d\d|^\d\d?/\d\d?/\d\d")
    return bool(decimal_or_date.sum() < 0.5 * len(cells))


def _determines(ids: pl.Series, other: pl.Series) -> bool:
    """Whether `other` varies, but has one value for nearly every id."""
    return other.n_unique() > 1 and pl.DataFrame([ids.alias("a"), other.alias("b")]).n_unique() <= 1.01 * ids.n_unique()
