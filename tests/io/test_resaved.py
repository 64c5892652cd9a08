"""A loan tape and a patient file, saved again as people, Windows and spreadsheets save them."""

import csv
import gzip
from datetime import date
from functools import cache, partial

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.io.files import read_file
from tests import books
from tests.books import refused
from tests.io.forms import as_csv, as_json_lines, as_xlsx, workbook, zipped

_COMMON = {"x": pl.col("x").round(4), "grade": pl.col("grade").replace({"A": "Café", "B": "Used, old", "C": "new"})}
_AMOUNT = (pl.int_range(pl.len()) * 7919 % 3001 + 500.25).alias("lab_amount")
TAPE = books.month_ends(books.tape(books.start_stop(subjects=40))).with_columns(_AMOUNT, **_COMMON)
VISITS = books.visits(books.start_stop(1, subjects=40, whole_periods=False)).with_columns(
    _AMOUNT, pl.col("id").str.slice(1).cast(pl.Int64), (pl.col("t", "stop") * 365).ceil().cast(pl.Int64), **_COMMON
)
_spec = partial(books.spec, "x", "lab_amount", {"column": "grade", "kind": "category"}, horizon=1, exits=1)
BOOKS = {
    "tape": (TAPE, _spec(period="month", options={"shock": "none"})),
    "visits": (VISITS, _spec(period=365, end_time="stop")),
}


def each(kind, change):
    return lambda rows: [
        rows[0],
        *([change(cell) if isinstance(cell, kind) else cell for cell in row] for row in rows[1:]),
    ]


def first(name, change):
    def edit(rows):
        at = rows[0].index(name)
        rows[1][at] = change(rows[1][at])
        return rows

    return edit


def continental(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) if "!" <= letter <= "~" else letter for letter in text)


SAME = {
    "as it is": lambda rows: rows,
    "title": lambda rows: [["Export"], [], *rows],
    "export details": lambda rows: [["Run by", "risk"], ["Rows", 5], ["On", date(2024, 5, 3)], [], *rows],
    "group names": lambda rows: [["Who", None, None, "What"], *rows],
    "offset": lambda rows: [[], *([None, *row] for row in rows)],
    "empty rows": lambda rows: [*rows[:5], [], [" "], [None] * 3, *rows[5:], [], []],
    "total and remark": lambda rows: [*rows, ["Total", None, None, 12.5], [], ["Source: the ledger"]],
    "SQL client": lambda rows: [rows[0], ["-----"] * len(rows[0]), *rows[1:], [], ["(300 rows affected)"]],
    "two files end to end": lambda rows: [*rows[:50], rows[0], *rows[50:]],
    "section heading": lambda rows: [*rows[:50], [], ["Those outside the policy"], *rows[50:]],
    "columns reversed": lambda rows: [row[::-1] for row in rows],
    "header in capitals": lambda rows: [[f"{name.upper()} " for name in rows[0]], *rows[1:]],
    "spaces around text": each(str, " {}\u00a0".format),
    "accents apart": first("grade", lambda text: text.replace("é", "e\u0301").upper()),
    "full-width word": first("grade", wide),
    "stop after a word": first("grade", "{}.".format),
    "numbers as text": each(int | float, str),
    "exponents": each(float, "{:.10E}".format),
    "whole numbers with a point": each(int, "{}.0".format),
    "thousands commas": each(float, "{:,}".format),
    "decimal commas": each(float, continental),
    "thousands spaces": each(float, lambda number: continental(number).replace(".", "\u00a0")),
    "dollars": each(float, lambda number: f"${number:,}" if number >= 0 else f"(${-number})"),
}
DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d%b%Y", "%Y%m", "%Y-%m-%d 00:00:00.000")
REFUSED = {
    "units row": (lambda rows: [rows[0], [None, "days", None, "mg", None, None], *rows[1:]], "blank_id", "line 2"),
    "names as words": (
        lambda rows: [[name.replace("_", " ") for name in rows[0]], *rows[1:]],
        "missing_column",
        "'lab amount'",
    ),
    "word in a number": (first("x", "about {}".format), "not_a_number", "line 2"),
    "full-width digits": (first("x", lambda number: wide(str(number))), "not_a_number", "line 2"),
    "error": (first("x", lambda _: "#DIV/0!"), "not_a_number", "'#DIV/0!' at line 2"),
    "shortened id": (first("id", lambda _: "1.23457E+15"), "rounded_id", "line 2"),
    "header alone": (lambda rows: rows[:1], "no_rows", "no rows"),
}
CONTAINERS = {
    **{name: partial(as_csv, encoding=name) for name in ("utf-8-sig", "cp1252")},
    "Unicode Text": partial(as_csv, encoding="utf-16", delimiter="\t", lineterminator="\r\n"),
    "semicolons": lambda rows: as_csv(each(float, continental)(rows), delimiter=";", lineterminator="\r"),
    "all quoted": partial(as_csv, quoting=csv.QUOTE_ALL),
    "code fence": lambda rows: b"```csv\n" + as_csv(rows) + b"```\n",
    "zero padding": lambda rows: as_csv(first("grade", "{}\0\0".format)(rows)),
    "JSON Lines": as_json_lines,
    "zip": lambda rows: zipped({"x/tape.CSV": as_csv(rows), "__MACOSX/x/._tape.CSV": b"\0", "README.txt": b"a,b"}),
    "gzipped xlsx": lambda rows: gzip.compress(as_xlsx(rows)),
    "1904 dates": partial(as_xlsx, date_1904=True),
    "inline text": partial(as_xlsx, constant_memory=True),
    "notes first": lambda rows: workbook({"Notes": [["By", "risk"], ["On", "Friday"]], "Data": rows}),
}
both_books = pytest.mark.parametrize("book", BOOKS)
both_formats = pytest.mark.parametrize("write", [as_csv, as_xlsx])


def rows_of(book):
    frame = BOOKS[book][0]
    return [frame.columns, *map(list, frame.rows())]


@cache
def clean(book):
    return books.estimates(riskcast.fit(*BOOKS[book]))


def fit(book, content):
    return books.estimates(riskcast.fit(read_file(content)[0], BOOKS[book][1]))


@both_books
@both_formats
@pytest.mark.parametrize("form", SAME)
@pytest.mark.slow
def test_a_file_typed_another_way_gives_the_clean_coefficients(form, write, book):
    assert_allclose(fit(book, write(SAME[form](rows_of(book)))), clean(book))


@both_books
@pytest.mark.parametrize("form", CONTAINERS)
@pytest.mark.slow
def test_a_file_saved_another_way_gives_the_clean_coefficients(form, book):
    assert_allclose(fit(book, CONTAINERS[form](rows_of(book))), clean(book))


@both_formats
@pytest.mark.parametrize("spelling", DATES)
def test_dates_typed_as_text_give_the_clean_coefficients(spelling, write):
    assert_allclose(fit("tape", write(each(date, lambda day: day.strftime(spelling))(rows_of("tape")))), clean("tape"))


@both_formats
def test_serial_numbers_are_refused_since_their_first_day_is_unknown(write):
    with refused("not_a_date", "at line 2", "serial number", "format the column as dates"):
        fit("tape", write(each(date, lambda day: (day - date(1899, 12, 30)).days)(rows_of("tape"))))


@pytest.mark.parametrize(("book", "write"), [("tape", as_xlsx), ("visits", as_csv)])
@pytest.mark.parametrize("form", REFUSED)
def test_a_file_that_cannot_be_read_for_certain_is_refused_by_its_cause(form, write, book):
    change, code, phrase = REFUSED[form]
    with refused(code, phrase):
        fit(book, write(change(rows_of(book))))
