"""Twelve months of deliveries, good and bad, to an API, a Celery worker and a scheduler on PostgreSQL and Redis."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import polars as pl
import psycopg
import pytest

from riskcast import examples
from tests import api
from tests.api import until
from tests.receiver import receiving
from tests.stack import servers

pytestmark = [api.needs("REDIS_URL")]

MODEL = "/v1/models/loans"
SPEC = examples.loan_spec(economy=True) | {"dataset": "loans", "horizon": 3}
ECONOMY = examples.synthetic_economy()
HISTORY = 17
DATES = ECONOMY["month"][HISTORY - 1 : HISTORY + 12].to_list()
"""The end of the history, and then of each month. Unemployment doubles in the year."""
DATE, LOAN, STATUS = pl.col("report_date"), pl.col("loan_id"), pl.col("status")


def book_with_a_crisis():
    """In the eleventh month a fifth of the loans in arrears default as well, which nothing foretells."""
    tape = examples.synthetic_loans(4000, seed=3, economy=True)
    behind = tape.filter(DATE.eq(DATES[10]), status="Current").filter(pl.col("missed_in_a_row") > 0)["loan_id"]
    is_hit = LOAN.is_in(behind.filter(np.random.default_rng(0).random(len(behind)) < 0.2).implode())
    status = pl.when(is_hit & (DATE.eq(DATES[11]))).then(pl.lit("Default")).otherwise(STATUS)
    return tape.with_columns(status=status).filter(~is_hit | (DATE.le(DATES[11])))


TAPE = book_with_a_crisis()
APPLICANT = TAPE.filter(DATE.eq(DATES[0]), status="Current").head(1).drop("status").cast(pl.String).to_dicts()
REQUEST = {"subjects": [{"id": "applicant", "history": APPLICANT}]}


def in_cents(rows):
    return rows.with_columns(pl.col("balance") * 100)


def half_delivered(rows):
    return rows.head(rows.height // 2)


def with_a_restated_row(rows):
    earlier = TAPE.filter(DATE.lt(rows["report_date"][0])).tail(1)
    return pl.concat([rows, earlier.with_columns(pl.col("balance") + 1)])


def with_a_new_status(rows):
    return rows.with_columns(STATUS.replace("Paid Off", "PIF"))


def without_outcomes(rows):
    return rows.with_columns(status=pl.lit("Current"))


def unreadable(rows):
    return rows.with_columns(unemployment=pl.lit("8.o"))


def without_its_point(rows):
    return rows.with_columns(pl.col("unemployment") * 10)


# The dataset that goes wrong, how, what the upload's alarm names, and what becomes of the refit.
INCIDENTS = {
    2: ("loans", in_cents, "changed_units", "refit.held_back"),
    3: ("loans", half_delivered, "missing_subjects", "refit.held_back"),
    5: ("loans", with_a_restated_row, "conflicting_rows", "job.failed"),
    6: ("economy", unreadable, "not_a_number", "job.failed"),
    7: ("loans", without_outcomes, "lost_outcomes", "refit.held_back"),
    8: ("economy", without_its_point, "series_jump", "refit.held_back"),
    9: ("loans", with_a_new_status, "unknown_status", "job.failed"),
}


class Lender:
    def __init__(self, client, receiver, database_url):
        self.client, self.receiver, self.database_url = client, receiver, database_url

    def upload(self, name, rows, mode):
        """The verdict, and the version."""
        version = self.client.upload(rows, name, mode=mode).raise_for_status().json()
        (report,) = version["models"]
        return report["verdict"], version["version"]

    def run_schedule(self):
        """Brings the next slot forward, as a month's wait would. Returns the job that the scheduler then starts."""
        runs = self.runs()["total"]
        with psycopg.connect(self.database_url) as connection:
            connection.execute("UPDATE schedules SET next_run_at = now()")
        until(lambda: self.runs()["total"] > runs)
        return self.client.wait({"id": self.runs()["items"][0]["job"]})

    def runs(self):
        return self.client.ok("GET", f"{MODEL}/schedule/runs")

    def live(self):
        return self.client.ok("POST", f"{MODEL}/score", json=REQUEST)["snapshot"]

    def live_through(self, month):
        right = {"loans": TAPE.filter(DATE.eq(DATES[month])), "economy": ECONOMY.filter(month=DATES[month])}
        wrong, spoil, code, ending = INCIDENTS.get(month, (None,) * 4)
        for name in sorted(right, key=lambda name: name == wrong):
            verdict, version = self.upload(name, spoil(right[name]) if name == wrong else right[name], "append")
            assert (verdict == "ok") == (name != wrong), (month, name, verdict)
        if wrong:
            assert code in self.receiver.wait("data.alarm", dataset=wrong, dataset_version=version)["codes"]
            before, job = self.live(), self.run_schedule()
            self.receiver.wait(ending, job=job["id"])
            assert (self.live(), self.runs()["items"][0]["batch_job"]) == (before, None)
            restated = TAPE.filter(DATE.le(DATES[month])) if spoil is with_a_restated_row else right[wrong]
            assert self.upload(wrong, restated, "upsert")[0] == "ok"
        job = self.run_schedule()
        assert job["result"]["live"], (month, job["result"]["warnings"])
        self.receiver.wait("job.succeeded", job=job["id"], live=True)
        assert self.client.wait({"id": self.runs()["items"][0]["batch_job"]})["state"] == "succeeded"


@contextmanager
def scoring_all_the_while(client):
    stop = threading.Event()

    def score():
        risks = []
        with api.Client(client.base_url) as own:
            while not stop.wait(0.25):
                (subject,) = own.ok("POST", f"{MODEL}/score", json=REQUEST)["subjects"]
                risks.append(subject["event_probability"]["estimate"][-1])
        return risks

    with ThreadPoolExecutor(1) as thread:
        risks = thread.submit(score)
        try:
            yield
        finally:
            stop.set()
    assert 0 < min(risks.result()) < max(risks.result()) < 5 * min(risks.result())


@pytest.fixture
def lender():
    port = servers.spare_port()
    with servers.postgres() as postgres, servers.redis(port), receiving() as receiver:
        settings = {"RISKCAST_DATABASE_URL": postgres.url, "RISKCAST_BROKER_URL": f"redis://127.0.0.1:{port}"}
        settings |= receiver.environment
        with (
            servers.riskcast("worker", **settings),
            servers.riskcast("scheduler", **settings),
            api.in_process("serve", **settings) as (client, _, _),
        ):
            client.upload(TAPE.filter(DATE.le(DATES[0])), "loans")
            client.upload(ECONOMY.head(HISTORY), "economy")
            assert client.refit(SPEC, "loans")["result"]["live"]
            client.ok("PUT", f"{MODEL}/schedule", json={"cron": "0 2 1 * *", "batch": {}})
            client.ok("PUT", f"{MODEL}/recording", json={"enabled": True, "keep_days": 400})
            yield Lender(client, receiver, postgres.url)


def test_a_year_with_each_kind_of_bad_month(lender):
    client, receiver = lender.client, lender.receiver
    borrower = TAPE.filter(DATE.eq(DATES[0]), status="Current")["loan_id"][-1]
    client.ok("POST", f"{MODEL}/score", json={"ids": [borrower]})
    with scoring_all_the_while(client):
        for month in range(1, 13):
            lender.live_through(month)

    assert len(receiver.events("data.alarm")) == len(INCIDENTS)
    held_back = client.ok("GET", "/v1/audit", params={"action": "refit_held_back"})["total"]
    assert held_back == len(receiver.events("refit.held_back")) == 4
    assert client.ok("GET", f"{MODEL}/live/history")["total"] == 13
    assert not any("SYN" in str(event) for event in receiver.events())

    until(lambda: client.ok("GET", f"{MODEL}/monitoring")["up_to_date"])
    assert receiver.wait("monitoring.alert", codes=["count_high"])["until"] >= str(DATES[11])

    (record,) = client.ok("GET", "/v1/records", params={"subject": borrower})["items"]
    assert record["answer"]["snapshot"] == 1
    assert client.ok("POST", f"/v1/records/{record['id']}/replay")["identical"]
