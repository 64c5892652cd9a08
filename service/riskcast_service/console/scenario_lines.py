"""Weighted scenarios as they are typed into a form, or pasted from a spreadsheet."""

import math
from contextlib import suppress
from typing import Any

from riskcast import InputError
from riskcast.errors import quote
from riskcast.spec.scenarios import MOST_SCENARIOS

_MOST_CHARACTERS = 200_000
_LAYOUT = "Write a name, a weight, a series and its values, such as: severe, 0.25, unemployment, 6.5, 8."


def read_scenario_lines(text: str) -> list[dict[str, Any]]:
    """A scenario has a line for each of its series, or one line with none. The request checks the rest."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError("too_large", f"The scenarios have over {_MOST_CHARACTERS:,} characters. Shorten them.")
    found: dict[str, dict[str, Any]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        cells = [cell.strip() for cell in line.rstrip(", \t").split("\t" if "\t" in line else ",")]
        if cells == [""]:
            continue
        if len(cells) in (1, 3):
            lacking = "weight" if len(cells) == 1 else "values"
            raise InputError("invalid_request", f"Line {number} of the scenarios has no {lacking}. {_LAYOUT}")
        name, weight = cells[0], _number(cells[1], number)
        own = found.setdefault(name, {"name": name, "weight": weight, "series": []})
        if own["weight"] != weight:
            raise InputError("invalid_request", f"{quote(name)} has two weights. Give it the same on each line.")
        if len(found) > MOST_SCENARIOS:
            raise InputError("too_large", f"There are over {MOST_SCENARIOS} scenarios. Remove some.")
        if cells[2:]:
            own["series"].append({"name": cells[2], "values": [_number(cell, number) for cell in cells[3:]]})
    return list(found.values())


def _number(cell: str, line: int) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(cell)):
            return value
    raise InputError("invalid_request", f"Line {line} of the scenarios has {quote(cell)} for a number. {_LAYOUT}")
