"""Downloads are streamed, and old ones are pruned."""

import csv
import io
from datetime import timedelta

import httpx
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sqlalchemy import exc, select, update

from riskcast.io.parquet_pages import page_sizes
from riskcast_service.jobs import downloads, outputs, pruning
from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job, JobOutput
from riskcast_service.orm.models import Model
from tests.api import SPEC, assert_problem, until
from tests.console.test_pages import page_text


def store_batch(client, frames, days_old=0, name="m"):
    """A batch that has succeeded, with a chunk for each frame. Returns its path."""
    client.ok("PUT", f"/v1/models/{name}", json=SPEC)
    with client.worker.sessions.begin() as session:
        job = Job(kind="batch", model=session.scalar(select(Model).filter_by(name=name)), state="succeeded")
        job.arguments, job.result = {}, {"warnings": [], "subject_count": 7}
        job.finished_at = now() - timedelta(days=days_old)
        session.add(job)
        session.flush()
        outputs.add(session, job, map(outputs.as_chunk, frames))
    return f"/v1/jobs/{job.id}"


def test_chunks_of_any_size_and_type_make_one_file(client, monkeypatch):
    client.upload()
    frames = [
        pl.DataFrame(
            {"id": [f"{at}-{row}" for row in range(rows)], "landmark": [at] * rows, "note": None}
        ).with_columns(pl.col("id").cast(pl.String), pl.col("landmark").cast(pl.Int64))
        for at, rows in enumerate([0, 3, 250, *[2] * 16])
    ]
    frames.append(pl.DataFrame({"id": ["last"], "landmark": [0.5], "note": ['a, "b"\nc']}))
    monkeypatch.setattr(outputs, "_CELLS_PER_CHUNK", 300)
    path, expected = store_batch(client, frames), pl.concat(frames, how="vertical_relaxed")
    content = client.get(f"{path}/scores").content
    assert_frame_equal(pl.read_parquet(content), expected)
    assert len(list(page_sizes(io.BytesIO(content)))) >= 3 * 21
    as_csv = client.get(f"{path}/scores?format=csv").content
    assert_frame_equal(pl.read_csv(as_csv, schema=expected.schema), expected)

    path = store_batch(client, frames[:1])
    assert_frame_equal(pl.read_parquet(client.get(f"{path}/scores").content), frames[0])
    assert client.get(f"{path}/scores?format=csv").text == "id,landmark,note\n"


@pytest.mark.parametrize(("form", "mishap"), [("csv", "deleted"), ("parquet", "rewritten"), ("parquet", "outage")])
def test_a_slow_download_holds_little_and_a_broken_one_is_no_file(client, monkeypatch, form, mishap):
    client.upload()
    frame = pl.DataFrame(np.random.default_rng(0).random((30_000, 4)))
    path, fetched, fetch = store_batch(client, [frame] * 24), [], downloads._StoredOutput._fetch

    def counting(stored, position, last_bytes):
        if mishap == "outage" and len(fetched) == 20:
            raise exc.OperationalError("", None, OSError("down"))
        if last_bytes == stored.sizes[position]:
            fetched.append(position)
        return fetch(stored, position, last_bytes)

    monkeypatch.setattr(downloads._StoredOutput, "_fetch", counting)
    received = io.BytesIO()
    with client.stream("GET", f"{path}/scores", params={"format": form}) as response:
        until(lambda: fetched and not client.app.state.sessions.kw["bind"].pool.checkedout())
        if mishap == "deleted":
            client.ok("DELETE", path)
        elif mishap == "rewritten":
            with client.worker.sessions.begin() as session:
                session.execute(update(JobOutput).filter_by(position=23).values(parquet=outputs.as_chunk(frame[1:])))
        # Only what fills the sockets' buffers has been fetched.
        assert len(fetched) < 16
        with pytest.raises(httpx.RemoteProtocolError):
            received.writelines(response.iter_bytes())
    if form == "csv":
        with pytest.raises(csv.Error):
            list(csv.reader(received.getvalue().decode().splitlines()[-2:], strict=True))
    with pytest.raises(pl.exceptions.ComputeError):
        (pl.read_csv if form == "csv" else pl.read_parquet)(received.getvalue())


def test_old_outputs_are_pruned_and_their_jobs_stay(client):
    client.upload()
    frames = [pl.DataFrame({"id": ["a"]})] * 2
    oldest, old, new = (store_batch(client, frames, days) for days in (400, 40, 1))
    other = store_batch(client, frames, 50, "other")

    def kept():
        return [path for path in (oldest, old, new, other) if client.get(f"{path}/scores").is_success]

    for days in (None, 365, 365):
        with client.worker.transaction() as session:
            pruning.prune_expired(session, keep_days=days)
        assert (oldest in kept()) == (days is None)
    asked = {"older_than_days": 30, "model": "m"}
    planned = client.ok("POST", "/v1/outputs/prune", json=asked | {"dry_run": True})["outputs"]
    assert kept() == [old, new, other]
    assert client.ok("POST", "/v1/outputs/prune", json=asked)["outputs"] == planned
    assert kept() == [new, other]
    assert [each["bytes"] for each in planned] == [2 * len(outputs.as_chunk(frames[0]))]

    assert_problem(client.get(f"{old}/scores"), 410, "outputs_pruned", "start another batch")
    job = client.ok("GET", old)
    assert (job["state"], job["result"]["subject_count"], bool(job["outputs_pruned_at"])) == ("succeeded", 7, True)
    entries = client.ok("GET", "/v1/audit", params={"action": "outputs_pruned"})["items"]
    assert [each["detail"]["jobs"] for each in entries] == [[old[-32:]], [oldest[-32:]]]
    assert entries[1]["actor"] == "retention"
    assert "Its download was deleted" in page_text(client.get(f"/console/jobs/{old[-32:]}"))
    assert_problem(client.post("/v1/outputs/prune", json={}), 422, "invalid_request", "older_than_days")
    assert_problem(client.post("/v1/outputs/prune", json=asked | {"model": "x"}), 404, "model_not_found")


def test_a_refit_that_was_held_back_is_no_plain_success_on_its_page(client):
    client.upload()
    job = client.queue()
    for reason, badge in (("checks_failed", "held back"), ("manual", "succeeded")):
        result = {"warnings": [], "snapshot": 2, "live": False, "decision": {"promoted": False, "reason": reason}}
        with client.worker.sessions.begin() as session:
            session.execute(update(Job).values(state="succeeded", result=result))
        assert f"Refit of m {badge}" in page_text(client.get(f"/console/jobs/{job['id']}"))
