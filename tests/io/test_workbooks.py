from datetime import date, datetime

import numpy as np
import pytest

from riskcast.io.files import read_file
from riskcast.io.ids import read_ids
from riskcast.io.numbers import read_numbers
from riskcast.io.table import LINE, FrameTable
from tests.books import codes, refused
from tests.io.forms import as_xlsx, cells, reading, unzipped, with_part, workbook, zipped

SHEET = "xl/worksheets/sheet1.xml"
ROWS = [["id", "x"], ["a", 1], ["b", 2]]


def formula(result):
    return lambda sheet, row, column: sheet.write_formula(row, column, "=A1", None, result)


def shown_as(value, pattern):
    return lambda sheet, row, column: sheet.write(row, column, value, sheet.book.add_format({"num_format": pattern}))


def column(*values):
    frame, _ = read_file(as_xlsx([["n", "x"], *enumerate(values)]))
    return FrameTable(frame, (), "n").column("x", np.arange(frame.height))


def test_cells_of_every_type_in_one_column_keep_their_values():
    moment = datetime.fromisoformat("2024-03-31 12:05:01")
    values = ["007", 7, 0.1234567890123, 1e-12, True, date(2024, 3, 31), moment, shown_as(0.125, "0%"), "NA", None]
    expected = ["007", "7", "0.1234567890123", "1e-12", "true", "2024-03-31", str(moment), "0.125", "NA", None]
    assert column(*values).cells.to_list() == expected
    assert column(formula(2.5), formula("text"), formula(0)).cells.to_list() == ["2.5", "text", "0"]


def test_a_number_cell_is_never_read_by_the_marks_of_the_text_around_it():
    assert read_numbers(column(1.234, "0,5", "1.200")).tolist() == [1.234, 0.5, 1200]
    assert read_numbers(column(1.125, "1,200.5", shown_as(0.5, "0%"))).tolist() == [1.125, 1200.5, 0.5]
    with refused("ambiguous_number", "'1,200' at line 3"):
        read_numbers(column(2.5, "1,200"))


def test_ids_that_a_spreadsheet_has_rounded_are_refused():
    assert read_ids(column(123456789012345, "1234567890123456789"))[0] == ["123456789012345", "1234567890123456789"]
    with refused("rounded_id", "line 3", "as text"):
        read_ids(column(1, 1234567890123450))
    assert read_numbers(column(1234567890123450)).tolist() == [1234567890123450]


def test_an_error_cell_is_not_a_blank():
    frame, notices = read_file(as_xlsx([["id", "x"], ["a", formula("#N/A")], ["b", formula("#DIV/0!")]]))
    assert cells(frame) == [["a", "#N/A"], ["b", "#DIV/0!"]]
    assert "1 cell with no value: '#DIV/0!' in B3" in notices[0].detail
    with refused("blank_id", "'#REF!' at line 3"):
        read_ids(column("a", formula("#REF!")))


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v/>", b""])
def test_a_formula_that_was_never_calculated_is_neither_zero_nor_blank(stored):
    frame, notices = read_file(
        with_part(as_xlsx([*ROWS, [None, formula(0)]]), SHEET, b"<v>0</v></c></row></sh", stored + b"</c></row></sh")
    )
    assert frame["x"].to_list() == ["1", "2", "#UNCALCULATED!"]
    assert "Open the workbook in a spreadsheet" in notices[0].detail


def test_line_numbers_are_the_sheets_row_numbers():
    content = as_xlsx([[], [None, None, "Title"], [], *([None, None, *row] for row in ROWS), [], [None, None, "c", 3]])
    assert read_file(content)[0][LINE].to_list() == [5, 6, 8]
    assert reading(content) == {"format": "xlsx", "sheet": "Data", "header_row": 4}
    assert read_file(as_xlsx([["Run by", "risk"], *ROWS]), header_row=2)[0].columns[:2] == ["id", "x"]


def test_a_sheet_is_guessed_only_if_the_others_are_much_smaller():
    long = [["id", "x", "y"], *([at, at, at] for at in range(30))]
    hidden = [[lambda sheet, *_: sheet.hide()], *long]
    assert codes(read_file(workbook({"A": [["Read me"]], "B": long, "C": hidden}))[1]) == []
    assert codes(read_file(workbook({"Notes": ROWS, "B": long}))[1]) == ["sheet_guessed"]
    for other in (long[:2], [row[:2] for row in long]):
        content = workbook({"Part 1": long, "Part 2": other})
        with refused("ambiguous_file", "`sheet`", "'Part 1', 'Part 2'"):
            read_file(content)
        assert read_file(content, sheet="part 2")[0].height == len(other) - 1
    with refused("unreadable_file", "no sheet 'Z'", "'Part 1'"):
        read_file(content, sheet="Z")


def test_cells_need_no_stated_place_and_tags_may_have_a_prefix():
    rows = "".join(
        f"<x:row><x:c t='inlineStr'><x:is><x:t>{a}</x:t></x:is></x:c>{b}</x:row>"
        for a, b in (("id", "<x:c t='str'><x:v>x</x:v></x:c>"), ("007", "<x:c><x:v>0.1234567890123</x:v></x:c>"))
    )
    sheet = f"<x:worksheet xmlns:x='m'><x:sheetData>{rows}</x:sheetData></x:worksheet>"
    assert cells(read_file(zipped(unzipped(as_xlsx(ROWS)) | {SHEET: sheet}))[0]) == [["007", "0.1234567890123"]]


@pytest.mark.parametrize(
    ("make", "code", "phrase"),
    [
        (
            lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600),
            "unreadable_file",
            "old .xls workbook, or one protected",
        ),
        (lambda: zipped({"mimetype": "application/vnd.oasis"}), "unreadable_file", "not an xlsx"),
        (lambda: as_xlsx([]), "unreadable_file", "no table"),
        (lambda: with_part(as_xlsx(ROWS), SHEET, b"</sheetData>", b""), "unreadable_file", "damaged"),
        (
            lambda: with_part(as_xlsx(ROWS), SHEET, b"<worksheet", b"<!DOCTYPE a><worksheet"),
            "unreadable_file",
            "damaged",
        ),
        (lambda: with_part(as_xlsx(ROWS), SHEET, b'"B3"', b'"XFD1048576"'), "too_large", "XFD1048576"),
        (lambda: as_xlsx([["x" * 32_000] * 100] * 90), "too_large", "characters of text"),
        (
            lambda: with_part(as_xlsx(ROWS), "xl/sharedStrings.xml", b'uniqueCount="4', b'uniqueCount="4000000000'),
            "too_large",
            "texts",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_workbook_that_cannot_be_read_safely_is_refused(make, code, phrase):
    with refused(code, phrase):
        read_file(make())
