"""Finds the column that holds the subjects' ids."""

import numpy as np
import polars as pl

from riskcast.io.table import user_columns
from riskcast.onboarding.profiles import has_word

KEY_WORDS = "id ids key no nr num number ref identifier"
_ID_SUFFIXES = f"{KEY_WORDS} code seq"
_OWNER_WORDS = "customer client borrower member"
_SUBJECT_WORDS = f"loan patient subject account acct person contract participant card unit {_OWNER_WORDS}"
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
    whole, frame = frame, frame.head(_MAX_ROWS)
    # polars would take a name such as ^a$ for a pattern.
    columns = {name: frame[name].alias("") for name in user_columns(frame)}
    columns = {
        name: cells
        for name, cells in columns.items()
        if not (cells.dtype.is_nested() or cells.dtype in _UNUSABLE_TYPES)
    }
    counts = {name: cells.n_unique() for name, cells in columns.items() if _could_be_ids(cells)}
    # A column called only `loan` may as well be the sum lent.
    if named := [name for name in counts if _name_rank(name) and (named_as_id(name) or not _is_amount(columns[name]))]:
        best = max(named, key=lambda name: (_name_rank(name), counts[name]))
        # Most borrowers have one row and a few have several: those are their loans, and not their histories.
        if has_word(best, _OWNER_WORDS) and whole[best].alias("").unique_counts().median() == 1:
            keys = [name for name in counts if has_word(name, KEY_WORDS) and not has_word(name, _OTHER_ID_WORDS)]
            best = max([best, *keys], key=counts.__getitem__)
        return best, "it is named as an id"

    likely = [name for name in counts if not has_word(name, f"{_OTHER_ID_WORDS} {_TIME_WORDS}")][:_MAX_COLUMNS]
    likely = [name for name in likely if not _is_amount(columns[name])]
    others = list(columns.values())[:_MAX_COLUMNS]
    repeating = [name for name in likely if 10 <= counts[name] <= frame.height / 1.2]
    determined = {
        name: sum(_determines(columns[name], other) for other in others if other is not columns[name])
        for name in repeating
    }
    if runs := [name for name in repeating if determined[name] and columns[name].rle().len() < 1.1 * counts[name]]:
        return max(runs, key=determined.__getitem__), "its values come in runs, within which other columns are constant"
    unique = [name for name in likely if counts[name] == frame.height >= 10]
    if unique and unique[0] == next(iter(columns)):
        return unique[0], "it comes first, and never repeats"
    # A single dependent column may just be a recoding, so ask for two.
    if labels := [name for name in repeating if determined[name] >= 2 and _are_labels(columns[name])]:
        return max(labels, key=determined.__getitem__), "its values repeat, and other columns are constant within each"
    return next(((name, "it never repeats") for name in unique if _are_labels(columns[name])), None)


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
    """Ids are neither dates nor fractions, and no subject has most of the rows, as a zero amount would."""
    if cells.dtype.is_temporal() or cells.null_count() > 0.05 * len(cells) or cells.n_unique() < 2:
        return False
    rows = cells.unique_counts().to_numpy()
    if len(rows) >= 10 and rows.max() > 0.3 * len(cells) and rows.max() > 30 * np.median(rows):
        return False
    decimal_or_date = cells.cast(pl.String).str.contains(r"^-?\d*[.,]\d*[1-9]|^\d{4}-\d\d-\d\d|^\d\d?/\d\d?/\d\d")
    return bool(decimal_or_date.sum() < 0.5 * len(cells))


def _as_numbers(cells: pl.Series) -> pl.Series | None:
    """The distinct values, if they are numbers, with or without a currency's sign and separators."""
    text = cells.drop_nulls().unique().cast(pl.String).str.replace_all(r"[\p{Sc},\s]", "")
    numbers = text.cast(pl.Float64, strict=False)
    return None if numbers.null_count() > 0.05 * len(numbers) else numbers.drop_nulls()


def _is_amount(cells: pl.Series) -> bool:
    """Whether the values are round or signed, as sums of money are."""
    numbers = _as_numbers(cells)
    return numbers is not None and bool((numbers % 5 == 0).sum() > 0.6 * len(numbers) or (numbers < 0).any())


def _are_labels(cells: pl.Series) -> bool:
    """Whether the values are text, a serial count, or long numbers of one width. A measurement is none of these."""
    if (numbers := _as_numbers(cells)) is None:
        return True
    values = numbers.to_numpy()
    low, high = values.min(), values.max()
    return bool(high - low < 1.5 * len(values) or (low >= 1e6 and high < 10 * low))


def _determines(ids: pl.Series, other: pl.Series) -> bool:
    """Whether `other` varies, but has one value for nearly every id."""
    return other.n_unique() > 1 and pl.DataFrame([ids.alias("a"), other.alias("b")]).n_unique() <= 1.01 * ids.n_unique()
