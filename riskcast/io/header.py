"""Finds where a table starts in a text file or a sheet, and its columns' names, whether or not it has a header."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from operator import not_

from riskcast.errors import InputError, counted, list_some, quote
from riskcast.io.numbers import BLANKS
from riskcast.io.publishers import LAYOUTS, layout_of_names, layout_of_rows
from riskcast.io.reading import MAX_COLUMNS, RESERVED, ReadState, check_width, unreadable
from riskcast.io.table import normalised_name

Record = tuple[int, list[str]]
"""A row's line, and its cells."""

SAMPLE_ROWS = 200
_FIGURE = re.compile(r"[-+(]?[$€£¥]?[-+.,]?\d[-+\d.,/:' ]*(?:[eET][-+\d:.]+Z?)?[%)€]?")
_DATED = re.compile(r"^(?:19|20)\d\d(?:$|[-/])|[-/](?:19|20)\d\d$")
_MOST = 0.8


@dataclass(frozen=True)
class Header:
    names: list[str]
    """By position. A column with an empty name is not read."""
    first_line: int
    """Of the data."""


def modal_width(rows: Sequence[Record]) -> tuple[int, int]:
    """How many rows have the commonest number of cells, and that number. Both are 0 if these are no table."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def find_header(rows: Sequence[Record], state: ReadState, width: int | None = None) -> Header:
    """`width` is for a sheet, whose `rows` stop at their last filled cells. Its lines are rows, whatever they hold."""
    options, given = state.options, state.options.column_names
    at = _first_full_row(rows, options.header_row)
    check_width(len(rows[at][1]))
    table = [[cell.strip() for cell in cells] for _, cells in rows]
    shared = {normalised_name(name) for name in given or ()} & {normalised_name(cell) for cell in table[at] if cell}
    leaning = 0 if options.header_row is not None else _leaning(table[at], table[at + 1 :])
    if options.header_row is not None:
        has_header = options.header_row > 0
    elif given:
        has_header = leaning > 0 or 2 * len(shared) > len(given)
    else:
        has_header = leaning > 0 or (leaning == 0 and not options.layout)
    if not has_header:
        at = _first_data_row(rows, table, at, state)
        names = _supplied_names(table[at:], width or modal_width(rows[at:])[1], state, is_sheet=width is not None)
        return Header(names, rows[at][0])
    line, names = rows[at][0], table[at]
    state.reading.header_row = line
    # A header may end in a separator that its rows lack.
    while not names[-1] and len(names) > modal_width(rows[at + 1 :])[1] > 0:
        names.pop()
    # A spec's names are for the files that have none. One with its own may hold the columns in another order.
    if options.layout or (given and (not shared or (options.header_row and len(given) == len(names)))):
        names = _supplied_names(table[at + 1 :], width or len(names), state, is_sheet=width is not None)
        if given and not options.header_row:
            state.warn(
                "header_replaced",
                f"Line {line} was taken for a header, and `column_names` replaced it. Set `header_row` to {line} if "
                "it is one, or to 0 if it is data.",
            )
    else:
        check_names(names)
        state.reading.layout = layout_of_names(names)
    return Header(names, line + 1 + (0 if width else "".join(rows[at][1]).count("\n")))


def check_names(names: Iterable[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if (name and count > 1) or name.startswith(RESERVED)]
    if repeated:
        listed = list_some(map(quote, repeated), len(repeated))
        detail = (
            f"The header names {listed} more than once. Give each column its own name, or set `header_row`; "
            "if the file has no header, give `column_names`."
        )
        raise InputError("duplicate_column", detail)


def _first_full_row(rows: Sequence[Record], header_row: int | None) -> int:
    """The place of the row that `header_row` names, or else of the first whose cells are mostly filled."""
    if header_row:
        if not rows or rows[0][0] != header_row:
            raise unreadable(f"Row {header_row} is empty. Set `header_row` to the row that names the columns.")
        return 0
    # A title row may be padded with separators, so it is the filled cells that are counted.
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    enough = min(max(2, max(filled) * 0.6), max(filled))
    width = modal_width(rows)[1]
    full = [at for at, count in enumerate(filled) if count >= enough]
    # A title of several cells is narrower than the table, and is followed by a row of names.
    while len(full) > 2 and len(rows[full[0]][1]) < width:
        if not all(re.match(r"\s*[^\W\d]", cell) for cell in dropwhile(not_, rows[full[1]][1])):
            break
        full.pop(0)
    return full[0]


def _leaning(first: list[str], rows: list[list[str]]) -> int:
    """1 if `first` looks like the names of the columns of `rows`, -1 if like one more of them, and 0 if neither."""
    # What pandas writes for columns with no names.
    if len(first) > 3 and first == [str(at) for at in range(len(first))]:
        return 1
    if layout_of_rows([first], len(first)):
        return -1
    rows = [cells for cells in rows if cells != first]
    unlike = alike = dated = 0
    figures = []
    for at, cell in enumerate(first):
        below = [cells[at] for cells in rows if at < len(cells) and cells[at].lower() not in BLANKS]
        if _FIGURE.fullmatch(cell):
            figures.append(cell)
            dated += bool(_DATED.search(cell)) and 2 * sum(bool(_DATED.search(each)) for each in below) < len(below)
        elif cell.lower() not in BLANKS:
            shapes = Counter(map(_shape, below))
            if _shape(cell) in shapes:
                alike += 1
            elif below and not re.search(r"\d", cell):
                unlike += sum(count for shape, count in shapes.items() if "0" in shape) >= _MOST * len(below)
            elif below:
                unlike += sum(bool(_FIGURE.fullmatch(each)) for each in below) >= _MOST * len(below)
    # A wide table's columns may be named by years or dates, but no two alike; so figures alone outvote no name.
    unlike += dated == len(figures) > 1
    if alike + len(figures) - len(set(figures)) + bool(alike and figures) > unlike:
        return -1
    return 1 if unlike else -bool(figures)


def _shape(cell: str) -> str:
    """The same for ids that differ only in their digits."""
    return re.sub(r"\d+", "0", cell)


def _first_data_row(rows: Sequence[Record], table: list[list[str]], full: int, state: ReadState) -> int:
    """Rows of data may be far emptier than the first full one, so all above it are kept, up to a title."""
    at = full
    while at and sum(map(bool, table[at - 1])) > 1 and _leaning(table[at - 1], table[at:]) < 0:
        at -= 1
    if titles := [str(line) for line, _ in rows[:at]]:
        lines = list_some(titles, len(titles))
        state.warn("rows_skipped", f"Left out {counted(len(titles), 'row')} above the table (line {lines}).")
    return at


def _supplied_names(rows: list[list[str]], width: int, state: ReadState, *, is_sheet: bool) -> list[str]:
    """From `column_names`, or from a published layout."""
    options = state.options
    filled = [at for at in range(width) if any(any(cells[at : at + 1]) for cells in rows)] or [0]
    if options.column_names:
        names = list(options.column_names)
        # A sheet's table may start after its first column, and a line may end in a separator.
        if is_sheet and len(names) == width - filled[0]:
            return [""] * filled[0] + names
        if len(names) == width or (not is_sheet and len(names) == width - 1 > filled[-1]):
            return names + [""] * (width - len(names))
        columns = width - filled[0] * is_sheet
        raise unreadable(
            f"`column_names` has {counted(len(names), 'name')}, but the file has {counted(columns, 'column')}. "
            "Name every column, in order."
        )
    # A sheet does not show how many empty columns it ends with.
    state.reading.layout = name = options.layout or layout_of_rows(rows, MAX_COLUMNS if is_sheet else width)
    if name is None:
        raise unreadable(
            f"The file has no header row: its first row holds values, such as {quote(next(filter(None, rows[0])))}. "
            f"Name its {width - filled[0] * is_sheet} columns in order with `column_names`, or set `header_row` "
            "if a row does name them."
        )
    layout = LAYOUTS[name]
    if not is_sheet and width < layout.fewest:
        raise unreadable(
            f"The file has {width} columns, but {layout.title} has {layout.fewest} or more. "
            "Set another `layout`, or give `column_names`."
        )
    if field := layout.misfit(rows):
        state.warn(
            "layout_doubtful",
            f"Column {layout.fields.index(field) + 1} does not look like {quote(field)}, which it is in "
            f"{layout.title}. Check `layout`.",
        )
    return layout.names(max(width, layout.fewest))
