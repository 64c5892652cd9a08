"""Keys, scopes, origins and the audit log."""

import re
import sys

import pytest
from sqlalchemy import Engine, event, select
from sqlalchemy.exc import OperationalError

from riskcast_service.access import authentication, keys
from riskcast_service.cli.app import main
from riskcast_service.orm.access import ApiKey
from tests import api
from tests.api import SPEC, assert_problem, bearer, make_key, until

# Written out here, so that a route cannot change its scope, or be added, unnoticed.
OPEN = {"live", "ready"}
FOR_SCORING = {"score", "portfolio", "expected_loss", "drift"}
FOR_RECORDS = {"list_records", "get_record", "replay_record"}
FOR_BOTH = {"get_live", "get_model", "list_models", "get_metrics"}
FOR_TRAINING_ON_DATA = {"suggest_spec", "check_spec"}
FOR_ADMINS = {"set_live", "put_promotion_rule", "put_recording", "put_alert_thresholds", "list_audit"}
FOR_ADMINS |= {"erase_subjects", "prune_dataset", "prune_outputs", "list_webhook_deliveries", "send_test_webhook"}
FOR_ADMINS |= {f"delete_{it}" for it in ("dataset", "dataset_version", "model", "snapshot", "job")}


@pytest.fixture
def no_key_cache(monkeypatch):
    monkeypatch.setattr(authentication, "TTL_SECONDS", 0)


def revoke(client, name):
    with client.worker.sessions(info={"actor": "test"}) as session, session.begin():
        keys.revoke(session, name=name)


def test_every_route_refuses_a_missing_revoked_or_under_scoped_key(client, no_key_cache):
    held = {scope: make_key(client, scope, scope) for scope in ("score", "train", "records", "admin")}
    revoked = make_key(client, "old", "admin")
    revoke(client, "old")
    paths = client.ok("GET", "/openapi.json")["paths"]
    routes = {each["operationId"]: (method, path) for path in paths for method, each in paths[path].items()}
    assert routes.keys() > OPEN | FOR_SCORING | FOR_BOTH | FOR_TRAINING_ON_DATA | FOR_RECORDS | FOR_ADMINS
    for name, (method, path) in routes.items():
        url = re.sub("{.*?}", "1", path)
        if name in OPEN:
            assert client.request(method, url).is_success
            continue
        for headers in (
            {},
            bearer("wrong"),
            bearer(revoked),
            {"authorization": b"Bearer \xff"},
            {"authorization": held["admin"]},
        ):
            assert_problem(client.request(method, url, headers=headers), 401, "unauthorized")
        allowed = {
            "admin": True,
            "score": name in FOR_SCORING | FOR_BOTH,
            "train": name not in FOR_SCORING | FOR_RECORDS | FOR_ADMINS,
            "records": name in FOR_RECORDS | {"get_recording"},
        }
        for scope, key in held.items():
            response = client.request(method, url, headers=bearer(key))
            if allowed[scope]:
                assert response.status_code in (200, 404, 409, 422), (name, scope, response.text)
            else:
                assert_problem(response, 403, "forbidden", "admin")


def test_keys_are_made_listed_and_revoked_from_the_command_line(client, database_url, monkeypatch, capsys):
    monkeypatch.setenv("RISKCAST_DATABASE_URL", database_url)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["riskcast", "keys", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or capsys.readouterr().out.strip()

    key = run("create nightly --scope train --scope score")
    until(lambda: client.get("/v1/models").status_code == 401)
    assert client.get("/v1/jobs", headers=bearer(key)).is_success
    assert "choose a new one" in run("create nightly --scope admin")
    assert "no key named" in run("revoke daily")
    with client.worker.sessions() as session:
        assert key[3:] not in repr(session.execute(select(ApiKey.__table__)).all())
    run("revoke nightly")
    assert re.search(r"nightly.*score, train.*\d:\d\d.*\d:\d\d", run("list"))
    until(lambda: client.get("/v1/jobs", headers=bearer(key)).status_code == 401)
    assert_problem(client.get("/v1/models"), 401, "unauthorized")


def test_in_an_outage_a_cached_key_can_read_only_the_metrics(client, no_key_cache):
    client.headers.update(bearer(make_key(client, "watch", "score")))
    assert api.metrics(client)["riskcast_database_up",] == 1

    def down(*_):
        raise OperationalError("SELECT", None, OSError("connection refused"))

    event.listen(Engine, "before_cursor_execute", down)
    try:
        assert api.metrics(client)["riskcast_database_up",] == 0
        assert_problem(client.get("/v1/models"), 503, "database_unavailable")
    finally:
        event.remove(Engine, "before_cursor_execute", down)


def test_the_environment_key_gives_admin_access_from_any_host(database_url):
    with api.in_thread(database_url, api_key="sesame") as client:
        assert_problem(client.get("/v1/audit"), 401, "unauthorized")
        assert client.get("/v1/audit", headers=bearer("sesame") | {"host": "risk.example"}).is_success


@pytest.mark.parametrize("path", ["/v1/models", "/docs", "/health/live", "/metrics"])
def test_with_no_key_other_sites_are_refused(client, path):
    for host in ("risk.example", "localhost.example", "127.0.0.1.example:8000", "localhost@example"):
        assert_problem(client.get(path, headers={"host": host}), 403, "foreign_host", "riskcast keys create")
    for origin in ("https://risk.example", "null", "http://127.0.0.1:1"):
        assert_problem(client.get(path, headers={"origin": origin}), 403, "foreign_origin")
    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1"):
        assert client.get(path, headers={"host": host, "origin": f"http://{host}"}).is_success


def test_the_audit_log_keeps_who_changed_a_deleted_model(client, no_key_cache):
    trainer, admin = bearer(make_key(client, "nightly", "train")), bearer(make_key(client, "risk", "admin"))
    client.headers.update(trainer)
    client.upload()
    client.refit()
    client.refit(promote=False)
    client.ok("PUT", "/v1/models/m", json=SPEC | {"horizon": 2})
    assert_problem(client.put("/v1/models/m/live", json={"snapshot": 9}, headers=admin), 404, "snapshot_not_found")
    promoted = client.put("/v1/models/m/live", json={"snapshot": 2}, headers=admin)
    client.ok("DELETE", "/v1/models/m?with_snapshots=true", headers=admin)

    entries = client.ok("GET", "/v1/audit?target=m", headers=admin)["items"][::-1]
    assert [(each["actor"], each["action"]) for each in entries] == [
        ("key nightly", "spec_changed"),
        ("key nightly", "live_changed"),
        ("key nightly", "spec_changed"),
        ("key risk", "live_changed"),
        ("key risk", "model_deleted"),
    ]
    assert entries[2]["detail"]["spec"]["horizon"] == 2
    assert entries[3]["detail"] == {"snapshot": 2, "previous": 1, "reason": "requested"}
    assert entries[3]["request_id"] == promoted.headers["x-request-id"]
    assert sorted(each["at"] for each in entries) == [each["at"] for each in entries]
    assert client.ok("GET", "/v1/audit?action=key_created", headers=admin)["total"] == 2
