from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from riskcast_service import idempotency
from riskcast_service.access import authentication
from tests.api import BOOK, assert_problem, bearer, make_key

KEY = {"idempotency-key": "tape of 3 March"}


def test_an_append_sent_many_times_at_once_is_made_once(fitted):
    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(lambda _: fitted.upload(headers=KEY, mode="append"), range(6)))
    assert {(each.status_code, each.text) for each in responses} == {(201, responses[0].text)}
    assert sum("idempotent-replayed" in each.headers for each in responses) == 5
    latest = fitted.ok("GET", "/v1/datasets/book")["latest"]
    assert (latest["version"], latest["rows"]) == (2, 2 * BOOK.height)
    assert fitted.ok("GET", "/v1/audit?action=dataset_uploaded")["total"] == 2


def test_a_refit_sent_again_names_the_same_job(fitted):
    first, again = (fitted.post("/v1/models/m/refits", headers=KEY, json=body) for body in (None, {"seed": 0}))
    assert (again.status_code, again.headers["location"], again.text) == (202, first.headers["location"], first.text)
    assert fitted.ok("GET", "/v1/jobs?state=queued")["total"] == 1


def test_an_idempotency_key_cannot_be_reused_for_another_request(fitted):
    fitted.upload(headers=KEY)
    for response in (
        fitted.upload(BOOK.head(50), headers=KEY),
        fitted.upload(headers=KEY, mode="append"),
        fitted.upload(name="other", headers=KEY),
        fitted.post("/v1/models/m/refits", headers=KEY),
    ):
        assert_problem(response, 422, "idempotency_key_reused")


def test_an_idempotency_key_binds_only_its_callers_recent_success(fitted, monkeypatch):
    monkeypatch.setattr(authentication, "TTL_SECONDS", 0)
    assert fitted.upload(b"", headers=KEY).status_code == 422
    assert fitted.upload(headers=KEY).json()["version"] == 2
    other = KEY | bearer(make_key(fitted, "other", "train"))
    for kept_for, version in ((idempotency.RETENTION, 3), (idempotency.RETENTION, 3), (timedelta(0), 4)):
        monkeypatch.setattr(idempotency, "RETENTION", kept_for)
        with fitted.worker.transaction() as session:
            idempotency.delete_expired(session)
        assert fitted.upload(headers=other).json()["version"] == version
