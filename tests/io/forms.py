"""Rows of plain values, written in the forms that users' programs give them."""

import csv
import io
import json
import zipfile
from datetime import date

import xlsxwriter

from riskcast.io.files import read_batches
from riskcast.io.reading import FileOptions, ReadState
from riskcast.io.table import user_columns


def as_csv(rows, encoding="utf-8", **dialect):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue().encode(encoding)


def as_json_lines(rows):
    header, *body = rows
    return "".join(
        json.dumps(dict(zip(header, row, strict=True)), default=date.isoformat) + "\n" for row in body
    ).encode()


def as_xlsx(rows, **options):
    return workbook({"Data": rows}, **options)


def workbook(sheets, **options):
    """A cell that is a function is called with the sheet, its row and its column."""
    plain = {"strings_to_formulas": False, "strings_to_urls": False, "default_date_format": "dd/mm/yyyy"}
    with xlsxwriter.Workbook(content := io.BytesIO(), plain | options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.book = book
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    if callable(cell):
                        cell(sheet, row, column)
                    else:
                        (sheet.write_string if isinstance(cell, str) else sheet.write)(row, column, cell)
    return content.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return content.getvalue()


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def with_part(content, name, old, new):
    """A workbook with its XML edited."""
    parts = unzipped(content)
    assert old in parts[name]
    return zipped(parts | {name: parts[name].replace(old, new)})


def cells(frame):
    return [list(row) for row in zip(*(frame[name] for name in user_columns(frame)), strict=True)]


def reading(content, **options):
    list(read_batches(io.BytesIO(content), intake := ReadState(FileOptions(**options))))
    return {name: value for name, value in vars(intake.reading).items() if value}
