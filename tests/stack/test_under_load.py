"""Several API processes and workers, on the machine's own PostgreSQL and Redis."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from uuid import uuid4

import psycopg
import pytest
from redis import Redis

from tests import api
from tests.api import SPEC, until
from tests.stack import servers
from tests.workers import test_fan_out as fan_out

pytestmark = api.needs("REDIS_URL")


@pytest.fixture
def environment(postgres_url):
    url, queue = api.SWITCHES["REDIS_URL"], f"test_{uuid4().hex}"
    with Redis.from_url(url) as redis:
        assert redis.ping()
        yield {"RISKCAST_DATABASE_URL": postgres_url, "RISKCAST_BROKER_URL": url, "RISKCAST_QUEUE": queue}
        redis.delete(queue, f"{queue}.probe", f"_kombu.binding.{queue}")


def test_during_promotions_every_score_is_the_named_snapshots(environment):
    with (
        servers.riskcast("worker", **environment),
        api.in_process("serve", "--processes", "2", RISKCAST_LOG_LEVEL="warning", **environment) as (client, _, _),
    ):
        client.upload()
        for covariates in (SPEC["covariates"], SPEC["covariates"][:1], []):
            assert client.refit(SPEC | {"covariates": covariates})["state"] == "succeeded"
        expected = {at: client.score(snapshot=at).json()["subjects"] for at in (1, 2, 3)}
        assert len(set(map(json.dumps, expected.values()))) == 3
        done, seen = threading.Event(), []

        def load(_):
            with api.Client(client.base_url) as own:
                for _ in range(20_000):
                    answer = own.score().raise_for_status().json()
                    assert answer["subjects"] == expected[answer["snapshot"]]
                    seen.append(answer["snapshot"])
                    if done.is_set():
                        return

        with ThreadPoolExecutor(8) as pool:
            callers = pool.map(load, range(8))
            try:
                for version in (2, 3, 1) * 3:
                    client.ok("PUT", "/v1/models/m/live", json={"snapshot": version})
                    until(lambda version=version: seen[-60:] == [version] * 60)
            finally:
                done.set()
                list(callers)


def test_resamples_fan_out_over_workers_and_give_the_librarys_numbers(environment, capfd):
    with ExitStack() as exits:
        for _ in range(2):
            exits.enter_context(servers.riskcast("worker", **environment))
        client, _, _ = exits.enter_context(api.in_process("serve", **environment))
        client.upload(fan_out.BOOK)
        with psycopg.connect(environment["RISKCAST_DATABASE_URL"].replace("+", "%20")) as lock:
            # Each worker is held at its first result, until both have taken a part.
            lock.execute("LOCK TABLE job_parts IN EXCLUSIVE MODE")
            job = client.queue(fan_out.SPEC, seed=5)
            until(lambda: lock.execute("SELECT taken FROM job_splits").fetchall() == [(2,)], 300)
        assert client.wait(job)["attempt"] == 1
        assert client.ok("GET", "/v1/models/m/snapshots/1")["coefficients"] == fan_out.expected()
    assert "error" not in {json.loads(line)["level"] for line in capfd.readouterr().err.splitlines()}
