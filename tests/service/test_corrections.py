"""Upserts, removals, reads by subject, erasure and pruning of stored datasets."""

import io
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sqlalchemy import func, select

import riskcast
from riskcast.io.ids import id_texts, loose_keys
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable
from riskcast_service.datasets import chunks, index, lineage, store
from riskcast_service.datasets.erasing import remove_subjects
from riskcast_service.datasets.subjects import read_subjects
from riskcast_service.orm.datasets import DatasetChunk, SubjectPage
from tests import books
from tests.api import BOOK, SPEC, assert_problem
from tests.books import parquet
from tests.io.forms import workbook

MONTHLY = SPEC | {"period": "month"}


def read(client, version=None, name="book", ids=None, columns=None):
    with client.worker.sessions() as session:
        found = store.get_version(session, name=name, version=version)
        if ids is None:
            return store.read_rows(session, found, columns=columns)[0]
        return read_subjects(session, found, column="id", ids=ids, columns=columns or found.columns)[0]


def erase(client, *ids, name="book", **options):
    with client.worker.sessions() as session, session.begin():
        return remove_subjects(session, store.get(session, name=name), column="id", ids=ids, **options)


def stored(client, name="id"):
    """Every cell of a column that the database holds, in chunks and in the pages of indexes."""
    with client.worker.sessions() as session:
        frames = [pl.read_parquet(io.BytesIO(each)) for each in session.scalars(select(DatasetChunk.parquet))]
        frames += [pl.read_ipc_stream(each) for each in session.scalars(select(SubjectPage.arrow)) if each]
    return {cell for frame in frames if name in frame for cell in id_texts(frame[name])}


def change(response):
    assert response.status_code == 201, response.text
    view = response.json()
    return view["added"], view["replaced"], view["removed"], *(each["code"] for each in view["warnings"])


def test_a_corrected_tape_fits_as_the_clean_one_does(client):
    book = books.month_ends(BOOK).with_columns(pl.col("id").str.slice(1).cast(pl.Int64))
    last = book.filter(pl.col("t") == pl.col("t").max())
    wrong, month = book.filter(pl.col("id") % 7 == 0, pl.col("t") < last["t"][0]), last["t"][0]
    client.upload(book.filter(pl.col("t") < month))
    first = read(client)
    assert_problem(client.upload(wrong, mode="upsert"), 422, "key_needed", "`key`")
    client.ok("PUT", "/v1/models/m", json=MONTHLY)

    # A conflicting append, and then a month under a mistyped year, which a later append builds on.
    conflict = client.upload(wrong.with_columns(x=9.5), mode="append").json()
    assert [each["verdict"] for each in conflict["models"]] == ["refit_fails"]
    client.upload(last.with_columns(t=pl.lit("2091-13-31")), mode="append")
    client.upload(last.head(3), mode="append")
    fix = pl.concat([wrong, last]).cast({"id": pl.Float64}).with_columns(pl.col("t").dt.strftime("%d.%m.%Y"))
    fix = fix.rename({"id": " ID"}).write_csv(separator=";", decimal_comma=True).encode()
    assert change(client.upload(fix, mode="upsert")) == (last.height - 3, wrong.height + 3, wrong.height)
    removal = client.upload(b"t\n2091-13-31\n1999-01-31\n", mode="remove", key="T")
    assert change(removal) == (0, 0, last.height, "keys_not_found")
    assert (removal.json()["rows"], removal.json()["key"]) == (book.height, ["t"])

    job = client.refit(MONTHLY)
    assert not [each for each in job["result"]["warnings"] if each["detail"].startswith("Version")]
    found = pl.DataFrame(client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"])["estimate", "std_error"]
    assert_allclose(found, books.estimates(riskcast.fit(book, MONTHLY)), rtol=1e-8)
    assert read(client, 1).equals(first)

    # The live snapshot's data and a queued job's are kept, whatever their age.
    before, answer = read(client, 6), client.score(subjects=books.one({"t": str(month), "x": 0.5, "grade": "A"})).json()
    queued = client.queue(MONTHLY, dataset_version=2)
    client.upload(last.head(1), mode="append", base_version=1)
    assert read(client).height == first.height + 1
    trial = client.ok("POST", "/v1/datasets/book/prune", json={"keep": 1, "dry_run": True})
    assert read(client, 1).equals(first)
    assert client.ok("POST", "/v1/datasets/book/prune", json={"before": "2001-01-01"})["pruned"] == []
    done = client.ok("POST", "/v1/datasets/book/prune", json={"keep": 1, "before": "2999-01-01"})
    assert done == trial | {"dry_run": False}
    assert (done["pruned"], [each["version"] for each in done["kept"]]) == ([1, 3, 4, 5], [2, 6])
    assert queued["id"] in done["kept"][0]["reason"]
    assert done["bytes_freed"] > 0
    assert "2091-13-31" not in stored(client, "t")
    assert read(client, 6).equals(before)
    assert client.score(subjects=books.one({"t": str(month), "x": 0.5, "grade": "A"})).json() == answer
    assert client.ok("GET", "/v1/datasets/book/versions/1")["pruned_at"]
    assert_problem(client.post("/v1/models/m/refits", json={"dataset_version": 3}), 404, "dataset_version_pruned")
    assert_problem(client.post("/v1/datasets/book/prune", json={}), 422, "invalid_request", "`keep`")
    audited = [each for each in client.ok("GET", "/v1/audit")["items"] if each["action"] == "dataset_pruned"]
    assert [each["detail"]["versions"] for each in audited] == [[1, 3, 4, 5]]


def test_keys_match_by_meaning_and_doubt_is_refused(client):
    def upsert(content, name="book", **fields):
        return client.upload(content, name, mode="upsert", **fields)

    client.upload(b"id,t,x\n7,2024-01-31,1\n7,2024-02-29,2\n008,2024-01-31,3\nab,2024-01-31,4\n9,2024-01-31,5\n")
    typed = pl.DataFrame({"x": [1.5], "t": [datetime(2024, 1, 31)], "id": [Decimal("7.00")]})  # noqa: DTZ001
    assert change(upsert(parquet(typed), key="id, t")) == (0, 1, 0)
    assert change(upsert(b'{"id": 7, "t": 20240229, "x": 6}\n{"id": "7", "t": "Mar-2024", "x": 7}\n')) == (1, 1, 0)
    assert change(upsert(b"id,t,x\n9,31/01/2024,8\n9.0,2024-01-31,8\n")) == (0, 1, 0, "repeated_rows")
    assert change(upsert(b"id,t,x\nAB,2024-01-31,9\n")) == (1, 0, 0, "respelt_id")
    assert change(upsert(b"id,t,x,y\n008,2024-01-31,10,new\n")) == (0, 1, 0, "columns_added")
    assert read(client)["x", "y"].rows() == [*((x, None) for x in ("4", "1.5", "6", "7", "8", "9")), ("10", "new")]

    for content, code, words in [
        (b"id,t,x,y\n9,2024-01-31,1,\n7,2024-01-31,1,\n9,2024-01-31,2,\n", "duplicate_key", "Lines 2 and 4"),
        (b"id,t,x,y\n8,2024-01-31,1,\n", "respelt_id", "'8' at line 2"),
        (b"id,t,x,y\n7,45322,1,\n", "not_a_date", "`data.epoch`"),
        (b"id,t,x,z\n7,2024-01-31,1,\n", "columns_differ", "lacks 'y' and adds 'z'"),
        (b"id,t,x\n7,2024-01-31,1\n", "columns_differ", "lacks 'y'"),
    ]:
        assert_problem(upsert(content), 422, code, words)
    row = b"id,t,x,y\n7,2024-01-31,1,\n"
    assert_problem(upsert(row, key="idd"), 422, "missing_column", "Did you mean 'id'")
    assert_problem(client.upload(row, key="id"), 422, "invalid_request", "`mode`")
    assert_problem(client.upload(row, base_version=1), 422, "invalid_request", "`mode`")
    assert_problem(client.upload(b"t\n2024-01-31\n", mode="remove"), 422, "missing_column", "`key`")
    assert_problem(client.upload(b"id,t\n6,2024-01-31\n", mode="remove"), 422, "keys_not_found")
    listed = client.upload(workbook({"A": [["ID"], [9]]}), mode="remove", key="id")
    assert change(listed) == (0, 0, 1)
    assert change(upsert(row, key="id")) == (0, 1, 2, "several_rows_replaced")

    # A join says how its series is dated, and a model's times may be plain numbers.
    client.upload(b"region,when,rate\nNorth,01/02/2024,1\nSouth,01/02/2024,2\n", "rates")
    join = {"dataset": "rates", "columns": ["rate"], "time": "when", "key": "region", "date_order": "day_first"}
    client.ok("PUT", "/v1/models/m", json=MONTHLY | {"joins": [join]})
    assert_problem(upsert(row), 422, "key_needed", "model 'm' has 'id'", "version 8 has 'id'")
    assert_problem(upsert(b"id,t,x,y\n,2024-01-31,1,\n", key="id,t"), 422, "blank_id", "line 2")
    assert change(upsert(b"region,when,rate\nnorth,2024-02-01,3\nSouth,2024-01-02,4\n", "rates")) == (1, 1, 0)
    client.upload(parquet(pl.DataFrame({"id": ["a", "a"], "t": [0.1 + 0.2, 1.0]})), "visits")
    client.ok("PUT", "/v1/models/m", json=SPEC | {"dataset": "visits"})
    assert change(upsert(b"id;t\na;0,30\na;1\n", "visits")) == (0, 2, 0)

    with ThreadPoolExecutor(3) as pool:
        together = pool.map(lambda _: change(upsert(b"id,t\nb,1\n", "visits")), range(3))
    assert sorted(together) == [(0, 1, 0), (0, 1, 0), (1, 0, 0)]

    sent = [upsert(row, key=key, headers={"Idempotency-Key": "k"}) for key in ("id,t", "id,t", "id")]
    assert sent[0].json() == sent[1].json()
    assert_problem(sent[2], 422, "idempotency_key_reused")


@pytest.mark.parametrize("rounds", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_every_version_reads_as_a_list_of_rows_would_after_any_changes(client, monkeypatch, rounds):
    monkeypatch.setattr(chunks, "_CELLS_PER_CHUNK", 100)
    monkeypatch.setattr(index, "_CELLS_PER_PAGE", 40)
    random, expected, erased = np.random.default_rng(rounds), {}, set()
    steps = [
        "replace",
        *random.permutation(["append", "upsert", "upsert", "remove", "erase", "prune", "branch"] * rounds),
    ]
    for step, mode in enumerate(steps):
        latest = max(expected, default=0)
        if mode == "erase":
            erased.add(subject := expected[latest][0][0])
            erase(client, subject)
            expected = {number: [row for row in rows if row[0] != subject] for number, rows in expected.items()}
            expected[latest + 1] = expected[latest]
        elif mode == "prune":
            for number in client.ok("POST", "/v1/datasets/book/prune", json={"keep": 2})["pruned"]:
                del expected[number]
            assert stored(client, "x") == {row[2] for rows in expected.values() for row in rows}
        else:
            base = min(expected) if mode == "branch" else latest
            keys = {(f"s{at // 5}", str(at % 5)) for at in random.choice(60, 30) if f"s{at // 5}" not in erased}
            rows = [(*key, f"{step}:{at}") for at, key in enumerate(sorted(keys))]
            frame = pl.DataFrame(rows, ["id", "t", "x"], orient="row")
            fields = {"mode": "append", "base_version": base} if mode == "branch" else {"mode": mode}
            fields |= {"key": "id,t"} if mode in ("upsert", "remove") else {}
            change(client.upload(parquet(frame.cast({"t": pl.Int32})) if step % 2 else frame, **fields))
            earlier = [row for row in expected.get(base, []) if "key" not in fields or row[:2] not in keys]
            expected[latest + 1] = earlier + (rows if mode != "remove" else [])
        for number in {min(expected), max(expected)} if mode in ("erase", "prune") else [max(expected)]:
            whole, some = read(client, number), read(client, number, ids=["s1", "s2", "s11", "nobody"])
            assert whole["id", "t", "x"].cast(pl.String).rows() == expected[number]
            wanted = whole.filter(pl.col("id").is_in(["s1", "s2", "s11"]))
            assert some.cast(pl.String)[whole.columns].equals(wanted.cast(pl.String))
        assert not erased & stored(client)


def test_a_subject_is_read_from_a_small_part_of_the_dataset(client, monkeypatch):
    def month(number):
        return pl.DataFrame({"id": range(3000), "t": date(2024, number, 1), "x": number, "y": "why"})

    def bytes_read(version=None):
        sizes = []
        with monkeypatch.context() as patch:
            patch.setattr(lineage.Chunk, "fetch", None)
            patch.setattr(pl, "read_ipc_stream", lambda page: sizes.append(len(page)) or read_page(page))
            return read(client, version, ids=[7], columns=["x"])["id", "x", "y"].rows(), sum(sizes)

    read_page = pl.read_ipc_stream
    monkeypatch.setattr(index, "_CELLS_PER_PAGE", 600)
    client.upload(month(1))
    client.upload(month(2), mode="append")
    assert stored(client) == set(map(str, range(3000)))
    assert read(client, ids=["7.0", 3000], columns=["x"]).height == 2
    client.upload(month(3), mode="append")
    rows, size = bytes_read()
    with client.worker.sessions() as session:
        assert 0 < size < session.scalar(select(func.sum(func.length(SubjectPage.arrow)))) / 30
    assert rows == [("7", x, None) for x in "123"]
    assert bytes_read(1)[0] == rows[:1]
    assert read(client, ids=[7], columns=["y"])["x", "y"].rows() == [(None, "why")] * 3
    assert bytes_read()[0] == rows
    assert read(client, ids=["nobody"]).is_empty()

    # The mark of a file that shows none is that of the file before, though the subject is not in that one.
    client.upload(b"id;x\na;0,5\n")
    client.upload(b"id;x\nb;1.200\n", mode="append")
    assert stored(client) == {*map(str, range(3000)), "a", "b"}
    assert read_numbers(FrameTable(read(client, ids=["b"]), (), "").column("x", np.arange(1))) == [1200]
    odd = {"id": ["007"], "a": [[1]], "b": [Decimal("1.5")], "c": [None], "^.*$": [True]}
    client.upload(parquet(pl.DataFrame(odd)))
    assert read(client, ids=[7]).to_dicts() == read(client).to_dicts()

    # Stored indexes depend on these, and on the two ways of finding a key agreeing.
    assert index.hashes(pl.Series(["007", "7.0", "Ab-1"])).to_list() == [1790921346, 1790921346, 2558069473]
    plain = pl.Series(["0", "007", "-07", "A_b", "0-0", ""])
    assert loose_keys(plain).equals(loose_keys(plain.extend_constant("é", 1))[:-1])


def test_an_erasure_takes_a_subject_and_no_other_and_readers_never_see_half_of_it(client, monkeypatch):
    client.upload(b"loan,x\n7,0\n")
    client.upload(b"id,x\n7,1\n8,2\n10,3\n")
    client.upload(b"ID,x\n0007,4\n0008,5\n", mode="append")
    client.upload(parquet(pl.DataFrame({"id": [7.0, 9.0], "x": [6, 7]})), mode="append")
    client.upload(b"id,x\n7,1\n007,2\n12,3\n", "two")
    hashes = {each["content_hash"] for each in client.ok("GET", "/v1/datasets/book/versions")["items"][:3]}
    assert vars(erase(client, 7, "nobody")) == {
        "rows": 3,
        "versions": [2, 3, 4],
        "found": {"7"},
        "spellings": {"7", "0007"},
        "similar": set(),
        "versions_without_column": [1],
    }
    versions = client.ok("GET", "/v1/datasets/book/versions")["items"]
    assert [each["rows"] for each in versions] == [4, 4, 3, 2, 1]
    assert len(hashes | {each["content_hash"] for each in versions}) == 8
    assert versions[0]["mode"] == "erase"
    for rows in (1, 0):
        removal = erase(client, 7, name="two")
        assert (removal.rows, removal.similar) == (rows, {"007"})

    client.upload(b"id,x\n7,1\n", "three")
    assert erase(client, "007", name="three", exactly=["007"]).similar == {"7"}

    def erasing_meanwhile(subject):
        def fetch(chunk, session):
            content = real(chunk, session)
            patch.undo()
            erase(client, subject)
            return content

        patch.setattr(lineage.Chunk, "fetch", fetch)

    real, patch = lineage.Chunk.fetch, monkeypatch
    erasing_meanwhile(8)
    assert read(client, 4, ids=[8, 10])["x"].to_list() == ["3"]
    assert not {"8", "0008"} & stored(client)
    erasing_meanwhile(10)
    with client.worker.sessions() as session, books.refused("dataset_changed"):
        store.read_rows(
            session, store.get_version(session, name="book", version=4), columns=None, row_filter=lambda x: x
        )
    assert read(client, 2).is_empty()

    # A deletion may not leave a pruned version as the latest, and frees what was kept for the deleted one.
    client.ok("POST", "/v1/datasets/book/prune", json={"keep": 1})
    assert_problem(client.delete("/v1/datasets/book/versions/7"), 409, "in_use", "pruned")
    client.upload(b"id,x\nnew,1\n")
    client.ok("DELETE", "/v1/datasets/book/versions/7")
    assert stored(client) == {"new", "7", "12"}  # The 007 of the other dataset is stored as a number.
