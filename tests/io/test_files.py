import gzip
import json
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.io import compression, encoding, layout
from riskcast.io.export import write_file
from riskcast.io.files import read_file
from riskcast.io.frames import to_frame
from riskcast.io.numbers import read_numbers
from riskcast.io.table import LINE, FrameTable
from tests import books
from tests.books import codes, parquet, refused
from tests.io.forms import cells, reading, zipped

BOOK = books.tape(books.start_stop(subjects=60)).with_columns(
    pl.col("x").round(2), pl.col("grade").replace({"A": "Café", "B": "Müller, B"}), amount=pl.col("t") * 250 + 1000
)
SPEC = books.spec("x", "amount", {"column": "grade", "kind": "category"})
TEXT = BOOK.write_csv()
SEMICOLONS = BOOK.write_csv(separator=";", decimal_comma=True)


FORMS = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "parquet": parquet(BOOK),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no last line end": TEXT.rstrip().encode(),
    "tab": BOOK.write_csv(separator="\t").encode(),
    "pipe": BOOK.write_csv(separator="|").encode(),
    "decimal comma": SEMICOLONS.encode(),
    "thousands point": re.sub(r";(\d)(\d{3})\n", r";\1.\2\n", SEMICOLONS).encode(),
    "thousands comma": re.sub(r",(\d)(\d{3})\n", r',"\1,\2"\n', TEXT).encode(),
    "separator hint": f"sep=;\n{SEMICOLONS}".encode(),
    "all quoted": BOOK.write_csv(quote_style="always").encode(),
    "spaces after commas": BOOK.write_csv(separator="|", quote_style="non_numeric").replace("|", ", ").encode(),
    "titles": f"Loan tape\nExported 3 May, 2024\n\n{TEXT}".encode(),
    "title with commas": f"Loans, cars, all pools, as of May 3, 2024\n{TEXT}".encode(),
    "padded titles": f"Loan tape,,,,,,\n,,,,,,\n{TEXT}".encode(),
    "empty rows": (TEXT.replace("\ns2", "\n\n,,,,,,\ns2") + "\n\n").encode(),
    "index column": BOOK.with_row_index("").write_csv().encode(),
    "R's write.table": BOOK.with_row_index("n", 1)
    .cast({"n": pl.String})
    .write_csv(separator=" ", quote_style="non_numeric")
    .removeprefix('"n" ')
    .encode(),
    "psql": (BOOK.write_csv(separator="|").replace("|", " | ").replace("\n", "\n---+---\n", 1) + "(9 rows)\n").encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_clean_files_fit(form):
    model, clean = riskcast.fit(read_file(FORMS[form])[0], SPEC), riskcast.fit(BOOK, SPEC)
    assert model.coefficients()["term"].equals(clean.coefficients()["term"])
    assert_allclose(books.estimates(model), books.estimates(clean))


def test_a_guess_is_reported_and_can_be_overridden():
    assert codes(read_file(FORMS["cp1252"])[1]) == ["encoding_guessed"]
    frame, notices = read_file("id,city\n1,Łódź\n".encode("cp1250"), encoding="cp1250")
    assert (frame["city"][0], notices) == ("Łódź", [])


def numbers(content, **options):
    frame, notices = read_file(content, **options)
    return read_numbers(FrameTable(frame, (), "id").column("x", np.arange(frame.height))).tolist(), codes(notices)


def test_an_ambiguous_column_takes_the_files_decimal_mark_with_a_warning():
    guessed = ["decimal_mark_guessed"]
    assert numbers(b"id;x\n1;1.200\n") == numbers(b"id\tx\n1\t1.200\n") == ([1.2], guessed)
    assert numbers(b"id;x\n1;1.200\n", decimal=",") == ([1200], [])
    assert numbers(b"id;x;y\n1;1.200;0,5\n") == ([1200], guessed)
    assert numbers(b"id;x;y\n1;1,200;0.5\n") == ([1200], [])
    assert numbers(b"id;x\n1;1.200\n2;1.5\n", decimal=",") == ([1.2, 1.5], [])
    assert numbers(b'id,x,flags\n1,4.125,"1,2"\n') == ([4.125], guessed)


def test_a_decimal_mark_leaves_ids_and_odd_names_alone():
    frame, _ = read_file(b"id;^a.*$;*\n1.100;2,5;1\n1100;9,5;2\n")
    assert (frame["id"].to_list(), frame.columns[1:3]) == (["1.100", "1100"], ["^a.*$", "*"])


def test_a_model_of_a_decimal_comma_file_does_not_guess_at_text_with_a_point(tmp_path):
    (tmp_path / "book.csv").write_bytes(FORMS["thousands point"])
    model = riskcast.fit(riskcast.File(tmp_path / "book.csv", decimal=","), SPEC)
    row = {"t": 0, "x": "0,5", "grade": "C"}
    as_number = books.curves(model.score(books.one(row | {"amount": 1250})))
    assert_allclose(books.curves(model.score(books.one(row | {"amount": "1.250,00"}))), as_number)
    assert_allclose(books.curves(model.score(tmp_path / "book.csv")), books.curves(model.score(BOOK)))
    with refused("ambiguous_number", "'1.250'"):
        model.score(books.one(row | {"amount": "1.250"}))


def test_a_bad_cell_far_down_is_refused_by_its_line(tmp_path):
    rows = "".join(f"{at},0,1,default,{at}\n" for at in range(100_000))
    (tmp_path / "book.csv").write_text(f"Title\n\nid,t,stop,status,x\n\n{rows}last,0,1,current,oops\n")
    with refused("not_a_number", "'oops' at line 100005 (subject 'last')"):
        riskcast.fit(tmp_path / "book.csv", books.spec("x", end_time="stop"))


def test_short_rows_are_reported():
    frame, notices = read_file(b"a,b,c\n1,2,3\n4,5\n6,7,8\n")
    assert frame["c"].to_list() == ["3", None, "8"]
    assert "line 3" in notices[0].detail


@pytest.mark.parametrize(
    ("content", "code", "phrase"),
    [
        (b"", "unreadable_file", "no table"),
        (b"a,b\n", "no_rows", "no rows"),
        (b"1,2\n3,4\n", "unreadable_file", "no header"),
        (b"a,b,a\n1,2,3\n", "duplicate_column", "'a'"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "unreadable_file", "Line 3 has 3 cells"),
        (b"a,b\n1,2,3\n4,5,6\n", "unreadable_file", "Line 2 has 3 cells"),
        (b'a,b\n1,2\n3,"4\n5,6\n', "unreadable_file", "line 3"),
        ("a,b\né,è\nà,".encode() + b"\xe9\n", "unreadable_file", "byte at line 3"),
        (b'id,d,x\n1,"Big Al,5\n2,ok,6\n3,"Bob,7\n4,a,8', "unreadable_file", "line 2"),
        (b"PK\x03\x04...", "unreadable_file", "workbook"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00", "unreadable_file", "not text"),
        (b'[{"a": 1},\n{"a": 2}]', "unreadable_file", "no list around"),
        (b'{"a": 1}\n{"a": 2\n', "unreadable_file", "Line 2"),
        (b"BZh91AY&SY", "unreadable_file", "Unpack it"),
        (b"<html><table>", "unreadable_file", "web page"),
        (zipped({}), "unreadable_file", "no file"),
        (zipped({"a.csv": TEXT}, zipfile.ZIP_BZIP2), "unreadable_file", "Deflate"),
        (zipped({"a.csv": TEXT}).replace(b"\x14\0\0\0\x08", b"\x14\0\1\0\x08"), "unreadable_file", "password"),
        (FORMS["gzip"][:-20], "unreadable_file", "gzip"),
        (FORMS["parquet"][:-20], "unreadable_file", "Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(content, code, phrase):
    with refused(code, phrase):
        read_file(content)


@pytest.mark.parametrize("pack", [lambda frame: gzip.compress(frame.write_csv().encode()), parquet])
def test_a_small_file_that_decompresses_past_the_limit_is_refused(pack):
    content = pack(pl.DataFrame({"a": [0] * 500_000, "b": 0}))
    assert len(content) < 100_000
    with refused("too_large", "100,000 bytes"):
        read_file(content, limit=100_000)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_an_extreme_compression_ratio_is_refused_whatever_the_limit(pack, monkeypatch):
    monkeypatch.setattr(compression, "_RATIO_CHECKED_FROM", 10**5)
    assert read_file(pack(TEXT.encode() + TEXT.encode().partition(b"\n")[2] * 20))[0].height == 21 * BOOK.height
    with refused("too_large", "200 times"):
        read_file(pack(b"a,b\n" + b"1,2\n" * 10**6))


def test_the_size_limit_counts_parquet_pages_and_repeated_text():
    for text in (["x" * 10**6], ["x" * 1000] * 1000):
        content = parquet(pl.DataFrame({"a": text}))
        assert len(content) < 10_000
        with refused("too_large", "100,000 bytes"):
            read_file(content, limit=100_000)


@pytest.mark.parametrize(
    "content",
    [
        ",".join(f"c{at}" for at in range(2000)) + "\n" + "1\n" * 5000,
        json.dumps({f"c{at}": 1 for at in range(2000)}) + "\n" + '{"c0":1}\n' * 5000,
    ],
    ids=["csv", "jsonl"],
)
def test_rows_that_leave_out_most_of_many_columns_cannot_fill_the_memory(content, monkeypatch):
    monkeypatch.setattr(layout, "_HARMLESS_CELLS", 1000)
    with refused("too_large", "most of its rows have very few"):
        read_file(content.encode())


def test_the_reading_says_what_was_guessed():
    content = zipped({"out/book.csv": f"Loans\n\n{SEMICOLONS}".encode("cp1252"), "out/.DS_Store": b""})
    found = {"encoding": "cp1252", "separator": ";", "decimal": ",", "header_row": 3}
    assert reading(content) == {"format": "csv", "compression": "zip", "member": "out/book.csv"} | found
    assert reading(gzip.compress(FORMS["parquet"])) == {"format": "parquet", "compression": "gzip"}
    assert reading(b'{"a": 1}\n') == {"format": "jsonl", "encoding": "utf-8"}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (b"a~b\n1~2\n", {"separator": "~"}),
        (b"a b\n1   2\n", {"separator": "space"}),
        (b"run,today\na,b\n1,2\n", {"header_row": 2}),
        (b'{"x": 1}\na,b\n1,2\n', {"format": "csv"}),
        (zipped({"x/1.csv": b"a,b\n1,2\n", "x/2.csv": b"a,b\n3,4\n"}), {"member": "1.csv"}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_an_option_reads_a_file_that_detection_cannot(content, options, tmp_path):
    (path := tmp_path / "data").write_bytes(content)
    frame, _ = to_frame(riskcast.File(path, **options), None)
    assert (frame.columns[:2], cells(frame)) == (["a", "b"], [["1", "2"]])
    if "header_row" not in options:
        with pytest.raises(riskcast.InputError, match=f"`{next(iter(options))}`"):
            to_frame(path, None)


@pytest.mark.parametrize("option", [{"separator": "ab"}, {"header_row": -1}, {"format": "xls"}, {"sheet": 1}])
def test_an_invalid_option_is_refused(option):
    with refused("invalid_request", f"`{next(iter(option))}`"):
        riskcast.File("book.csv", **option)


def test_a_path_that_cannot_be_opened_is_refused(tmp_path):
    for path, cause in ((tmp_path / "absent.csv", "No such file"), (tmp_path, "Cannot open")):
        with refused("unreadable_file", path.name, cause):
            riskcast.fit(path, SPEC)


def test_only_the_named_columns_of_a_file_are_kept(tmp_path):
    (path := tmp_path / "book.csv").write_text("ID,x\n1,2\n")
    assert cells(to_frame(path, ["id"])[0]) == [["1", None]]


def test_a_late_accent_or_damaged_byte_is_found_in_any_block(monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 64)
    assert read_file(b"a,b\r\n" + b"1,2\r\n" * 100 + b"3,caf\xe9\r\n")[0].row(-1)[:3] == ("3", "café", 102)
    with refused("unreadable_file", "byte at line 102"):
        read_file(("a,b\n" + "é,è\n" * 100).encode() + b"3,caf\xe9\n")


def test_json_lines_may_differ_in_keys_and_types(monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 40)
    lines = b'{"id": 1234567890123456789, "x": NaN}\n\n{"x": true, "id": " 007"}\n{"id": 7, "x": 0.5, "late": [1]}\n'
    frame, _ = read_file(lines)
    assert cells(frame) == [["1234567890123456789", None, None], ["007", "true", None], ["7", "0.5", "[1]"]]
    assert frame[LINE].to_list() == [1, 3, 4]
    assert numbers(b'{"x": 1.234}\n{"x": "0,5"}\n')[0] == [1.234, 0.5]


def test_an_unquoted_na_is_a_blank_only_where_all_text_is_quoted_as_by_r():
    from_r = b'"","region","x"\n"1","NA",1e-3\n"2",NA,NA\n"3","a,NA,b",2\n"4",NA,TRUE\n'
    assert cells(read_file(from_r)[0]) == [["NA", "1e-3"], ["a,NA,b", "2"], [None, "TRUE"]]
    assert read_file(b'"id","region"\n"a",NA\n"b",EU\n')[0]["region"].to_list() == ["NA", "EU"]


def test_rows_that_are_not_data_are_left_out_and_named():
    frame, notices = read_file(b"id,t,x\n--,--,--\nTotal,1,\nid,t,x\nb,2,3\nTotal,,5\n\n(2 rows)\n")
    assert cells(frame) == [["Total", "1", None], ["b", "2", "3"]]
    assert codes(notices) == ["rows_skipped"]
    assert "line 2, 4, 6 and 1 more" in notices[0].detail


def test_exported_text_is_never_a_formula(tmp_path):
    write_file(pl.DataFrame({"id": ["=1+1", "@x", "a-b"], "value": -1.5}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "id,value\n'=1+1,-1.5\n'@x,-1.5\na-b,-1.5\n"
