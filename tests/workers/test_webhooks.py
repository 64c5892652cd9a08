"""Webhooks, with the test playing the runner."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
from pydantic import SecretStr, ValidationError
from sqlalchemy import func, select

from riskcast import InputError
from riskcast_service.jobs import leases
from riskcast_service.orm.base import now
from riskcast_service.orm.models import Model
from riskcast_service.orm.monitoring import Monitor
from riskcast_service.orm.webhooks import WebhookEvent
from riskcast_service.settings import read_settings
from riskcast_service.webhooks import deliveries
from riskcast_service.webhooks.addresses import read_webhook_secret
from riskcast_service.webhooks.outbox import announce
from riskcast_service.webhooks.sending import sign
from riskcast_workers import maintenance, webhooks
from riskcast_workers.chores import Chore, list_chores
from tests import api
from tests.api import BOOK, assert_problem, until
from tests.receiver import SECRET, TOKEN, receiving
from tests.test_docs import run_python
from tests.workers.test_jobs import EXPIRED, claim
from tests.workers.test_schedules import NIGHTLY, PATH, next_run


@pytest.fixture
def receiver(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with receiving() as receiver:
        yield receiver


@pytest.fixture
def service(database_url, receiver):
    with api.in_thread(database_url, **receiver.settings) as client:
        yield client


@pytest.fixture
def skip(monkeypatch):
    """Moves the outbox's clock ahead of the real one."""
    return lambda **time: monkeypatch.setattr(deliveries, "now", lambda: now() + timedelta(**time))


def runner(client, *urls, **settings):
    settings["webhook_urls"] = SecretStr(",".join(urls)) if urls else None
    return replace(client.worker, settings=client.worker.settings.model_copy(update=settings))


def send_all(context):
    for each in webhooks.receivers(context):
        while webhooks.send_next(context, each):
            pass


def send_test(client):
    return client.ok("POST", "/v1/webhooks/test")["event_id"]


def listed(client, **filters):
    return client.ok("GET", "/v1/webhooks/deliveries", params=filters)["items"]


def test_signatures_match_the_published_vector_and_the_manual_verifies_them():
    key = read_webhook_secret(SecretStr(secret := "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"))
    event_id, body = "msg_p5jXN8AQM9LWM0D4loKWxJek", b'{"test": 2432232314}'
    assert sign(key, event_id, 1614265330, body) == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="

    def headers(at):
        return {"webhook-id": event_id, "webhook-timestamp": at, "webhook-signature": sign(key, event_id, at, body)}

    verify = run_python("docs/how-to/receive-webhooks.md")["verify"]
    assert verify(secret, headers(int(time.time())), body) == {"test": 2432232314}
    with pytest.raises(ValueError, match="wrong"):
        verify(secret, headers(int(time.time())), body + b" ")
    with pytest.raises(ValueError, match="replay"):
        verify(secret, headers(1614265330), body)


@pytest.mark.parametrize(
    ("urls", "secret", "phrase"),
    [
        ("https://a.test/hush", "", "set RISKCAST_WEBHOOK_SECRET"),
        ("https://a.test/hush", "hush" * 12, "SECRET: it must be whsec_"),
        ("https://a.test/hush", "whsec_" + "hush" * 12, "random bytes"),
        ("https://a.test/hush", SECRET[:30], "24 or more"),
        ("https://a.test/hush,https://me:pw@A.test:443/hush", SECRET, "address 2 repeats"),
        *(
            (f"https://a.test/, {url}", SECRET, "address 2 is not")
            for url in (
                "a.test/hush",
                "ftp://a.test/hush",
                "https:///hush",
                "https://b.test:hush",
                "https://b.test:99999/hush",
                "https://me:12#hush@b.test",
                "https://b.test/hush https://c.test",
                "https://xn--a/hush",
            )
        ),
    ],
)
def test_a_bad_setting_is_refused_without_being_repeated(monkeypatch, urls, secret, phrase):
    monkeypatch.setenv("RISKCAST_WEBHOOK_URLS", urls)
    monkeypatch.setenv("RISKCAST_WEBHOOK_SECRET", secret)
    with pytest.raises(InputError, match=phrase) as refusal:
        read_settings()
    assert "hush" not in refusal.value.detail
    assert SECRET[6:20] not in refusal.value.detail


@pytest.mark.parametrize("facts", [{"detail": "s17"}, {"reason": "Subject 's17' has"}, {"codes": ["17"]}, {"job": "s"}])
def test_an_event_takes_no_free_text(facts):
    with pytest.raises(ValidationError):
        announce(None, "job.failed", model="m", **facts)


def test_each_way_that_a_job_ends_is_announced_once_and_counted(service, receiver):
    def events():
        receiver.attempts.clear()
        send_all(service.worker)
        return [(each["type"], each["data"]) for each in receiver.attempts if each["type"] != "data.alarm"]

    def ending(job):
        [(kind, data)] = events()
        assert (data["model"], data["job"], service.ok("GET", data["link"])["id"]) == ("m", job["id"], job["id"])
        return kind, data.get("reason"), data.get("live")

    def held_back():
        count = api.metrics(service)["riskcast_held_back_refits", "m"]
        for page in ("/", "/console/models/m"):
            assert ('class="badge failed">held back' in service.get(page).text) == bool(count)
        return count

    service.ok("PUT", "/v1/models/m", json=api.SPEC)
    service.ok("PUT", PATH, json=NIGHTLY)
    for _ in range(2):
        maintenance.fire_schedules(service.worker, next_run(service))
    assert events() == [("schedule.no_data", {"model": "m", "kind": "refit", "link": f"{PATH}/runs"})]

    service.upload()
    assert (ending(service.refit()), held_back()) == (("job.succeeded", None, True), 0)
    service.upload(BOOK.head(300))
    assert ending(service.refit()) == ("refit.held_back", "checks_failed", False)
    assert "data" in receiver.wait("refit.held_back", snapshot=2)["codes"]
    assert (ending(service.refit(promote=False)), held_back()) == (("job.succeeded", None, False), 1)
    for snapshot in (2, 1):
        service.ok("PUT", "/v1/models/m/live", json={"snapshot": snapshot})
        assert api.metrics(service)["riskcast_held_back_refits", "m"] == 0

    service.upload(BOOK.vstack(BOOK.head(1).with_columns(x=5.0)))
    job = service.refit()
    assert ending(job) == ("job.failed", "conflicting_rows", None)
    assert "s0" in job["error"]["detail"]
    assert "s0" not in str(receiver.attempts)
    job = service.queue()
    for _ in range(leases.MAX_LOSSES + 1):
        claim(service, EXPIRED)
    assert ending(job) == ("job.failed", "runner_lost", None)
    assert api.metrics(service)["riskcast_failed_jobs", "m"] == 2

    with service.worker.transaction() as session:
        alerts = [{"kind": "drift", "active": active} for active in (True, True, False)]
        session.merge(Monitor(model_id=session.scalar(select(Model.id)), as_of=now(), alerts=alerts))
    assert api.metrics(service)["riskcast_monitoring_alerts", "drift", "m"] == 2
    assert "has 2 active alerts" in service.get("/").text


def test_a_delivery_is_retried_with_backoff_until_it_is_taken_or_too_old(service, receiver, skip):
    def redirect(request):
        request.send_response(307)
        request.send_header("location", receiver.url)

    def endless(request):
        request.send_response(200)
        request.end_headers()
        while True:
            request.wfile.write(b"x" * 10_000)

    def attempt(**time):
        skip(**time)
        send_all(service.worker)
        webhooks.expire(service.worker)
        return listed(service, event_id=event_id)[0]

    with service.worker.sessions() as session:
        announce(session, "job.failed")
        session.flush()
    receiver.answer, event_id = redirect, send_test(service)
    assert api.metrics(service)["riskcast_oldest_pending_webhook_seconds",] > 0
    for attempts, (minutes, wait) in enumerate([(0, 5), (1, 10), (2, 20)], 1):
        row = attempt(minutes=minutes)
        assert (row["state"], row["status"], row["error"]) == ("pending", 307, "not_accepted")
        assert row["attempts"] == len(receiver.attempts) == attempts
        last, following = (datetime.fromisoformat(row[f"{each}_attempt_at"]) for each in ("last", "next"))
        assert following - last >= timedelta(seconds=0.8 * wait)
    assert "has not taken 1 webhook" in service.get("/").text
    receiver.answer = endless
    assert attempt(minutes=3).items() >= {"state": "delivered", "error": None, "position": 1}.items()
    assert [each["id"] for each in receiver.events()] == [event_id]

    receiver.answer, event_id = redirect, send_test(service)
    assert attempt(hours=71)["state"] == "pending"
    assert attempt(hours=73).items() >= {"state": "failed", "attempts": 1, "error": "not_accepted"}.items()
    found = api.metrics(service)
    assert [found["riskcast_webhook_deliveries", state] for state in ("pending", "delivered", "failed")] == [0, 1, 1]
    skip(days=31)
    webhooks.expire(service.worker)
    assert listed(service) == []


def test_runners_at_once_send_each_event_once_and_take_over_from_a_dead_one(service, receiver, skip):
    ids = [send_test(service) for _ in range(12)]
    [target] = webhooks.receivers(service.worker)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(send_all, [service.worker] * 4))
    send_all(service.worker)
    assert sorted(each["id"] for each in receiver.attempts) == sorted(ids)

    lost = send_test(service)
    with service.worker.transaction() as session:
        deliveries.create(session, receivers=[target.id])
        stalled = deliveries.claim(session, receiver=target.id, retry_for=timedelta(1), lease=timedelta(seconds=45))
    assert not webhooks.send_next(service.worker, target)
    skip(seconds=46)
    assert webhooks.send_next(service.worker, target)
    service.worker.with_retry(deliveries.record_attempt, stalled, status=None, error="timeout")
    assert listed(service, event_id=lost)[0].items() >= {"state": "delivered", "attempts": 2, "error": None}.items()


def test_each_failure_has_a_code_and_a_change_of_address_leaves_no_backlog(service, receiver, skip):
    def trickle(request):
        request.wfile.write(b"HTTP/1.1 200 OK\r\nx: ")
        while True:
            request.wfile.write(b"x")
            time.sleep(0.02)

    receiver.answer = trickle
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        unreachable = f"http://127.0.0.1:{closed.getsockname()[1]}/{TOKEN}"
        send_test(service)
        send_all(runner(service, receiver.url, unreachable, webhook_timeout_seconds=0.5))
    assert {each["position"]: each["error"] for each in listed(service)} == {1: "timeout", None: "connection_failed"}
    assert TOKEN not in str(listed(service))

    send_test(service)
    for minutes, left, removed in ((4, 1, []), (6, 0, ["receiver_removed"])):
        skip(minutes=minutes)
        webhooks.expire(runner(service))
        webhooks.expire(service.worker)
        assert service.worker.with_retry(lambda session: session.scalar(select(func.count(WebhookEvent.id)))) == left
        assert [each["error"] for each in listed(service, state="failed")] == removed
    service.app.state.settings = runner(service).settings
    assert_problem(service.post("/v1/webhooks/test"), 409, "no_webhook_receiver", "RISKCAST_WEBHOOK_URLS")


def test_a_stuck_receiver_or_a_failing_chore_holds_up_nothing_else(service, receiver, monkeypatch):
    released, failures, threads = threading.Event(), [], set(threading.enumerate())

    def fail():
        failures.append(True)
        raise KeyError

    def chores(context):
        return [Chore(fail, 0.05), *(replace(each, pause_seconds=0.05) for each in list_chores(context))]

    monkeypatch.setattr(maintenance, "list_chores", chores)
    with receiving() as stuck:
        stuck.answer = lambda request: released.wait() and request.send_response(200)
        context = runner(service, stuck.url, receiver.url, webhook_timeout_seconds=300)
        ticking = maintenance.Maintenance(context, "worker", grace_seconds=0)
        send_test(service)
        ticking.start()
        try:
            stuck.wait()
            service.upload()
            job = service.queue()
            until(lambda: claim(service, EXPIRED))
            until(lambda: service.job(job)["state"] == "queued")
            send_test(service)
            until(lambda: len(receiver.events("webhook.test")) == 2 and len(failures) > 1)
            assert len(stuck.attempts) == 1
        finally:
            ticking.stop()
            released.set()
            until(lambda: not any("until_stopped" in each.name for each in set(threading.enumerate()) - threads))


@pytest.mark.slow
def test_the_embedded_runner_sends_webhooks_and_keeps_their_address_to_itself(tmp_path, receiver):
    environment = receiver.environment | {"RISKCAST_DATABASE_URL": f"sqlite:///{tmp_path}/a.db"}
    environment["RISKCAST_WEBHOOK_URLS"] += f",{receiver.url.replace('http:', 'https:')}"
    with (
        (tmp_path / "log").open("w") as log,
        api.in_process("serve", stderr=log, RISKCAST_LOG_LEVEL="debug", **environment) as (client, process, _),
    ):
        send_test(client)
        until(lambda: {each["status"] or each["error"] for each in listed(client)} == {204, "tls_failed"})
        until(lambda: all(each in (tmp_path / "log").read_text() for each in ("webhook_delivered", "webhook_failed")))
    process.wait()
    for path in tmp_path.iterdir():
        assert not any(each.encode() in path.read_bytes() for each in (TOKEN, SECRET, f":{receiver.server_port}/"))
