import io
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import polars as pl
from numpy.testing import assert_allclose

import riskcast
from riskcast_service.datasets import store
from tests import books
from tests.api import BOOK, SPEC, assert_problem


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
    monkeypatch.setattr(store, "_CELLS_PER_CHUNK", 1000)
    book = books.month_ends(BOOK).with_columns(pl.col("id").str.slice(1), pl.lit("?").alias("^.*$"))
    month = pl.col("t").rank("dense")
    middle, late = io.BytesIO(), book.filter(month >= 7).with_columns(pl.col("t").dt.strftime("%d/%m/%Y"))
    book.filter(month.is_between(4, 8)).cast({"id": pl.Float64}).write_parquet(middle)
    client.upload(book.filter(month <= 4))
    client.upload(middle.getvalue(), mode="append")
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
    assert_problem(misplaced, 422, "invalid_request", "form fields")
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
