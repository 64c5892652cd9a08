"""One column of cells as the user gave them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, list_some, quote
from riskcast.numerics.arrays import Flags, Ints

_JSON_SCALARS = frozenset({str, int, float, bool, type(None)})


@dataclass
class Column:
    """Cells are a list for JSON rows, where building a series would cost more than the scoring itself."""

    name: str
    cells: pl.Series | list[Any]
    locate: Callable[[int], str]
    decimal_comma: Flags | None = None
    """Where a cell's file is known to use a decimal comma."""
    decimal_point: Flags | None = None

    def refuse(self, code: str, bad: Flags, problem: str, repair: str) -> InputError:
        positions = np.flatnonzero(bad)
        examples = (f"{self._show(int(at))} at {self.locate(int(at))}" for at in positions)
        where = list_some(examples, len(positions))
        return InputError(code, f"Column {quote(self.name)} {problem}: {where}. {repair}")

    def distinct(self) -> tuple[list[Any], Ints]:
        """The distinct cells in order of appearance, and each cell's place among them."""
        if isinstance(self.cells, list):
            # The type is part of the key because True == 1.
            seen: dict[tuple[type, Any], int] = {}
            index = [seen.setdefault((type(cell), cell), len(seen)) for cell in self.scalars()]
            return [cell for _, cell in seen], np.array(index, dtype=np.int64)
        cells = self.cells.alias("")
        # In a table in order of subject, ids and statuses come in long runs, and only their starts need looking up.
        starts = cells.ne_missing(cells.shift()).scatter(0, True) if len(cells) else pl.Series(dtype=pl.Boolean)
        heads = cells.filter(starts)
        found = heads.unique(maintain_order=True)
        if len(found) == len(heads):
            places = np.arange(len(found))
        else:
            places = heads.replace_strict(found, pl.int_range(len(found), eager=True), return_dtype=pl.Int64).to_numpy()
        return found.to_list(), np.repeat(places, np.diff(starts.arg_true().to_numpy(), append=len(cells)))

    def scalars(self) -> list[Any]:
        if isinstance(self.cells, list) and _JSON_SCALARS.issuperset(map(type, self.cells)):
            return self.cells
        cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in self.cells]
        if (nested := np.array([isinstance(cell, list | dict | set | tuple | np.ndarray) for cell in cells])).any():
            raise self.refuse("nested_value", nested, "holds a list or an object", "Send one value per cell.")
        return cells

    def _show(self, position: int) -> str:
        cell = self.cells[position]
        return "a blank" if cell is None else quote(cell)
