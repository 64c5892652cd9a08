"""What is in use is read again before it goes stale."""

from types import SimpleNamespace

import pytest

from riskcast_service.access import keyring, keys
from riskcast_service.snapshots import cache
from tests import api
from tests.api import bearer, until


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (cache, keyring):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_a_promotion_is_seen_by_a_renewal_that_no_request_waits_for(clock, fitted, database_url):
    fitted.refit(promote=False)
    with api.in_thread(database_url) as other:
        assert other.score().json()["snapshot"] == 1
        fitted.ok("PUT", "/v1/models/m/live", json={"snapshot": 2})
        clock.now = 0.4
        assert other.score().json()["snapshot"] == 1
        until(lambda: other.score().json()["snapshot"] == 2)


def test_so_is_a_revoked_key(clock, client):
    headers = bearer(api.make_key(client, "old", "train"))
    assert client.get("/v1/jobs", headers=headers).is_success
    with client.station.sessions(info={"actor": "test"}) as session, session.begin():
        keys.revoke(session, name="old")
    clock.now = 0.4
    until(lambda: client.get("/v1/jobs", headers=headers).status_code == 401)
