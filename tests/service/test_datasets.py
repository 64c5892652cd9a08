import errno
import gzip
import io
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskcast
from riskcast.io import encoding
from riskcast.io.files import read_batches, read_file
from riskcast.io.numbers import read_numbers
from riskcast.io.reading import FileOptions, ReadState
from riskcast.io.table import FrameTable
from riskcast_service.datasets import chunks, routes, store
from tests import books
from tests.api import BOOK, SPEC, assert_problem
from tests.books import parquet
from tests.io.forms import as_csv, workbook, zipped


def test_an_upload_is_described_listed_and_hashed(client):
    response = client.upload()
    version = response.json()
    assert response.status_code == 201
    assert (version["version"], version["rows"], version["columns"], version["warnings"]) == (
        1,
        BOOK.height,
        BOOK.columns,
        [],
    )
    assert version["content_hash"] == sha256(BOOK.write_csv().encode()).hexdigest()
    assert client.ok("GET", "/v1/datasets/book/versions/1") == version
    assert client.upload(BOOK.head(5)).json()["rows"] == 5
    assert client.ok("GET", "/v1/datasets")["items"][0]["latest"]["version"] == 2
    page = client.ok("GET", "/v1/datasets/book/versions", params={"limit": 1, "offset": 1})
    assert (page["items"], page["total"]) == ([version], 2)


def test_appended_files_of_any_kind_equal_one_clean_file(client, monkeypatch):
    monkeypatch.setattr(chunks, "_CELLS_PER_CHUNK", 1000)
    book = books.month_ends(BOOK).with_columns(pl.col("id").str.slice(1), pl.lit("x?").alias("^.*$"))
    month = pl.col("t").rank("dense")
    late = book.filter(month >= 7).with_columns(pl.col("t").dt.strftime("%d/%m/%Y"))
    client.upload(book.filter(month <= 4))
    client.upload(parquet(book.filter(month.is_between(4, 8)).cast({"id": pl.Float64})), mode="append")
    reordered = late[late.columns[::-1]].rename({"status": "Status"})
    last = client.upload(reordered.write_csv(separator=";", decimal_comma=True).encode(), mode="append").json()
    assert (last["version"], last["mode"], last["columns"]) == (3, "append", book.columns)

    spec = SPEC | {"period": "month"}
    assert client.refit(spec)["error"] is None
    snapshot = client.ok("GET", "/v1/models/m/snapshots/1")
    assert snapshot["diagnostics"]["data"]["duplicate_rows"] == last["rows"] - book.height > 0
    found = pl.DataFrame(snapshot["coefficients"])["estimate", "std_error"]
    assert_allclose(found, books.estimates(riskcast.fit(book, spec)), rtol=1e-8)


def test_a_bad_cell_is_traced_to_its_file_and_line(client):
    client.upload()
    client.upload(b"id,t,status,x,flag,grade\nnew,0,current,oops,0,A\nnew,1,current,1,0,A\n", mode="append")
    assert "'oops' at line 2 of version 2 (subject 'new')" in client.refit()["error"]["detail"]


def test_appends_at_the_same_moment_are_all_kept(client):
    client.upload(BOOK.head(1))
    with ThreadPoolExecutor(4) as pool:
        versions = pool.map(lambda at: client.upload(BOOK[at], mode="append").json()["version"], range(1, 9))
    assert sorted(versions) == list(range(2, 10))
    assert client.ok("GET", "/v1/datasets/book")["latest"]["rows"] == 9


def test_a_refused_upload_stores_nothing(client):
    assert_problem(client.upload(b"id,t\n"), 422, "no_rows")
    assert_problem(client.upload(mode="append"), 404, "dataset_not_found")
    assert_problem(client.upload(encoding="klingon"), 422, "unreadable_file", "klingon")
    assert client.ok("GET", "/v1/datasets")["total"] == 0
    client.upload()
    assert_problem(
        client.upload(BOOK.rename({"x": "y"}), mode="append"), 422, "columns_differ", "lacks 'x' and adds 'y'"
    )
    assert_problem(client.upload(mod="append"), 422, "invalid_request", "'mod'")
    misplaced = client.post("/v1/datasets/book/versions?mode=append", files={"file": b"a,b\n1,2\n"})
    assert_problem(misplaced, 422, "invalid_request", "'mode'")
    for mode in ("", ["append", "replace"]):
        assert_problem(client.upload(mode=mode), 422, "invalid_request", "`mode` once")
    assert client.upload().json()["version"] == 2


def test_data_that_something_depends_on_cannot_be_deleted(fitted):
    fitted.upload(mode="append")
    fitted.upload()
    job = fitted.queue()
    assert_problem(fitted.delete("/v1/datasets/book/versions/1"), 409, "in_use", "Version 2 appends")
    assert_problem(fitted.delete("/v1/datasets/book/versions/3"), 409, "in_use", job["id"])
    fitted.ok("POST", f"/v1/jobs/{job['id']}/cancel")
    fitted.ok("DELETE", "/v1/datasets/book/versions/3")
    fitted.ok("DELETE", "/v1/datasets/book/versions/2")
    assert_problem(fitted.delete("/v1/datasets/book/versions/1"), 409, "in_use", "Snapshot 1")
    assert fitted.upload(mode="append").json()["version"] == 4

    assert_problem(fitted.delete("/v1/datasets/book"), 409, "in_use", "Model 'm'")
    assert_problem(fitted.delete("/v1/models/m"), 409, "in_use", "with_snapshots")
    fitted.ok("DELETE", "/v1/models/m?with_snapshots=true")
    fitted.ok("DELETE", "/v1/datasets/book")
    assert_problem(fitted.get("/v1/datasets/book"), 404, "dataset_not_found")
    assert fitted.ok("GET", "/v1/jobs")["total"] == 0


def test_an_append_never_splits_a_subject_in_two(client):
    book = BOOK.with_columns(pl.col("id").str.slice(1).cast(pl.Int64))
    early, late = book.filter(pl.col("t") < 4), book.filter(pl.col("t") >= 4)
    client.upload(early)
    client.upload(parquet(late.cast({"id": pl.Decimal(12, 2)})), mode="append")
    client.refit()
    assert client.ok("GET", "/v1/models/m/snapshots/1")["diagnostics"]["data"]["subjects"] == 200
    client.upload(early)
    client.upload(late.cast({"id": pl.Float64}), mode="append")
    client.refit()
    assert client.ok("GET", "/v1/models/m/snapshots/2")["diagnostics"]["data"]["subjects"] == 200
    client.upload(early)
    client.upload(late.with_columns(pl.col("id").cast(pl.String).str.zfill(6)), mode="append")
    assert client.refit()["error"]["code"] == "respelt_id"


def test_an_upload_with_no_header_takes_names_or_a_layout(client):
    bare = BOOK.write_csv(include_header=False).encode()
    assert "`column_names`" in client.upload(bare).json()["detail"]
    named = client.upload(bare, column_names=", ".join(BOOK.columns)).json()
    assert (named["rows"], named["columns"], named["read_as"]["header_row"]) == (BOOK.height, BOOK.columns, None)
    servicing = b"F20Q10000001|202003|90000.00|0|1|359|||||3.5" + b"|" * 21 + b"\n"
    found, forced = client.upload(servicing).json(), client.upload(servicing, layout="freddie_mac_origination").json()
    assert (found["read_as"]["layout"], found["warnings"]) == ("freddie_mac_servicing", [])
    assert forced["warnings"][0]["code"] == "layout_doubtful"


def test_an_append_inherits_the_decimal_mark_and_its_warnings_reach_the_snapshot(client):
    book = BOOK.with_columns(x=(pl.col("x").clip(-3, 3) * 1000 + 5000).cast(pl.Int64))
    dotted = book.with_columns(pl.col("x").cast(pl.String).str.replace(r"^(\d)", "${1}."))
    client.upload(dotted.head(500).write_csv(separator=";").encode(), decimal=",")
    client.upload(dotted.slice(500).write_csv(separator=";").encode(), mode="append")
    assert client.refit()["result"]["warnings"][0]["detail"].startswith("Version 2: ")
    found = pl.DataFrame(client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"])["estimate", "std_error"]
    assert_allclose(found, books.estimates(riskcast.fit(book, SPEC)))


def test_an_appended_column_of_no_usable_type_is_refused_when_it_is_read(client):
    client.upload()
    client.upload(parquet(BOOK.with_columns(pl.concat_list("x"))), mode="append")
    assert client.refit()["error"]["code"] == "unusable_column"


def test_a_version_deleted_while_it_is_read_gives_no_partial_rows(client):
    client.upload()
    client.upload(mode="append")
    with client.worker.sessions() as session:
        version = store.get_version(session, name="book", version=2)
        client.ok("DELETE", "/v1/datasets/book/versions/2")
        with books.refused("dataset_version_not_found"):
            store.read_rows(session, version, columns=["id"])


def test_a_refit_and_the_deletion_of_its_data_never_both_succeed(client):
    client.ok("PUT", "/v1/models/m", json=SPEC)
    with ThreadPoolExecutor(2) as pool:
        for version in range(1, 16):
            client.upload(BOOK.head(2))
            refit = pool.submit(client.post, "/v1/models/m/refits", json={"dataset_version": version})
            deletion = pool.submit(client.delete, f"/v1/datasets/book/versions/{version}")
            assert (refit.result().status_code, deletion.result().status_code) in ((202, 409), (404, 204))


def test_an_upload_is_read_with_the_options_that_it_reports(client):
    content = zipped({"a.csv": b"run~today\nid~x\ncaf\xe9~1,5\n", "b.xlsx": workbook({"A": [["a", "b"], [1, 2]]})})
    assert_problem(client.upload(content), 422, "ambiguous_file", "`member`", "'a.csv', 'b.xlsx'")
    fields = {
        "format": "csv",
        "member": "a.csv",
        "encoding": "latin-1",
        "separator": "~",
        "decimal": ",",
        "header_row": 2,
    }
    version = client.upload(content, **fields).json()
    assert (version["read_as"], version["columns"]) == (
        fields | {"compression": "zip", "sheet": None, "layout": None},
        ["id", "x"],
    )
    assert client.ok("GET", "/v1/datasets/book/versions/1") == version
    other = client.upload(content, member="b.xlsx", sheet="a").json()
    assert (other["read_as"]["sheet"], other["columns"]) == ("A", ["a", "b"])
    assert other["content_hash"] != version["content_hash"]
    assert_problem(client.upload(separator="ab"), 422, "invalid_request", "`separator`")


def test_an_upload_touches_the_database_only_after_parsing(client, monkeypatch):
    def meanwhile(stream, read_state):
        for at, batch in enumerate(read_batches(stream, read_state)):
            client.ok("PUT", f"/v1/models/m{at}", json=SPEC)
            yield batch

    monkeypatch.setattr(encoding, "BLOCK_BYTES", 2000)
    monkeypatch.setattr("riskcast.io.delimited._SAMPLE_BYTES", 2000)
    monkeypatch.setattr(routes, "read_batches", meanwhile)
    refusal = client.upload(gzip.compress(BOOK.write_csv().encode() + b"1,2,3,4,5,6,7\n"))
    assert_problem(refusal, 422, "unreadable_file", f"Line {BOOK.height + 2} ")
    assert client.ok("GET", "/v1/models")["total"] > 1
    assert client.ok("GET", "/v1/datasets")["total"] == 0


def test_a_full_temporary_folder_is_named(client, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(routes, "TemporaryFile", full)
    assert_problem(client.upload(), 507, "out_of_disk", "temporary folder")


SPELLINGS = [
    "7",
    "007",
    "+7",
    "7.0",
    "1.10",
    "1.200",
    "1,200",
    "0,5",
    "1e3",
    "-0",
    "NA",
    "nan",
    ".",
    "",
    "2024-03-31",
    "9" * 20,
]


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=4),
    st.sampled_from([None, ".", ","]),
    st.sampled_from(",;"),
)
def test_a_stored_column_reads_as_the_original_file_does(cells, decimal, separator):
    def numbers(frame):
        try:
            return str(read_numbers(FrameTable(frame, (), "").column("x", np.arange(frame.height))) + 0)
        except riskcast.InputError as error:
            return error.code

    content = as_csv([["n", "x"], *enumerate(cells)], delimiter=separator)
    (spool := chunks.Spool(io.BytesIO())).fill(
        read_batches(io.BytesIO(content), ReadState(FileOptions(decimal=decimal)))
    )
    (chunk,), (frame, _) = spool, read_file(content, decimal=decimal)
    assert chunks.decode(chunk, ["x"], ["n", "x"], ())["x"].cast(pl.String).equals(frame["x"])
    assert numbers(chunks.decode(chunk, ["x"], ["n", "x"], ["x"])) == numbers(frame)


def test_stored_numbers_are_parsed_unless_they_are_ambiguous(client):
    def read(**arguments):
        with client.worker.sessions() as session:
            return store.read_rows(session, store.get_version(session, name="book", version=None), **arguments)[0]

    client.upload(b"id,X,y\n007,1,1.200\n7,NA,1.300\n")
    client.upload(b"id,X,y\n7,2.50,5%\n", mode="append")
    frame = read(columns=["id", "x", "y"], numbers=["x", "y"])
    assert frame["id", "X", "y"].rows() == [("007", 1.0, "1.200"), ("7", None, "1.300"), ("7", 2.5, "5%")]
    assert read(columns=None, row_filter=lambda rows: rows.filter(id="7"))["X"].to_list() == ["NA", "2.50"]


def test_a_chunk_stored_as_text_alone_still_opens():
    frame, _ = read_file(b"id,x\n007,1.50\n")
    assert chunks.decode(parquet(frame), ["id", "x"], ["id", "x"], ["x"]).drop(chunks.ROW).equals(frame)


def test_a_joined_dataset_cannot_be_deleted_while_it_is_used(client):
    client.upload(BOOK.drop("grade"))
    client.upload(BOOK.group_by("id").first()["id", "grade"], "loans")
    client.refit(SPEC | {"joins": [{"dataset": "loans", "subject": "id", "columns": ["grade"]}]})
    assert_problem(client.delete("/v1/datasets/loans/versions/1"), 409, "in_use", "Snapshot 1")
    assert_problem(client.delete("/v1/datasets/loans"), 409, "in_use", "Model 'm' joins")


def test_values_in_a_request_follow_the_rules_of_values_in_a_file(client):
    book, spec = books.month_ends(BOOK), SPEC | {"period": "month"}
    client.upload(book)
    client.refit(spec)
    model = riskcast.fit(book, spec)

    def as_request(row):
        answer = client.score(subjects=books.one(row)).json()
        return answer.get("code") or pytest.approx(answer["subjects"][0]["event_probability"]["estimate"])

    def as_file(row):
        try:
            frame, _ = read_file(as_csv([["id", *row], ["a", *row.values()]]))
            return model.score(frame).event_probability.estimate[0].tolist()
        except riskcast.InputError as error:
            return error.code

    plain = {"t": "2024-03-31", "x": -0.5, "grade": "C"}
    alike = {
        "t": ["31/03/2024", "Mar-2024", 202403],
        "x": ["-50%", "(0.5)", " -0,5 ", "−5e-1"],
        "grade": [" c ", "\uff23"],
    }
    others = {"t": ["01/02/2024", 45382, ""], "x": ["N/A", None, True, "1,200", "oops", "inf"], "grade": ["", "NA"]}
    for name in plain:
        for value in alike[name]:
            assert as_file(plain) == as_request(plain | {name: value}) == as_file(plain | {name: value})
        for value in others[name]:
            assert as_file(plain) != as_request(plain | {name: value}) == as_file(plain | {name: value})
