"""Each limit at its default, against a server whose memory and processor time are capped."""

import json
import sqlite3
import sys
import zlib
from contextlib import closing
from http.client import HTTPConnection
from itertools import chain, repeat

import httpx
import polars as pl
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from riskcast_service import bodies
from riskcast_service.access.rate_limit import RateLimiter
from riskcast_service.errors import HttpError
from riskcast_service.settings import Settings
from tests import api, books
from tests.api import REQUEST, SPEC, assert_problem, bearer, make_key

JSON = {"content-type": "application/json"}
FORM = {"content-type": "multipart/form-data; boundary=x"}
MEBIBYTE = 2**20
LIMITS = Settings()


def gzip_of(chunks):
    packer = zlib.compressobj(wbits=31)
    return b"".join(map(packer.compress, chunks)) + packer.flush()


def announce_upload(client, size):
    """Its body is never sent."""
    with closing(HTTPConnection(client.base_url.host, client.base_url.port)) as connection:
        connection.request("POST", "/v1/datasets/big/versions", headers=FORM | {"content-length": str(size)})
        response = connection.getresponse()
        return httpx.Response(response.status, headers=response.getheaders(), content=response.read())


def past_each_limit(client):
    def score(content):
        return client.post("/v1/models/m/score", content=content, headers=JSON)

    yield "MAX_JSON_BYTES", score(b" " * (LIMITS.max_json_bytes + 1))
    yield "MAX_JSON_BYTES", score(repeat(b" " * MEBIBYTE, LIMITS.max_json_bytes // MEBIBYTE + 1))
    yield "MAX_JSON_DEPTH", score(b"[" * 10**7)
    yield "MAX_JSON_VALUES", score(b"[" + b"{}," * 40_000_000 + b"1]")
    yield "MAX_SUBJECTS", score(b'{"subjects": [' + b"{}," * 10**6 + b"{}]}")
    yield "MAX_SCORE_POINTS", client.score(subjects=REQUEST["subjects"] * 5000, horizons=[600], tail="flat")
    yield (
        "MAX_BAND_POINTS",
        client.score(subjects=REQUEST["subjects"] * 101, horizons=[600], tail="flat", include=["bands"]),
    )
    wide = books.spec(*(f"x{at}" for at in range(300))) | {"dataset": "book", "horizon": 600}
    yield "MAX_TERMS_BY_STEPS", client.put("/v1/models/wide", json=wide)
    yield "MAX_JOB_SECONDS", client.post("/v1/models/m/refits", json={"time_limit_seconds": LIMITS.max_job_seconds + 1})
    yield "MAX_UPLOAD_BYTES", announce_upload(client, LIMITS.max_upload_bytes + 1)
    member = gzip_of(repeat(b"1,2\n" * MEBIBYTE, 4))
    yield "once unpacked", client.upload(member * 1000, "big")
    yield (
        "once unpacked",
        client.upload(books.parquet(pl.select(pl.repeat(True, 10**7).alias(str(at)) for at in range(80))), "big"),
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.slow
def test_input_past_a_limit_is_refused_within_a_gibibyte_and_a_minute_of_work(tmp_path):
    with api.in_process("serve", RISKCAST_DATABASE_URL=f"sqlite:///{tmp_path}/limits.db") as (client, process, _):
        client.upload()
        client.refit()
        before, server = client.score().json(), psutil.Process(process.pid)
        for kind, cap in (
            (psutil.RLIMIT_DATA, server.memory_info().data + 1024 * MEBIBYTE),
            (psutil.RLIMIT_CPU, int(sum(server.cpu_times()[:2])) + 60),
        ):
            server.rlimit(kind, (cap, cap))
        for phrase, response in past_each_limit(client):
            assert_problem(response, 413, "too_large", phrase)
        draws = client.post("/v1/models/m/portfolio", json=REQUEST | {"draws": 10**12})
        assert_problem(draws, 422, "invalid_request", "200000")

        with closing(sqlite3.connect(tmp_path / "limits.db")) as database:
            # Paused while it held the database's lock, the runner would stop every write.
            database.execute("BEGIN IMMEDIATE")
            server.children()[0].suspend()
        try:
            queued = {client.post("/v1/models/m/refits").status_code for _ in range(LIMITS.max_queued_jobs)}
            assert queued == {202}
            assert_problem(client.post("/v1/models/m/refits"), 429, "queue_full")
        finally:
            server.children()[0].kill()
        assert client.score().json() == before


def test_limits_can_be_set(database_url):
    settings = {"max_draws": 3000, "max_subjects": 2, "max_queued_jobs": 2, "max_unpacked_bytes": 10**6}
    with api.in_thread(database_url, max_upload_bytes=MEBIBYTE, **settings) as client:
        client.upload()
        client.refit()
        assert client.score(subjects=REQUEST["subjects"] * 2).is_success
        assert_problem(client.score(subjects=REQUEST["subjects"] * 3), 413, "too_large", "limit of 2")
        assert_problem(client.post("/v1/models/m/portfolio", json=REQUEST | {"draws": 3001}), 413, "too_large", "3,000")
        assert_problem(client.upload(gzip_of([b"1,2\n" * 10**6])), 413, "too_large", "1,000,000")
        head = b'--x\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n\r\n'
        endless = client.post("/v1/datasets/big/versions", content=chain([head, b"1" * MEBIBYTE]), headers=FORM)
        assert_problem(endless, 413, "too_large", "MAX_UPLOAD_BYTES")
        first, _ = client.queue(), client.queue()
        assert_problem(full := client.post("/v1/models/m/refits"), 429, "queue_full", "RISKCAST_MAX_QUEUED_JOBS")
        assert "retry-after" in full.headers
        client.ok("POST", f"/v1/jobs/{first['id']}/cancel")
        assert client.queue(SPEC)["state"] == "queued"


def test_each_key_has_its_own_rate_limit(database_url):
    with api.in_thread(database_url, max_requests_per_second=0.001) as client:
        greedy, other = (bearer(make_key(client, name, "train")) for name in ("greedy", "other"))
        assert client.get("/v1/jobs", headers=greedy).is_success
        assert_problem(refused := client.get("/v1/jobs", headers=greedy), 429, "rate_limited")
        assert 900 < int(refused.headers["retry-after"]) <= 1000
        assert client.get("/v1/jobs", headers=other).is_success


def test_a_bucket_refills_at_its_rate_up_to_one_seconds_worth():
    def passed(moment):
        clock[0], count = moment, 0
        with pytest.raises(HttpError):  # noqa: PT012
            for count in range(100):  # noqa: B007
                limiter.consume("key")
        return count

    clock = [0]
    limiter = RateLimiter(8, lambda: clock[0])
    assert [passed(moment) for moment in (0, 0.25, 0.3125, 0.375, 500)] == [8, 2, 0, 1, 8]


TRICKY = st.text('"\\[]{},a', max_size=6)


@given(st.recursive(TRICKY | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(TRICKY, inner)))
def test_json_is_measured_as_a_parser_would(value):
    def measure(value):
        if not isinstance(value, list | dict):
            return 0, 1
        depths, sizes = zip(*map(measure, (value.values() if isinstance(value, dict) else value) or [0]), strict=True)
        return 1 + max(depths), 1 + sum(sizes)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bodies, "_BLOCK_BYTES", 3)
        assert bodies.measure_json(json.dumps([value, "\\", [value]]).encode()) == measure([value, "\\", [value]])
