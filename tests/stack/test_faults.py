"""Whatever breaks, each accepted job ends with exactly one snapshot."""

import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from uuid import uuid4

import psutil
import psycopg
import pytest

from tests import api
from tests.api import assert_problem, until
from tests.stack import servers
from tests.workers import test_fan_out as fan_out

pytestmark = [api.needs("REDIS_URL"), pytest.mark.xdist_group("faults")]


class Deployment:
    """An API, its runner or a Celery worker, and their servers. Tests leave it as they found it."""

    def __init__(self, exits, celery):
        self.exits, self.postgres = exits, exits.enter_context(servers.postgres())
        self.environment = {"RISKCAST_DATABASE_URL": self.postgres.url, "RISKCAST_JOB_LEASE_SECONDS": "3"}
        if celery:
            self.redis_port, self.redis_life = servers.spare_port(), exits.enter_context(ExitStack())
            self.environment["RISKCAST_BROKER_URL"] = f"redis://127.0.0.1:{self.redis_port}?db=0&socket_timeout=5"
            self.start_redis()
            self.worker = self.start_worker()
        self.client, self.api, _ = exits.enter_context(api.in_process("serve", **self.environment))
        self.client.upload()
        self.client.upload(fan_out.BOOK, "joint")
        self.client.refit()
        self.celery = celery

    def start_redis(self):
        self.redis = self.redis_life.enter_context(servers.redis(self.redis_port))

    def start_worker(self):
        folder = self.exits.enter_context(tempfile.TemporaryDirectory())
        worker = self.exits.enter_context(servers.riskcast("worker", **self.environment, TMPDIR=folder))
        worker.temporary_folder = folder
        return worker

    def queue(self, spec=api.SPEC, **body):
        return self.client.queue(spec, uuid4().hex, seed=5, **body)

    @contextmanager
    def mid_fit(self, bootstrap=50, **body):
        """A job that is among its resamples, and cannot finish until the block ends."""
        with psycopg.connect(self.postgres.url) as lock:
            lock.execute("LOCK TABLE job_parts IN EXCLUSIVE MODE")
            options = fan_out.SPEC["options"] | {"bootstrap": bootstrap}
            job = self.queue(fan_out.SPEC | {"dataset": "joint", "options": options}, **body)
            self.until_resampling(job, attempt=1)
            yield job
            lock.close()

    def until_resampling(self, job, attempt):
        def resampling():
            found = self.client.job(job)
            assert found["state"] in ("queued", "running"), found
            return (found["stage"], found["attempt"]) == ("bootstrap", attempt)

        until(resampling, 180)

    def fitting_process(self):
        children = psutil.Process((self.worker if self.celery else self.api).pid).children()
        (found,) = (each for each in children if "_tracker" not in "".join(each.cmdline()))
        return found

    def assert_one_snapshot(self, job, attempts=None):
        done = self.client.wait(job)
        assert (done["state"], done["attempt"]) == ("succeeded", attempts or done["attempt"])
        (snapshot,) = self.client.ok("GET", f"/v1/models/{job['model']}/snapshots")["items"]
        assert snapshot["provenance"]["job"] == job["id"]

    def faults(self):
        response = self.client.get("/health/ready")
        return response.json()["faults"] if response.is_success else response.json()["code"]


@pytest.fixture(scope="module")
def celery():
    with ExitStack() as exits:
        yield Deployment(exits, celery=True)


@pytest.fixture(scope="module")
def embedded():
    with ExitStack() as exits:
        yield Deployment(exits, celery=False)


@pytest.fixture(params=["celery", "embedded"])
def site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def _no_job_is_left(request):
    """So that one failure does not hold up the tests after it."""
    sites = [request.getfixturevalue(name) for name in ("site", "celery", "embedded") if name in request.fixturenames]
    yield
    for client in (each.client for each in sites):
        left = [job for job in client.ok("GET", "/v1/jobs?limit=500")["items"] if job["finished_at"] is None]
        for job in left:
            client.post(f"/v1/jobs/{job['id']}/cancel")
        assert left == []


def test_a_job_survives_its_process_being_killed(site):
    with site.mid_fit() as job:
        site.fitting_process().kill()
    site.assert_one_snapshot(job, attempts=2)
    assert site.client.ok("GET", f"/v1/models/{job['model']}/snapshots/1")["coefficients"] == fan_out.expected()


def test_a_job_that_always_kills_its_worker_fails_after_three_attempts(site):
    job = site.queue(fan_out.SPEC | {"dataset": "joint", "options": {"bootstrap": 5000}})
    for attempt in (1, 2, 3):
        until(lambda attempt=attempt: site.client.job(job)["attempt"] == attempt)
        site.fitting_process().kill()
    done = site.client.wait(job)
    assert (done["state"], done["attempt"], done["error"]["code"]) == ("failed", 3, "runner_lost")
    site.assert_one_snapshot(site.queue(), attempts=1)


def test_jobs_survive_a_postgresql_restart(site):
    with site.mid_fit() as job:
        waiting = site.queue()
        site.postgres.crash()
    until(lambda: site.client.score().status_code == 503)
    for response in (site.client.score(), site.client.get("/v1/jobs"), site.client.get("/health/ready")):
        assert_problem(response, 503, "database_unavailable")
    assert site.client.get("/health/live").is_success
    # Longer than the lease: the fit must not be taken for lost.
    time.sleep(4)
    site.postgres.start()
    for each in (job, waiting):
        site.assert_one_snapshot(each, attempts=1)
    assert site.client.score().is_success


def test_a_frozen_database_gives_503_instead_of_hanging(celery):
    with servers.frozen(celery.postgres.pid):
        for _ in range(3):
            assert_problem(celery.client.get("/v1/jobs"), 503, "database_unavailable")
        assert celery.faults() == "database_unavailable"
    until(lambda: celery.faults() == [])
    celery.assert_one_snapshot(celery.queue(), attempts=1)


def test_a_job_survives_its_whole_worker_being_killed(celery):
    with celery.mid_fit() as job:
        servers.kill_family(celery.worker.pid)
    until(lambda: celery.faults() == ["no_worker"])
    celery.worker = celery.start_worker()
    celery.assert_one_snapshot(job, attempts=2)


def test_a_stalled_worker_stores_nothing_after_losing_its_lease(celery):
    with ExitStack() as stall:
        with celery.mid_fit() as job:
            stall.enter_context(servers.frozen(celery.worker.pid))
        successor = celery.start_worker()
        celery.assert_one_snapshot(job, attempts=2)
        successor.terminate()
        assert successor.wait(60) == 0
    # The worker has one slot, so once it has done another job it is through with the first.
    celery.assert_one_snapshot(celery.queue(), attempts=1)
    celery.assert_one_snapshot(job, attempts=2)


def test_a_stopped_worker_releases_its_job_even_if_its_temporary_folder_has_gone(celery):
    job = celery.queue(fan_out.SPEC | {"dataset": "joint", "options": {"bootstrap": 5000}})
    celery.until_resampling(job, attempt=1)
    shutil.rmtree(celery.worker.temporary_folder)
    celery.worker.terminate()
    assert celery.worker.wait(60) == 0
    assert celery.client.job(job)["state"] == "queued"
    celery.client.ok("POST", f"/v1/jobs/{job['id']}/cancel")
    celery.worker = celery.start_worker()


def test_an_assisting_worker_stops_without_ending_the_job(celery):
    assistant = celery.start_worker()
    with psycopg.connect(celery.postgres.url, autocommit=True) as database:
        until(lambda: api.metrics(celery.client)["riskcast_runners", "worker"] == 2)
        with celery.mid_fit(bootstrap=5000) as job:
            taken = "SELECT taken FROM job_splits WHERE job_id = %s"
            until(lambda: database.execute(taken, [job["id"]]).fetchone() == (2,))
        (owner,) = database.execute("SELECT runner FROM jobs WHERE id = %s", [job["id"]]).fetchone()
    if owner.startswith(f"{assistant.pid}@"):
        assistant, celery.worker = celery.worker, assistant
    assistant.terminate()
    assert assistant.wait(60) == 0
    assert celery.client.job(job)["state"] == "running"
    celery.client.ok("POST", f"/v1/jobs/{job['id']}/cancel")


def test_a_job_that_is_out_of_time_and_reports_nothing_loses_its_process(site):
    with site.mid_fit(time_limit_seconds=15) as job:
        stuck = site.fitting_process()
        assert site.client.wait(job)["error"]["code"] == "time_limit"
        until(lambda: not stuck.is_running())
    site.assert_one_snapshot(site.queue(), attempts=1)


def test_a_lock_on_one_dataset_holds_up_neither_scores_nor_other_schedules(embedded):
    client = embedded.client
    client.ok("PUT", "/v1/models/other", json=fan_out.SPEC | {"dataset": "absent"})
    for name in ("m", "other"):
        client.ok("PUT", f"/v1/models/{name}/schedule", json={"cron": "0 3 29 2 *"})
    with psycopg.connect(embedded.postgres.url, autocommit=True) as database, ThreadPoolExecutor(20) as pool:
        with psycopg.connect(embedded.postgres.url) as lock:
            lock.execute("SELECT * FROM datasets WHERE name = 'book' FOR UPDATE")
            database.execute("UPDATE schedules SET next_run_at = '2020-02-29 03:00Z'")
            until(lambda: client.ok("GET", "/v1/models/other/schedule/runs")["items"])
            deletions = pool.map(client.delete, ["/v1/datasets/book/versions/9"] * 20)
            until(lambda: database.execute("SELECT count(*) FROM pg_locks WHERE NOT granted").fetchone()[0] >= 15)
            time.sleep(0.6)
            assert client.score().is_success
        assert {each.status_code for each in deletions} == {404}
    until(lambda: client.ok("GET", "/v1/models/m/schedule/runs")["items"])


def test_a_redis_that_takes_no_writes_is_reported(celery):
    celery.redis.config_set("maxmemory", 1)
    try:
        assert "broker_unavailable" in celery.faults()
    finally:
        celery.redis.config_set("maxmemory", 0)


def test_an_accepted_job_runs_even_if_no_message_was_sent(celery):
    unheard = celery.environment | {"RISKCAST_QUEUE": "nobody"}
    with api.in_process("serve", **unheard) as (client, process, _):
        job = client.queue(name=uuid4().hex)
        process.kill()
    celery.assert_one_snapshot(job, attempts=1)


def test_queued_jobs_survive_a_redis_flush(celery):
    with celery.mid_fit() as first:
        jobs = [first, celery.queue(), celery.queue()]
        until(lambda: celery.redis.llen("riskcast") >= 2)
        celery.redis.flushall()
    for job in jobs:
        celery.assert_one_snapshot(job, attempts=1)


def test_a_duplicate_message_runs_no_job_twice(celery):
    with celery.mid_fit() as first:
        jobs = [first, celery.queue()]
        celery.redis.rpush("riskcast", *until(lambda: celery.redis.lrange("riskcast", 0, -1)))
    for job in jobs:
        celery.assert_one_snapshot(job, attempts=1)
    until(lambda: celery.redis.llen("riskcast") == 0)
    celery.assert_one_snapshot(celery.queue(), attempts=1)


def test_while_redis_is_down_scoring_carries_on_and_jobs_wait(celery):
    celery.redis_life.close()
    job = celery.queue()
    assert celery.client.score().is_success
    assert "broker_unavailable" in celery.faults()
    assert api.metrics(celery.client)["riskcast_broker_up",] == 0
    celery.start_redis()
    celery.assert_one_snapshot(job, attempts=1)
    until(lambda: celery.faults() == [])
