"""What holds for every route."""

import gzip
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from riskcast_service.database import connect, migrate
from riskcast_service.orm import Base
from riskcast_service.settings import read_settings
from tests import api
from tests.api import assert_problem
from tests.books import refused


def routes(client):
    paths = client.ok("GET", "/openapi.json")["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods if path.startswith("/v1")]


def test_every_route_needs_the_key_once_one_is_set(database_url):
    with api.in_thread(database_url, api_key="sesame") as client:
        assert len(routes(client)) > 20
        for method, path in routes(client):
            for headers in ({}, {"authorization": "Bearer wrong"}, {"authorization": b"Bearer \xff"}):
                response = client.request(method, re.sub("{.*?}", "1", path), headers=headers)
                assert_problem(response, 401, "unauthorized")
        assert client.ok("GET", "/v1/models", headers={"authorization": "Bearer sesame"})["total"] == 0
        assert client.ok("GET", "/health/ready") == {"status": "ok"}


def test_odd_names_and_bodies_are_problems_on_every_route(fitted):
    for method, path in routes(fitted):
        for odd in ("%00", "9" * 30, "%F0%9F%92%A5", "absent"):
            if "{" in path:
                for body in (None, [], {"\0": "\0"}):
                    response = fitted.request(method, re.sub("{.*?}", odd, path), json=body)
                    assert response.status_code in (404, 415, 422), (method, path, response.text)
                    assert response.headers["content-type"] == "application/problem+json"
    assert_problem(fitted.get("/v1/jobs?limit=0"), 422, "invalid_request", "`limit`")
    assert_problem(fitted.get("/v1/jobs?status=failed"), 422, "invalid_request", "limit, model, offset, state")
    assert_problem(fitted.post("/v1/models/m/refits?dataset_version=1"), 422, "invalid_request", "in the body")
    assert_problem(fitted.get("/v2"), 404, "route_not_found", "/docs")
    assert_problem(fitted.get("/v1/models/m/score"), 405, "method_not_allowed")
    assert_problem(fitted.post("/v1/models/m/score", data={"a": 1}), 415, "unsupported_media_type", "application/json")
    broken = {"content": b"nonsense", "headers": {"content-type": "multipart/form-data; boundary=x"}}
    assert_problem(fitted.post("/v1/datasets/book/versions", **broken), 400, "bad_request")


def test_bodies_past_a_limit_are_refused(database_url):
    with api.in_thread(database_url, max_upload_bytes=5000, max_json_bytes=50) as client:
        assert_problem(client.upload(), 413, "too_large", "5,000 bytes")
        assert_problem(client.upload(gzip.compress(b"a,b\n" + b"1,2\n" * 9000)), 413, "too_large", "unpacked")
        assert_problem(client.score(), 413, "too_large", "50 bytes")
        chunked = {"content": iter([b" " * 40] * 2), "headers": {"content-type": "application/json"}}
        assert_problem(client.post("/v1/models/m/score", **chunked), 413, "too_large")


def test_without_its_database_the_service_is_live_but_not_ready(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}", migrated=False) as client:
        assert client.ok("GET", "/health/live") == {"status": "ok"}
        assert_problem(client.get("/health/ready"), 503, "database_unavailable")
        assert_problem(client.score(), 503, "database_unavailable")


def test_the_docs_page_loads_nothing_from_elsewhere(client):
    page = client.get("/", follow_redirects=True).text
    assets = re.findall(r'(?:src|href)="(.*?)"', page)
    assert assets
    assert all(asset.startswith("/") and client.get(asset).is_success for asset in assets)


def test_migrations_started_at_once_build_the_tables_that_the_code_expects(database_url):
    engines = [connect(database_url) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(migrate, engines))
    with engines[0].begin() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = 'future'")
    with refused("unknown_schema", "newer Riskcast"):
        migrate(engines[0])
    for engine in engines:
        engine.dispose()


@pytest.mark.parametrize("url", ["nonsense", "sqlite://", "sqlite+aiosqlite:///x.db", "mysql://user:secret@host/name"])
def test_an_unusable_database_setting_is_named(url, monkeypatch):
    monkeypatch.setenv("RISKCAST_DATABASE_URL", url)
    with refused("invalid_setting", "RISKCAST_DATABASE_URL"):
        read_settings()
