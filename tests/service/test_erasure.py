"""After an erasure, a search of every table finds nothing of the subject, and all else is as it was."""

import io
import json
import sqlite3
import zipfile
from contextlib import closing, suppress
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sqlalchemy import make_url, select

from riskcast_service.erasure import service, snapshots
from riskcast_service.erasure.messages import WITHHELD
from riskcast_service.jobs import leases
from riskcast_service.orm.access import AnsweredRequest
from riskcast_service.orm.base import Base
from riskcast_service.orm.models import Snapshot
from riskcast_workers.attempt import run_attempt
from riskcast_workers.tasks import batch
from tests import books
from tests.api import BOOK, SPEC, assert_problem, in_thread
from tests.console.test_pages import page_text, submit_form
from tests.service.commands import run_command
from tests.stored.test_stored import copy_into

ID, EMPLOYER, PHONE, APPLICANT = "ZQX-4471", "Quuxley Ironworks", "tel 555-0199-77", "ZQX-APPLICANT"
SECRETS = (ID, EMPLOYER, PHONE, APPLICANT)
OPEN = BOOK.filter(t=3, status="current")["id"]
IS_ERASED = pl.col("id") == ID
# Another subject has a like id, so that fits and batches warn of the two.
_TWIN = pl.DataFrame({"id": ID.lower(), "t": [1, 2], "status": "current", "x": 0.0})
TAPE = BOOK.filter((pl.col("id") != OPEN[0]) | (pl.col("t") >= 3)).with_columns(pl.col("id").replace(OPEN[0], ID))
TAPE = pl.concat([TAPE, _TWIN], how="diagonal")
PEOPLE = (
    TAPE.select("id")
    .unique(maintain_order=True)
    .with_columns(
        employer=pl.when(IS_ERASED).then(pl.lit(EMPLOYER)).otherwise("firm " + (pl.row_index() % 2).cast(pl.String)),
        phone=pl.when(IS_ERASED).then(pl.lit(PHONE)),
    )
)
JOINED = books.spec("x", {"column": "employer", "kind": "category", "pool_below": 0.05}) | {
    "dataset": "book",
    "joins": [{"dataset": "people", "subject": "person", "columns": ["employer"]}],
}


def as_text(value):
    if not isinstance(value, bytes):
        return json.dumps(value, default=str, ensure_ascii=False)
    if value.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(value)) as archive:
            return "".join(archive.read(name).decode("latin-1") for name in archive.namelist())
    for read in (pl.read_parquet, pl.read_ipc, pl.read_ipc_stream):
        with suppress(pl.exceptions.PolarsError, OSError):
            return read(io.BytesIO(value)).write_csv() + value.decode("latin-1")
    return value.decode("latin-1")


def holders(client, *texts):
    """Each table and column that holds any of the texts."""
    with client.worker.sessions() as session:
        return {
            f"{table.name}.{name}"
            for table in Base.metadata.sorted_tables
            for row in session.execute(select(table)).mappings()
            for name, value in row.items()
            if (content := as_text(value)) and any(text in content for text in texts)
        }


def in_sqlite_files(url, *texts):
    path = Path(make_url(url).database)
    return any(text.encode() in file.read_bytes() for file in path.parent.glob(f"{path.name}*") for text in texts)


def erase(client, *ids, dataset="book", **fields):
    return client.ok("POST", f"/v1/datasets/{dataset}/erasures", json={"ids": ids, **fields})


def run(client, kind, name="m", **body):
    job = client.ok("POST", f"/v1/models/{name}/{kind}", json=body)
    while client.job(job)["state"] == "queued":
        client.work()
    return client.job(job)


def download(client, job):
    return pl.read_parquet(client.get(job["result"]["download"]).raise_for_status().content)


def codes(answer):
    return [each["code"] for each in answer["warnings"]]


def test_nothing_stored_holds_an_erased_subject_and_snapshots_score_as_before(client, database_url):
    client.upload(TAPE)
    client.upload(PEOPLE.rename({"id": "person"}), "people")
    assert client.refit(JOINED)["state"] == "succeeded"
    # Only the snapshot still says that `people` is joined, and only a batch that `other` has the same ids.
    client.ok("DELETE", f"/v1/jobs/{client.ok('GET', '/v1/jobs')['items'][0]['id']}")
    client.ok("PUT", "/v1/models/m", json=SPEC)
    client.upload(TAPE, "other")
    client.upload(TAPE.filter(IS_ERASED), "unrelated")
    scores = run(client, "batches", dataset="other")
    terms = {"exposure": 100, "loss_given_default": 0.5, "maturity": 3, "periods_per_year": 12, "landmark": 3}
    overlays = [{"name": "watch", "multiplier": 2, "segment": EMPLOYER}]
    losses = run(client, "provisions", segment="employer", overlays=overlays, discount_rate=0.05, **terms)
    client.ok("PUT", "/v1/models/m/recording", json={"enabled": True, "keep_days": 30})
    client.ok("POST", "/v1/models/m/score", json={"ids": [ID, OPEN[1]], "landmark": 3})
    sent = {"subjects": [{"id": APPLICANT, "history": [{"t": 0, "x": 0.5, "employer": EMPLOYER}]}]}
    before = client.ok("POST", "/v1/models/m/score", json=sent)["subjects"][0]["event_probability"]
    conflict = TAPE.filter(IS_ERASED)[0].with_columns(x=7.0)
    assert client.upload(conflict, mode="append").is_success
    with client.worker.sessions.begin() as session:
        stored = {"warnings": [{"code": "respelt_id", "detail": f"{ID!r} is spelt two ways."}]}
        session.add(AnsweredRequest(actor="local", key="k", fingerprint="", answer=stored))
    failed = run(client, "refits")
    assert ID in failed["error"]["detail"]
    assert all(text in client.get("/v1/models/m/snapshots/1").text for text in (ID, EMPLOYER))
    assert holders(client, *SECRETS) >= {
        *("dataset_chunks.parquet", "subject_pages.arrow", "job_outputs.parquet", "snapshots.content"),
        *("jobs.arguments", "jobs.result", "jobs.error", "records.inputs", "records.answer"),
        *("answered_requests.answer", "upload_reports.report"),
    }
    files, others = [download(client, job) for job in (scores, losses)], holders(client, f"{OPEN[1]},")
    assert all(ID in each["id"] for each in files)
    assert files[0]["warnings"].str.contains(ID).all()

    planned = erase(client, ID, APPLICANT, "nobody", dry_run=True)
    assert_frame_equal(download(client, scores), files[0])
    assert not client.ok("GET", "/v1/audit?action=subjects_erased")["items"]
    answer = erase(client, ID, APPLICANT, "nobody")
    assert answer == planned | {"dry_run": False}
    own = TAPE.filter(IS_ERASED).height
    assert {each["dataset"]: each["rows"] for each in answer["datasets"]} == {
        "book": own + 1,
        "other": own,
        "people": 1,
    }
    assert (answer["subject_count"], answer["not_found"], answer["records"]) == (2, ["nobody"], 2)
    assert answer["snapshots"] == [{"model": "m", "snapshot": 1}]
    assert codes(answer) == ["subjects_not_found", *["similar_ids_kept"] * 3]
    # Nothing says that this dataset's ids are the same ones.
    assert holders(client, *SECRETS) == {"dataset_chunks.parquet"}
    assert_problem(client.post("/v1/datasets/unrelated/erasures", json={"ids": [ID]}), 422, "column_needed")
    erase(client, ID, dataset="unrelated", column="id")
    assert holders(client, *SECRETS) == set()
    assert not (database_url.startswith("sqlite") and in_sqlite_files(database_url, *SECRETS))

    assert holders(client, f"{OPEN[1]},") == others
    for job, old in zip((scores, losses), files, strict=True):
        assert_frame_equal(download(client, job).drop("warnings"), old.filter(~IS_ERASED).drop("warnings"))
    totals = client.job(losses)["result"]["expected_loss"]
    assert totals["total"] == losses["result"]["expected_loss"]["total"]
    assert [each["name"] for each in totals["by_segment"]] == ["firm 0", "firm 1"]
    assert client.job(failed)["error"] == {"code": failed["error"]["code"], "detail": WITHHELD}
    assert not any(text in client.get("/v1/models/m/snapshots/1").text for text in SECRETS)
    assert_problem(client.post("/v1/models/m/score", json={"ids": [ID]}), 404, "subject_not_found")
    assert client.ok("POST", "/v1/models/m/score", json=sent)["subjects"][0]["event_probability"] == before
    entry = client.ok("GET", "/v1/audit?action=subjects_erased&target=book")["items"][0]["detail"]
    assert (entry.pop("column"), entry["subject_count"], entry["not_found"]) == ("id", 2, 1)
    assert all(type(count) is int for count in [*entry.pop("rows").values(), *entry.values()])
    # The like id is now the only one, and is still another subject.
    assert erase(client, ID)["not_found"] == [ID]


def test_a_running_job_starts_again_and_a_borrower_takes_its_loans(client, monkeypatch):
    # Loans and borrowers have ids from the same range of numbers.
    loan = pl.col("id").str.slice(1).cast(pl.Int64)
    tape = BOOK.with_columns(id=loan, borrower=loan // 2)
    client.upload(tape)
    client.refit()
    client.upload(tape.drop("borrower").with_columns(pl.col("id").cast(pl.Float64)), "today")
    first, second = next((at, at + 1) for at in range(20, 200, 2) if {f"s{at}", f"s{at + 1}"} <= set(OPEN))
    job, score, answers = (
        client.ok("POST", "/v1/models/m/batches", json={"dataset": "today", "landmark": 3}),
        batch.score_subjects,
        [],
    )

    def erasing_meanwhile(*arguments):
        if not answers:
            answers.append(erase(client, first // 2, column="borrower"))
        return score(*arguments)

    monkeypatch.setattr(batch, "score_subjects", erasing_meanwhile)
    with client.worker.transaction() as session:
        claimed = leases.claim(session, runner="test", lease=client.worker.lease)
    run_attempt(client.worker, claimed, lambda: None)
    assert (answers[0]["restarted_jobs"], client.job(job)["state"]) == ([job["id"]], "queued")
    assert (answers[0]["subject_count"], codes(answers[0])) == (1, [])
    client.work()
    scored = set(download(client, client.job(job))["id"].cast(pl.Float64))
    assert scored >= {int(each[1:]) for each in OPEN} - {first, second}
    assert scored.isdisjoint({first, second})
    assert erase(client, int(other := max(scored)))["outputs"] == [{"job": job["id"], "model": "m", "rows": 3}]
    assert set(download(client, client.job(job))["id"].cast(pl.Float64)) == scored - {other}
    assert [each["rows"] for each in answers[0]["datasets"]] == [tape.filter(borrower=first // 2).height] * 2

    # Under a second model, a loan's id is not taken for a borrower's, and a loan leaves its borrower.
    client.upload(pl.DataFrame({"borrower": [f"{at:04}" for at in range(100)], "age": 40}), "borrowers")
    joins = [{"dataset": "borrowers", "subject": "borrower", "columns": ["age"]}]
    client.ok("PUT", "/v1/models/b", json=books.spec("age", subject="borrower") | {"dataset": "book", "joins": joins})
    path = "/v1/datasets/book/erasures"
    assert_problem(client.post(path, json={"ids": [4]}), 422, "column_needed", "'borrower', 'id'")
    assert_problem(client.post(path, json={"ids": [4], "column": "idd"}), 422, "missing_column", "Did you mean 'id'")
    assert [each["dataset"] for each in erase(client, 4, 5, column="id")["datasets"]] == ["book", "today"]
    assert [each["rows"] > 0 for each in erase(client, 6, column="borrower")["datasets"]] == [True, True, True]
    for ids in ([], [" "], [1.5], [True], [None]):
        assert_problem(client.post(path, json={"ids": ids, "column": "id"}), 422, "invalid_request")
    assert_problem(client.post(path, json={"ids": [1] * 100_001}), 413, "too_large", "MAX_ERASED_SUBJECTS")
    assert_problem(client.post("/v1/datasets/none/erasures", json={"ids": [1]}), 404, "dataset_not_found")


def test_a_borrowers_loans_go_from_tables_that_know_only_the_loan_and_from_a_series_of_its_own(client):
    loans = BOOK.with_columns(pl.col("id").replace({OPEN[0]: ID, OPEN[1]: f"{ID}-2"}))
    is_theirs = pl.col("id").str.starts_with(ID)
    client.upload(loans.with_columns(borrower=pl.when(is_theirs).then(pl.lit(APPLICANT)).otherwise("b" + pl.col("id"))))
    client.upload(loans, "today")
    client.upload(loans.select("id", "t", paid=pl.col("t") % 3 + pl.col("id").str.len_chars()), "payments")
    joins = [{"dataset": "payments", "time": "t", "key": "id", "columns": ["paid"]}]
    assert client.refit(books.spec("x", "paid") | {"dataset": "book", "joins": joins})["state"] == "succeeded"
    run(client, "batches", dataset="today", landmark=3)
    other = {"ids": [OPEN[2]], "landmark": 3}
    before = client.ok("POST", "/v1/models/m/score", json=other)["subjects"]
    answer = erase(client, APPLICANT, column="borrower")
    rows = {each["dataset"]: each["rows"] for each in answer["datasets"]}
    assert rows == dict.fromkeys(["book", "payments", "today"], loans.filter(is_theirs).height)
    # A series' keys are kept in lower case.
    assert holders(client, ID, ID.lower(), APPLICANT) == set()
    assert client.ok("POST", "/v1/models/m/score", json=other)["subjects"] == before


def test_a_model_that_numbers_rows_loses_its_downloads_and_a_needed_level_is_reported(client):
    rows = BOOK.group_by("id", maintain_order=True).last().with_columns(pl.col("t") + 1)
    rows = rows.with_columns(grade=pl.when(pl.col("id").is_in(["s1", "s2", "s3"])).then(pl.lit("Z")).otherwise("grade"))
    client.upload(rows)
    spec = books.spec({"column": "grade", "kind": "category"}, subject=None, time=None, end_time="t")
    assert client.refit(spec | {"dataset": "book"})["state"] == "succeeded"
    job = run(client, "batches", landmark=0)
    assert codes(erase(client, "s1", "s2", column="id", dry_run=True)) == ["rows_renumbered"]
    assert codes(erase(client, "s1", "s2", "s3", column="id")) == ["level_kept", "rows_renumbered"]
    assert_problem(client.get(job["result"]["download"]), 410, "outputs_pruned")


@pytest.mark.slow
def test_the_command_line_and_the_console_erase_and_prune(client, database_url, tmp_path, monkeypatch, capsys):
    client.upload(TAPE)
    client.upload(TAPE)
    client.ok("PUT", "/v1/models/m", json=SPEC)
    monkeypatch.setenv("RISKCAST_DATABASE_URL", database_url)
    (tmp_path / "ids").write_text(f"\ufeff{ID}\r\n\r\nnobody\r\n", encoding="utf-8")

    def printed(line):
        code, output = run_command(monkeypatch, capsys, line)
        assert code == 0, output.err
        return output.out

    assert "would erase 2 subjects" in printed(f"erase book s9 --ids-file {tmp_path / 'ids'} --dry-run")
    assert holders(client, ID)
    assert "Not found: nobody" in printed(f"erase book --ids-file {tmp_path / 'ids'}")
    assert not holders(client, ID)
    assert "Pruned 1 version (1)" in printed("prune versions book --keep 2")
    assert "Would prune 0 downloads" in printed("prune outputs --older-than-days 9 --dry-run")

    form = {"dataset": "book", "ids": "s190\r\n<b>\r\n"}
    page = submit_form(client, "/console/erasure", **form)
    assert "Erase 1 subject for good" in page_text(page)
    assert "<b>" not in page.text
    assert holders(client, "s190")
    assert "Erased 1 subject" in page_text(submit_form(client, "/console/erasure", confirmed="true", **form))
    assert not holders(client, "s190")
    assert "no column" in page_text(submit_form(client, "/console/erasure", column="x1", **form), 422)
    assert "would delete 0 downloads" in page_text(submit_form(client, "/console/erasure/outputs", days=9))


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_old_pages_that_a_reader_keeps_in_sqlite_are_reported(client, database_url, monkeypatch):
    client.upload(TAPE.filter(IS_ERASED))
    monkeypatch.setattr(service, "_CHECKPOINT_WAIT_MS", 1)
    with closing(sqlite3.connect(make_url(database_url).database)) as reader:
        reader.executescript("BEGIN; SELECT * FROM datasets")
        assert codes(erase(client, ID, column="id")) == ["old_pages_kept"]
        assert in_sqlite_files(database_url, ID)
    assert codes(erase(client, ID, column="id")) == ["subjects_not_found"]
    assert not in_sqlite_files(database_url, ID)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0001", "0006-format-2"])
def test_snapshots_of_each_method_and_format_lose_a_warning_and_no_digit(release, tmp_path):
    stored, url = Path(__file__).parents[1] / "stored" / release, f"sqlite:///{tmp_path / 'test.db'}"
    copy_into(url, stored.with_suffix(".sqlite"), tmp_path)
    calls = [each[1:3] for each in json.loads(stored.with_suffix(".json").read_text()) if each[1].endswith("/score")]
    with in_thread(url) as client:
        before = [client.ok("POST", path, json=body) for path, body in calls]
        with client.worker.sessions.begin() as session:
            for each in (every := session.scalars(select(Snapshot.id)).all()):
                document = snapshots.read_document(session, each)
                document["warnings"].append({"code": "heavy_weight", "detail": f"Subject {ID!r} alone"})
                snapshots._write_document(session, each, document)
        assert holders(client, "\ns1,")
        names = [each["name"] for each in client.ok("GET", "/v1/datasets")["items"] if each["name"] != "economy"]
        assert sum(len(erase(client, ID, "s1", 1, dataset=name)["snapshots"]) for name in names) == len(every)
        assert not holders(client, ID, "\ns1,")
        assert [client.ok("POST", path, json=body) for path, body in calls] == before
