"""Weighted scenarios from a file: the library's own list in JSON, or a table as a spreadsheet would keep it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from riskcast import InputError
from riskcast.errors import quote
from riskcast.io.joined_tables import read_table
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable, normalised_name, user_columns
from riskcast.numerics.arrays import Ints
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.scenarios import MOST_SCENARIOS
from riskcast_service.cli import display
from riskcast_service.cli.local import ReportingFile, read_json

_NAME, _WEIGHT, _PERIOD, _REVERT_OVER = _FIELDS = ("scenario", "weight", "period", "revert_over")
_LAYOUT = "A table of scenarios has the columns scenario, weight and period, and one of numbers for each series"


def read_scenarios(path: Path) -> Any:
    """A table has a row for each scenario and period ahead."""
    if path.suffix.lower() == ".json":
        return read_json(path)
    frame, notices = read_table(path.name, ReportingFile(path), None)
    display.warn(notices)
    present = {normalised_name(name): name for name in user_columns(frame)}
    if lacking := [name for name in (_NAME, _WEIGHT, _PERIOD) if name not in present]:
        raise InputError("missing_column", f"{path} has no column {quote(lacking[0])}. {_LAYOUT}.")
    if frame.height > MOST_SCENARIOS * LONGEST_HORIZON:
        detail = f"{path} has more rows than {MOST_SCENARIOS} scenarios of {LONGEST_HORIZON} periods. Remove some."
        raise InputError("too_large", detail)
    table = FrameTable(frame, (), "", path.name)
    series = [name for key, name in present.items() if key not in _FIELDS]
    return [_scenario(table, name, rows, series) for name, rows in _rows_by_name(table)]


def _rows_by_name(table: FrameTable) -> Iterator[tuple[str, Ints]]:
    """Each scenario's rows, in the order of its periods."""
    column = table.column(_NAME, np.arange(table.frame.height))
    names = np.array(["" if cell is None else str(cell).strip() for cell in column.scalars()])
    if (names == "").any():
        raise column.refuse("invalid_request", names == "", "is blank", "Name the scenario on each row.")
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(read_numbers(table.column(_PERIOD, rows), "count the periods ahead: 1, 2, 3"))]
        periods = table.column(_PERIOD, rows)
        if (wrong := read_numbers(periods) != np.arange(1, len(rows) + 1)).any():
            repair = "Give each period after the landmark one row, with none left out."
            raise periods.refuse("invalid_request", wrong, f"does not run 1, 2, 3 in {quote(name)}", repair)
        yield name, rows


def _scenario(table: FrameTable, name: str, rows: Ints, series: list[str]) -> dict[str, Any]:
    if (weight := _one_value(table, _WEIGHT, rows)) is None:
        raise InputError("invalid_request", f"The scenario {quote(name)} has no weight. Give it one, such as 0.25.")
    revert_over = _one_value(table, _REVERT_OVER, rows) if table.has(_REVERT_OVER) else None
    paths = ({"name": each, "values": _path(table, each, rows), "revert_over": revert_over} for each in series)
    return {"name": name, "weight": weight, "series": [each for each in paths if each["values"]]}


def _one_value(table: FrameTable, name: str, rows: Ints) -> float | None:
    """It may be written once, or on every row."""
    column = table.column(name, rows)
    values = read_numbers(column, "give each scenario one number")
    if not (filled := ~np.isnan(values)).any():
        return None
    if (other := filled & (values != values[filled][0])).any():
        raise column.refuse("invalid_request", other, "changes within a scenario", "Give each scenario one value.")
    return float(values[filled][0])


def _path(table: FrameTable, name: str, rows: Ints) -> list[float]:
    """A series may end before its scenario does."""
    column = table.column(name, rows)
    values = read_numbers(column, "remove any column that is not a series")
    blank = np.isnan(values)
    if (gaps := blank & np.logical_or.accumulate(~blank[::-1])[::-1]).any():
        raise column.refuse("invalid_request", gaps, "has a gap", "Give a value for each period up to the last.")
    return [float(value) for value in values[~blank]]
