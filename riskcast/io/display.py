"""How a result shows itself, at the prompt and in a notebook: short whatever its size."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import polars as pl

from riskcast.errors import Notice, counted

ROWS_SHOWN = 12
_COLUMNS_SHOWN = 10
_ITEMS_SHOWN = 6
_WARNINGS_SHOWN = 5
_LONGEST_CELL = 40
_LONGEST_LINE = 300


@dataclass(frozen=True)
class Display:
    """What is shown of a result. All of it is taken as plain text, and is cut to size here."""

    headline: str
    facts: Mapping[str, object] = field(default_factory=dict)
    """A fact that is None or empty is left out."""
    table: pl.DataFrame | None = None
    warnings: Sequence[Notice] = ()
    total_rows: int | None = None
    """Where `table` is only the first `ROWS_SHOWN` rows of a table that would be slow to build."""

    def text(self) -> str:
        lines = [_line(self.headline), *(f"  {name}: {value}" for name, value in self._facts())]
        columns = []
        for name, cells, numeric in self._columns():
            width = max(map(len, [name, *cells]))
            columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in (name, *cells)])
        lines += ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join([*lines, *(f"  {note}" for note in self._notes())])

    def html(self) -> str:
        parts = [_tag("p", _tag("strong", escape(_line(self.headline))))]
        if facts := self._facts():
            parts.append(_tag("ul", *(_tag("li", escape(f"{name}: {value}")) for name, value in facts)))
        if columns := self._columns():
            head = _tag("tr", *(_tag("th", escape(name)) for name, _, _ in columns))
            rows = zip(*(cells for _, cells, _ in columns), strict=True)
            body = (_tag("tr", *(_tag("td", escape(cell)) for cell in row)) for row in rows)
            parts.append(_tag("table", _tag("thead", head), _tag("tbody", *body)))
        parts += [_tag("p", escape(note)) for note in self._notes()]
        # Jupyter would otherwise set whatever lies between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _facts(self) -> list[tuple[str, str]]:
        facts = ((_line(name, _LONGEST_CELL), _line(_format(value))) for name, value in self.facts.items())
        return [(name, value) for name, value in facts if value]

    def _columns(self) -> list[tuple[str, list[str], bool]]:
        """Each one's name and cells, and whether it holds numbers."""
        if self.table is None or self.table.is_empty():
            return []
        return [
            (
                _line(column.name, _LONGEST_CELL),
                [_line(_format(cell), _LONGEST_CELL) for cell in column.to_list()],
                column.dtype.is_numeric(),
            )
            for column in self.table.head(ROWS_SHOWN).get_columns()[:_COLUMNS_SHOWN]
        ]

    def _notes(self) -> list[str]:
        notes = []
        if self.table is not None:
            rows, columns = self.total_rows or self.table.height, self.table.width
            if rows > ROWS_SHOWN:
                notes.append(f"... and {counted(rows - ROWS_SHOWN, 'more row')}")
            if rows and columns > _COLUMNS_SHOWN:
                notes.append(f"... and {counted(columns - _COLUMNS_SHOWN, 'more column')}")
        notes += [_line(f"Warning ({each.code}): {each.detail}") for each in self.warnings[:_WARNINGS_SHOWN]]
        if len(self.warnings) > _WARNINGS_SHOWN:
            notes.append(f"... and {counted(len(self.warnings) - _WARNINGS_SHOWN, 'more warning')}")
        return notes


class Displayed(ABC):
    """Gives a result its `repr` and its HTML. A dataclass needs `repr=False`, or it writes a `repr` of its own."""

    @abstractmethod
    def _display(self) -> Display: ...

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


def _format(value: object) -> str:
    if isinstance(value, list | tuple):
        more = [f"... ({len(value):,} in all)"] if len(value) > _ITEMS_SHOWN else []
        return ", ".join([*(_line(_format(each), _LONGEST_CELL) for each in value[:_ITEMS_SHOWN]), *more])
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else str(value)


def _line(text: str, longest: int = _LONGEST_LINE) -> str:
    """Line breaks and a terminal's control codes are spelt out."""
    text = "".join(each if each.isprintable() else repr(each)[1:-1] for each in text[: longest + 1])
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def _tag(name: str, *markup: str) -> str:
    return f"<{name}>{''.join(markup)}</{name}>"
