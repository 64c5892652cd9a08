"""Properties: any table reads back from any form, and any bytes give a table or a refusal."""

import csv
import gzip
from contextlib import suppress
from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import riskcast
from riskcast.io import encoding
from riskcast.io.dates import read_dates
from riskcast.io.files import read_file
from riskcast.io.numbers import read_numbers
from riskcast.io.table import LINE, FrameTable, user_columns
from tests.books import parquet
from tests.io.forms import as_csv, as_json_lines, as_xlsx, cells, unzipped, zipped

AWKWARD = "ab07 .,;|\t\n\"'é=*^$-"
TEXT = st.text(AWKWARD, min_size=1, max_size=6).map(str.strip).filter(bool)
# A spreadsheet keeps 15 digits.
NUMBERS = st.floats(-1e18, 1e18).map(lambda number: float(f"{number:.15g}")) | st.integers(-(10**9), 10**9).map(float)
KINDS = {"text": TEXT, "number": NUMBERS, "date": st.dates(date(1901, 1, 1), date(2100, 1, 1))}


@st.composite
def tables(draw):
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4))
    names = [f"{kind}{at}{draw(st.sampled_from(['', ' é', '.*$']))}" for at, kind in enumerate(kinds)]
    rows = draw(st.lists(st.tuples(*(st.none() | KINDS[kind] for kind in kinds)), min_size=1, max_size=8))
    return [["id", *names], *([f"{at:03}", *row] for at, row in enumerate(rows))]


def as_parquet(rows):
    return parquet(pl.DataFrame([pl.Series(name, values) for name, *values in zip(*rows, strict=True)]))


TEXT_FORMS = st.builds(
    partial,
    st.just(as_csv),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    delimiter=st.sampled_from(",;|\t"),
    lineterminator=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
FORMS = TEXT_FORMS | st.sampled_from([as_xlsx, as_json_lines, as_parquet])
PACKINGS = st.sampled_from([bytes, gzip.compress, lambda content: zipped({"data": content})])


@settings(max_examples=80)
@given(tables(), FORMS, PACKINGS, st.sampled_from([16, 61, 2**20]))
def test_a_table_reads_back_the_same_from_every_form(rows, write, pack, block_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoding, "BLOCK_BYTES", block_bytes)
        frame, _ = read_file(pack(write(rows)))
    assert user_columns(frame) == rows[0]
    for name, *values in zip(*rows, strict=True):
        column = FrameTable(frame, (), "id").column(name, np.arange(frame.height))
        if name.startswith("number"):
            assert_array_equal(read_numbers(column), np.array(values, dtype=float))
        elif name.startswith("date"):
            assert_array_equal(read_dates(column, None), pl.Series(values, dtype=pl.Date).cast(pl.Float64))
        else:
            assert column.cells.to_list() == values


@settings(max_examples=60)
@given(st.lists(st.text('a1 ,"\n\0', max_size=5), min_size=3, max_size=12), st.integers(1, 30))
def test_the_polars_and_csv_parsers_agree_wherever_the_blocks_end(pieces, block_bytes):
    def outcome():
        try:
            frame, notices = read_file(content, separator=",", header_row=1)
        except riskcast.InputError as error:
            return error.code
        return cells(frame), frame[LINE].to_list(), notices

    content = (
        "p,q\n" + "".join(f"x{piece}," if at % 2 == 0 else f"{piece}\n" for at, piece in enumerate(pieces))
    ).encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("riskcast.io.delimited._BlockParser._parse_with_polars", lambda *_: None)
        careful = outcome()
    with pytest.MonkeyPatch.context() as patch:
        assert outcome() == careful
        patch.setattr(encoding, "BLOCK_BYTES", block_bytes + 8)
        patch.setattr("riskcast.io.delimited._SAMPLE_BYTES", 4)
        assert outcome() == careful


def read_or_refuse(content):
    with suppress(riskcast.InputError):
        frame, _ = read_file(content)
        assert frame.height > 0
        assert user_columns(frame)


STARTS = st.sampled_from([b"", b"a,b\n", b'{"a":', b"PAR1\0", b"PK\3\4", b"\x1f\x8b", b"\xff\xfe"])


@settings(max_examples=250)
@given(STARTS, st.binary() | st.text('ab1.,;"\n\r\t *^$é{}:[]').map(str.encode))
def test_any_bytes_give_a_table_or_a_refusal(start, content):
    read_or_refuse(start + content)


ROWS = [["id", "on", "x"], *([f"s{at}", date(2024, 1, 1 + at), at / 8] for at in range(5))]
SOUND = [
    as_csv(ROWS),
    as_json_lines(ROWS),
    as_parquet(ROWS),
    zipped({"a.csv": as_csv(ROWS)}),
    gzip.compress(as_csv(ROWS), mtime=0),
]
PARTS = unzipped(as_xlsx(ROWS))
EDITS = st.lists(
    st.tuples(st.integers(0, 10**6), st.integers(0, 2), st.binary(max_size=2) | st.text("09AZ<>").map(str.encode)),
    min_size=1,
    max_size=3,
)


def mutated(content, edits):
    for place, removed, added in edits:
        at = place * 7919 % len(content)
        content = content[:at] + added + content[at + (len(added) if removed == 2 else removed) :]
    return content


@settings(max_examples=150)
@given(st.sampled_from(SOUND), EDITS)
def test_a_damaged_file_gives_a_table_or_a_refusal(content, edits):
    read_or_refuse(mutated(content, edits))


@settings(max_examples=50)
@given(st.sampled_from([name for name in PARTS if name.startswith("xl/") and "theme" not in name]), EDITS)
def test_a_damaged_workbook_gives_a_table_or_a_refusal(part, edits):
    read_or_refuse(zipped(PARTS | {part: mutated(PARTS[part], edits)}))
