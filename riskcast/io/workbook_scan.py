"""Scans a workbook's XML before fastexcel reads it, to make up for three things that fastexcel does.

It loads a sheet as one dense block, so a single far cell can exhaust the memory and end the process. It reads error
cells, and formulas with no stored result, as blanks. And it does not say which cells are text.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from xml.parsers import expat
from zipfile import ZipFile

from riskcast.errors import InputError, quote
from riskcast.io.compression import read_member
from riskcast.io.reading import unreadable

MAX_CELLS = 8_000_000
NO_RESULT = "#UNCALCULATED!"
_MAX_TEXT = 2**28
_MAX_SHEET_BYTES, _MAX_PART_BYTES = 2**30, 2**28
_SAVE_AS_CSV = "Save the sheet as CSV or Parquet."

Attributes = dict[str, str]


@dataclass
class SheetScan:
    """Rows and columns are counted from 0."""

    name: str
    filled: int = 0
    height: int = 0
    columns: set[int] = field(default_factory=set)
    text_rows: defaultdict[int, "array[int]"] = field(default_factory=lambda: defaultdict(lambda: array("I")))
    """By column: the cells that hold neither a number nor a date."""
    errors: defaultdict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    """By column and row."""


class Workbook:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._parts = {part.filename.lower().replace("\\", "/"): part for part in archive.infolist()}
        if "xl/workbook.xml" not in self._parts:
            raise unreadable("The file is a document, but not an xlsx workbook. Save it as xlsx or CSV.")
        if len(self._parts) < len(archive.infolist()):
            raise corrupt_workbook()
        links = {each.get("Id"): each.get("Target", "") for _, each in self._elements("xl/_rels/workbook.xml.rels")}
        self.paths: dict[str, str] = {}
        self.visible: list[str] = []
        self._uncalculated = False
        for tag, attributes in self._elements("xl/workbook.xml"):
            self._uncalculated |= tag == "calcPr" and attributes.get("fullCalcOnLoad") in ("1", "true")
            if tag == "sheet":
                self._add_sheet(attributes, links)
        self._parse("xl/styles.xml", lambda tag, attributes: None, [], max_bytes=2**26)
        self._text_sizes = self._shared_string_sizes()

    def scan(self, name: str) -> SheetScan:
        handler = _SheetHandler(SheetScan(name), self._text_sizes)
        self._parse(self.paths[name], handler.start, handler.text, max_bytes=_MAX_SHEET_BYTES)
        handler.finish(distrust_zeros=self._uncalculated)
        return handler.sheet

    def _add_sheet(self, attributes: Attributes, links: dict[str | None, str]) -> None:
        name = attributes.get("name", "")
        targets = [links.get(value) for key, value in attributes.items() if key.endswith(":id")]
        if name in self.paths or len(targets) != 1 or not targets[0]:
            raise corrupt_workbook()
        self.paths[name] = "xl/" + targets[0].lower().removeprefix("/").removeprefix("xl/")
        if attributes.get("state", "visible") == "visible":
            self.visible.append(name)

    def _shared_string_sizes(self) -> "array[int]":
        """A shared string is stored once in the file, but in memory each cell that holds it gets a copy."""
        sizes, text = array("I"), list[str]()

        def start(tag: str, attributes: Attributes) -> None:
            if tag == "si" or tag.endswith(":si"):
                sizes.append(sum(map(len, text)))
                text.clear()
            if len(sizes) > MAX_CELLS or (attributes and int(attributes.get("uniqueCount", 0)) > MAX_CELLS):
                raise InputError("too_large", f"The workbook has over {MAX_CELLS:,} texts. {_SAVE_AS_CSV}")

        self._parse("xl/sharedstrings.xml", start, text)
        start("si", {})
        return sizes[1:]

    def _elements(self, path: str) -> Iterator[tuple[str, Attributes]]:
        found: list[tuple[str, Attributes]] = []
        self._parse(
            path, lambda tag, attributes: found.append((tag.rpartition(":")[2], attributes)), [], max_bytes=2**24
        )
        return iter(found)

    def _parse(
        self, path: str, start: Callable[[str, Attributes], None], text: list[str], max_bytes: int = _MAX_PART_BYTES
    ) -> None:
        if (part := self._parts.get(path)) is None:
            return
        if part.file_size > max_bytes:
            raise InputError(
                "too_large", f"A part of the workbook is over {max_bytes:,} bytes once unpacked. {_SAVE_AS_CSV}"
            )
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = start
        parser.CharacterDataHandler = text.append
        parser.StartDoctypeDeclHandler = _refuse_entities
        try:
            for chunk in read_member(self._archive, part):
                parser.Parse(chunk)
            parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError, OverflowError) as error:
            raise corrupt_workbook() from error


class _SheetHandler:
    """Handles a sheet's XML elements. A cell is recorded when the next one starts, which saves a call per end tag."""

    def __init__(self, sheet: SheetScan, text_sizes: "array[int]") -> None:
        self.sheet = sheet
        self.text: list[str] = []
        self._text_sizes = text_sizes
        self._text_size = 0
        self._row = self._column = -1
        self._first_column, self._last_column = 2**31, 0
        self._kind = "n"
        self._has_value = self._has_formula = False
        self._zeros: defaultdict[int, list[int]] = defaultdict(list)
        self._calculated: set[int] = set()

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "v" or tag == "is":
            self._has_value = True
            self.text.clear()
        elif tag == "c":
            self._close_cell()
            self._kind = attributes.get("t", "n")
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                self._row, self._column = int(place[len(letters) :]) - 1, _column_number(letters)
            else:
                self._column += 1
        elif tag == "row":
            self._close_cell()
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif tag == "f":
            self._has_formula = True
        elif ":" in tag and tag != "xm:f":
            self.start(tag.rpartition(":")[2], attributes)
        elif tag not in ("t", "r") and self._kind != "inlineStr":
            self._close_cell()

    def finish(self, *, distrust_zeros: bool) -> None:
        """Some programs store 0 for every formula, and ask for the workbook to be calculated when it is opened."""
        self._close_cell()
        if distrust_zeros:
            for column in self._zeros.keys() - self._calculated:
                self.sheet.errors[column] |= dict.fromkeys(self._zeros[column], NO_RESULT)

    def _close_cell(self) -> None:
        if not (self._has_value or self._has_formula):
            return
        sheet, row, column, kind = self.sheet, self._row, self._column, self._kind
        sheet.filled += 1
        if not 0 <= row < sheet.height or column not in sheet.columns or sheet.filled > MAX_CELLS:
            self._extend_bounds()
        if kind != "n" or self._has_formula:
            self._record_cell("".join(self.text).strip() if self._has_value else "")
        self._has_value = self._has_formula = False

    def _record_cell(self, value: str) -> None:
        sheet, row, column, kind = self.sheet, self._row, self._column, self._kind
        if kind == "e":
            sheet.errors[column][row] = value[:20] or NO_RESULT
        elif self._has_formula and not value and (kind == "n" or not self._has_value):
            sheet.errors[column][row] = NO_RESULT
        elif self._has_formula and value == "0":
            self._zeros[column].append(row)
        elif self._has_formula:
            self._calculated.add(column)
        if kind not in ("n", "d"):
            sheet.text_rows[column].append(row)
            self._text_size += self._text_sizes[int(value)] if kind == "s" and value else len(value)
            if self._text_size > _MAX_TEXT:
                raise InputError("too_large", f"The sheet holds over {_MAX_TEXT:,} characters of text. {_SAVE_AS_CSV}")

    def _extend_bounds(self) -> None:
        sheet, row, column = self.sheet, self._row, self._column
        if min(row, column) < 0:
            raise corrupt_workbook()
        sheet.columns.add(column)
        sheet.height = max(sheet.height, row + 1)
        self._first_column = min(self._first_column, column)
        self._last_column = max(self._last_column, column)
        if max(sheet.filled, sheet.height * (self._last_column - self._first_column + 1)) > MAX_CELLS:
            detail = (
                f"Sheet {quote(sheet.name)} spans over {MAX_CELLS:,} cells by {cell_name(row, column)}. "
                "Clear any stray cells far from the table, or save it as CSV or Parquet."
            )
            raise InputError("too_large", detail)


def cell_name(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def corrupt_workbook() -> InputError:
    return unreadable("The workbook is damaged or cut short. Save it again, as xlsx or CSV.")


@lru_cache(maxsize=2**14)
def _column_number(letters: str) -> int:
    if not (letters.isascii() and letters.isalpha() and len(letters) <= 3):
        raise corrupt_workbook()
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1])) - 1


def _refuse_entities(*_: object) -> None:
    raise corrupt_workbook()
