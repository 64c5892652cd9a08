"""Which column names the subjects."""

import polars as pl

from riskcast.io.table import user_columns
from riskcast.onboarding.profiles import hints

_LAST_WORDS = "id ids key no nr num number ref identifier code seq"
_ENTITY = "loan patient subject account acct customer client borrower person member contract participant card unit"
_JOINED = r"(loan|pat(ient)?|u?subj(ect)?|acc(oun)?t|cust(omer)?|client|person|p|pt|u)(id(no|num)?|no|num|nr)"
_NOT_A_SUBJECT = "row record obs visit line index unnamed branch site cent(er|re) pool deal hospital product zip region"
_MEASURED = r"t \w*time days? weeks? months? years? age duration start stop left right"
_OPAQUE = (pl.Object, pl.Binary, pl.Duration, pl.Time)
_ROWS_LOOKED_AT, _COLUMNS_LOOKED_AT = 20_000, 60


def named_as_id(name: str) -> bool:
    return hints(name, f"id ids identifier uuid guid {_JOINED}") or (hints(name, _ENTITY) and _ends_as_id(name))


def find_subject(frame: pl.DataFrame) -> tuple[str, str] | None:
    """The column and the reason. It needs only the first rows, even if those are one month's."""
    frame = frame.head(_ROWS_LOOKED_AT)
    # polars would take a name such as ^a$ for a pattern.
    plain = {name: frame[name].alias("") for name in user_columns(frame)}
    plain = {name: cells for name, cells in plain.items() if not (cells.dtype.is_nested() or cells.dtype in _OPAQUE)}
    ids = {name: cells.n_unique() for name, cells in plain.items() if _could_be_ids(cells)}
    if named := [name for name in ids if _name_rank(name)]:
        return max(named, key=lambda name: (_name_rank(name), ids[name])), "it is named as an id"

    likely = [name for name in ids if not hints(name, f"{_NOT_A_SUBJECT} {_MEASURED}")][:_COLUMNS_LOOKED_AT]
    others = list(plain.values())[:_COLUMNS_LOOKED_AT]
    repeating = [name for name in likely if 10 <= ids[name] <= frame.height / 1.2]
    fixed = {
        name: sum(_fixes(plain[name], other) for other in others if other is not plain[name]) for name in repeating
    }
    if runs := [name for name in repeating if fixed[name] and plain[name].rle().len() < 1.1 * ids[name]]:
        return max(runs, key=fixed.__getitem__), "its values come in runs, within which other columns are constant"
    if likely and likely[0] == next(iter(plain)) and ids[likely[0]] == frame.height >= 10:
        return likely[0], "it comes first, and never repeats"
    # One such column may only be derived from it.
    if max(fixed.values(), default=0) >= 2:
        return max(fixed, key=fixed.__getitem__), "its values repeat, and other columns are constant within each"
    return None


def _ends_as_id(name: str) -> bool:
    return any(name.lower().rstrip(" .").endswith(word) for word in (*_LAST_WORDS.split(), "#"))


def _name_rank(name: str) -> int:
    if hints(name, _NOT_A_SUBJECT):
        return 0
    if name.strip().lower() in _ENTITY.split() or (named_as_id(name) and hints(name, f"{_ENTITY} {_JOINED}")):
        return 3
    return 2 if name.strip().lower() == "id" else int(named_as_id(name))


def _could_be_ids(cells: pl.Series) -> bool:
    if cells.dtype.is_temporal() or cells.null_count() > 0.05 * len(cells) or cells.n_unique() < 2:
        return False
    measured = cells.cast(pl.String).str.contains(r"^-?\d*[.,]\d*[1-9]|^\d{4}-\d\d-\d\d|^\d\d?/\d\d?/\d\d")
    return bool(measured.sum() < 0.5 * len(cells))


def _fixes(ids: pl.Series, other: pl.Series) -> bool:
    return other.n_unique() > 1 and pl.DataFrame([ids.alias("a"), other.alias("b")]).n_unique() <= 1.01 * ids.n_unique()
