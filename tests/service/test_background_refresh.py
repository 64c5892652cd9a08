"""Cached keys and snapshots that are in use are refreshed before they expire."""

from types import SimpleNamespace

import pytest

from riskcast_service.access import authentication, keys
from riskcast_service.snapshots import cache
from tests import api
from tests.api import bearer, until


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (cache, authentication):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_a_promotion_is_picked_up_by_a_background_refresh(clock, fitted, database_url):
    fitted.refit(promote=False)
    with api.in_thread(database_url) as other:
        assert other.score().json()["snapshot"] == 1
        fitted.ok("PUT", "/v1/models/m/live", json={"snapshot": 2})
        clock.now = 0.4
        assert other.score().json()["snapshot"] == 1
        until(lambda: other.score().json()["snapshot"] == 2)


def test_a_revoked_key_is_picked_up_by_a_background_refresh(clock, client):
    headers = bearer(api.make_key(client, "old", "train"))
    assert client.get("/v1/jobs", headers=headers).is_success
    with client.worker.sessions(info={"actor": "test"}) as session, session.begin():
        keys.revoke(session, name="old")
    clock.now = 0.4
    until(lambda: client.get("/v1/jobs", headers=headers).status_code == 401)
