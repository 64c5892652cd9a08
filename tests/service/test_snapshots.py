"""Models, their snapshots, and which one is live."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from sqlalchemy import Engine, event

import riskcast
from riskcast_service.snapshots import cache
from tests import api, books
from tests.api import BOOK, SPEC, assert_problem

OTHER_SPEC = books.spec("x", horizon=2) | {"dataset": "book"}


def test_a_spec_is_created_replaced_and_read_back(client):
    assert client.put("/v1/models/m", json=SPEC).status_code == 201
    assert client.put("/v1/models/m", json=OTHER_SPEC).status_code == 200
    (model,) = client.ok("GET", "/v1/models")["items"]
    assert (model["spec"]["horizon"], model["live_snapshot"]) == (2, None)
    assert client.ok("PUT", "/v1/models/m", json=model["spec"])["spec"] == model["spec"]
    assert_problem(client.put("/v1/models/m", json=books.spec()), 422, "invalid_request", "`dataset`")
    assert_problem(client.score(), 409, "no_live_snapshot", "refits")
    assert_problem(client.post("/v1/models/m/refits"), 404, "dataset_not_found")


def test_a_snapshot_records_its_provenance(client):
    first = client.upload().json()
    client.upload(BOOK.head(300))
    job = client.refit(dataset_version=1, seed=2**40)
    provenance = client.ok("GET", "/v1/models/m/snapshots/1")["provenance"]
    made = datetime.fromisoformat(provenance.pop("created_at"))
    assert datetime.fromisoformat(job["created_at"]) <= made <= datetime.now(UTC) < made + timedelta(hours=1)
    assert provenance == {
        "joined": [],
        "dataset": "book",
        "dataset_version": 1,
        "dataset_hash": first["content_hash"],
        "job": job["id"],
        "seed": 2**40,
        "package_version": riskcast.__version__,
        "format_version": 2,
    }


def test_a_snapshot_can_be_tried_promoted_and_rolled_back(fitted):
    before = fitted.score().json()
    assert fitted.refit(OTHER_SPEC, promote=False)["result"].items() >= {"snapshot": 2, "live": False}.items()
    assert fitted.score().json() == before
    assert fitted.score(snapshot=2).json()["horizons"] == [1, 2]
    for version in (2, 2, 1):
        fitted.ok("PUT", "/v1/models/m/live", json={"snapshot": version})
        assert fitted.score().json()["snapshot"] == fitted.ok("GET", "/v1/models/m/live")["snapshot"] == version
    assert fitted.score().json() == before
    assert [each["snapshot"] for each in fitted.ok("GET", "/v1/models/m/live/history")["items"]] == [1, 2, 1]
    assert [each["live"] for each in fitted.ok("GET", "/v1/models/m/snapshots")["items"]] == [False, True]
    assert_problem(fitted.put("/v1/models/m/live", json={"snapshot": 3}), 404, "snapshot_not_found")


def test_the_snapshot_cache_queries_the_database_only_on_expiry(fitted, database_url, monkeypatch):
    clock, statements = SimpleNamespace(monotonic=lambda: 0.0), []
    monkeypatch.setattr(cache, "time", clock)
    fitted.refit(OTHER_SPEC, promote=False)

    def record(connection, cursor, statement, *_):
        # The keys have a cache of their own, on the real clock.
        if "api_keys" not in statement:
            statements.append(statement)

    with api.in_thread(database_url) as other:
        assert other.score().json()["snapshot"] == 1
        fitted.ok("PUT", "/v1/models/m/live", json={"snapshot": 2})
        event.listen(Engine, "before_cursor_execute", record)
        try:
            assert other.score().json()["snapshot"] == 1
            assert statements == []
            clock.monotonic = lambda: 0.99
            assert other.score().json()["snapshot"] == 2
            clock.monotonic = lambda: 5.0
            assert other.score().json()["snapshot"] == 2
            assert sum("snapshots.content" in statement for statement in statements) == 1
        finally:
            event.remove(Engine, "before_cursor_execute", record)


def test_only_a_snapshot_that_was_never_live_can_be_deleted(fitted):
    fitted.refit(promote=False)
    assert fitted.score(snapshot=2).is_success
    assert_problem(fitted.delete("/v1/models/m/snapshots/1"), 409, "in_use")
    fitted.ok("DELETE", "/v1/models/m/snapshots/2")
    assert_problem(fitted.score(snapshot=2), 404, "snapshot_not_found")
    assert fitted.refit()["result"]["snapshot"] == 3


def test_a_new_model_under_an_old_name_is_not_served_from_the_cache(fitted):
    assert fitted.score().json()["horizons"] == [1, 2, 3]
    fitted.ok("DELETE", "/v1/models/m?with_snapshots=true")
    assert_problem(fitted.score(), 404, "model_not_found")
    fitted.refit(OTHER_SPEC)
    assert fitted.score().json()["horizons"] == [1, 2]
