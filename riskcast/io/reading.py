"""The options for reading a file, the limits on it, and the record of how it was read."""

import csv
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, field
from typing import Literal, get_args

from riskcast.errors import InputError, Notice, quote
from riskcast.io.numbers import DecimalMark

Format = Literal["csv", "xlsx", "parquet", "jsonl"]
LayoutName = Literal[
    "fannie_mae", "fannie_mae_performance", "fannie_mae_acquisition", "freddie_mac_servicing", "freddie_mac_origination"
]

LARGEST_FILE = 2**32
LAST_HEADER_ROW = 10_000
MAX_COLUMNS = 2000
CELLS_PER_BATCH = 2_000_000
RESERVED = "_riskcast_"
"""The start of the names of the columns that Riskcast adds."""
_LONGEST_NAME = 200
_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}
_FORMAT_NAMES = {"csv": "CSV", "xlsx": "xlsx", "parquet": "Parquet", "jsonl": "JSON Lines"}


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """Each overrides a guess. One that does not apply to the file's format is ignored."""

    format: Format | None = None
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: DecimalMark | None = None
    header_row: int | None = None
    column_names: Sequence[str] | None = None
    layout: LayoutName | None = None

    def __post_init__(self) -> None:
        for name in ("member", "sheet", "encoding", "separator"):
            _require(isinstance(getattr(self, name), str | None), name, "text")
        _require(self.format in (None, *get_args(Format)), "format", '"csv", "xlsx", "parquet" or "jsonl"')
        _require(self.decimal in (None, ".", ","), "decimal", '"." or ","')
        row = 1 if self.header_row is None else self.header_row
        _require(type(row) is int and 0 <= row <= LAST_HEADER_ROW, "header_row", f"from 0 to {LAST_HEADER_ROW:,}")
        layouts = get_args(LayoutName)
        _require(self.layout in (None, *layouts), "layout", f"one of {', '.join(map(quote, layouts))}")
        if self.column_names is not None:
            _require(self.layout is None, "layout", "left out if `column_names` is given")
            object.__setattr__(self, "column_names", _checked_names(self.column_names))
        if self.separator is not None:
            mark = _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
            usable = len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0'
            _require(usable, "separator", 'one punctuation mark, "tab" or "space"')
            object.__setattr__(self, "separator", mark)


@dataclass
class Reading:
    """How a file was read. What does not apply to its format is null."""

    format: Format = "csv"
    compression: Literal["gzip", "zip"] | None = None
    member: str | None = None
    """The file that was taken from a zip archive."""
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: DecimalMark | None = None
    """Null too if the file shows none."""
    header_row: int | None = None
    """Counted from 1. Null too if the file has no header."""
    layout: LayoutName | None = None
    """The published layout that its columns follow."""

    def __str__(self) -> str:
        found = {name.replace("_", " "): value for name, value in vars(self).items() if name != "format" and value}
        return ", ".join([_FORMAT_NAMES[self.format], *(f"{name} {quote(value)}" for name, value in found.items())])


@dataclass(frozen=True)
class ReadState:
    """The state of one file while it is read. `reading` and `notices` are complete only after the last batch."""

    options: FileOptions
    limit: int = LARGEST_FILE
    """The most bytes that the file may hold once decompressed."""
    least_columns: int = 2
    """A table of one column is usually a file whose separator was missed. A list of keys may have only one."""
    reading: Reading = field(default_factory=Reading)
    notices: list[Notice] = field(default_factory=list)

    def warn(self, code: str, detail: str) -> None:
        self.notices.append(Notice(code, detail))

    def check_size(self, size: int) -> None:
        if size > self.limit:
            detail = f"The file holds more than the limit of {self.limit:,} bytes once unpacked."
            raise InputError("too_large", f"{detail} Split it, or drop columns.")


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError("too_large", f"The file has over {MAX_COLUMNS:,} columns. Keep those that you need.")


def unreadable(detail: str) -> InputError:
    return InputError("unreadable_file", detail)


def split_names(line: str) -> list[str]:
    """A flag or a form gives the names of columns as one line of CSV."""
    return next(csv.reader([" ".join(line.splitlines())[: csv.field_size_limit()]], skipinitialspace=True), [])


def _checked_names(given: object) -> tuple[str, ...]:
    if isinstance(given, str):
        given = split_names(given)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, Set) else []
    names = tuple(name.strip() for name in listed if isinstance(name, str))
    _require(2 <= len(names) == len(listed) <= MAX_COLUMNS, "column_names", f"a list of 2 to {MAX_COLUMNS:,} names")
    usable = all(0 < len(name) <= _LONGEST_NAME and not name.startswith(RESERVED) for name in names)
    _require(usable, "column_names", f"names of 1 to {_LONGEST_NAME} characters")
    name, count = Counter(names).most_common(1)[0]
    _require(count == 1, "column_names", f"different from each other, but {quote(name)} is repeated")
    return names


def _require(holds: bool, name: str, kind: str) -> None:
    if not holds:
        raise InputError("invalid_request", f"`{name}` must be {kind}.")
