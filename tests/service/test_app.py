"""What holds for every route."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from riskcast_service.database import connect, migrate
from riskcast_service.orm.base import Base
from riskcast_service.settings import Settings, read_settings
from tests import api
from tests.api import assert_problem
from tests.books import refused


def routes(client):
    paths = client.ok("GET", "/openapi.json")["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods if path.startswith("/v1")]


def test_every_route_answers_odd_names_and_bodies_with_a_problem(fitted):
    for method, path in routes(fitted):
        for odd in ("%00", "9" * 30, "%F0%9F%92%A5", "absent"):
            if "{" in path:
                for body in (None, [], {"\0": "\0"}):
                    response = fitted.request(method, re.sub("{.*?}", odd, path), json=body)
                    assert response.status_code in (404, 415, 422), (method, path, response.text)
                    assert response.headers["content-type"] == "application/problem+json"


def test_a_bad_query_path_method_or_content_type_is_a_problem(fitted):
    assert_problem(fitted.get("/v1/jobs?limit=0"), 422, "invalid_request", "`limit`")
    assert_problem(fitted.get("/v1/jobs?status=failed"), 422, "invalid_request", "limit, model, offset, state")
    assert_problem(fitted.post("/v1/models/m/refits?dataset_version=1"), 422, "invalid_request", "in the body")
    assert_problem(fitted.get("/v2"), 404, "route_not_found", "/docs")
    assert_problem(fitted.get("/v1/models/m/score"), 405, "method_not_allowed")
    assert_problem(fitted.post("/v1/models/m/score", data={"a": 1}), 415, "unsupported_media_type", "application/json")
    broken = {"content": b"nonsense", "headers": {"content-type": "multipart/form-data; boundary=x"}}
    assert_problem(fitted.post("/v1/datasets/book/versions", **broken), 400, "bad_request")


def test_without_its_database_the_service_is_live_but_not_ready(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}", migrated=False) as client:
        assert client.ok("GET", "/health/live") == {"status": "ok"}
        assert client.head("/health/ready").status_code == 503
        assert_problem(client.get("/health/ready"), 503, "database_unavailable")
        assert_problem(client.score(), 503, "database_unavailable")


def test_the_docs_page_loads_nothing_from_elsewhere(client):
    page = client.get("/docs").text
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


def test_a_child_process_is_given_the_same_settings(monkeypatch):
    settings = Settings(api_key="sesame", broker_url="redis://:p%40ss@cache:6380/2", max_requests_per_second=0.5)
    for name, value in settings.environment().items():
        monkeypatch.setenv(name, value)
    assert read_settings() == settings


@pytest.mark.parametrize(
    ("name", "value", "phrase"),
    [
        ("BROKER_URL", "amqp://guest@cache", "write it like redis://"),
        ("BROKER_URL", "redis://cache:99999", "write it like redis://"),
        ("BROKER_URL", "redis://cache/0?visibility_timeout=3600", "write it like redis://"),
        ("BROKER_URL", "rediss://cache/0?ssl_cert_reqs=CERT_REQUIRED", "ssl_cert_reqs=required"),
        ("BROKER_URL", "redis://cache/0?protocol=3", "take out `protocol`"),
        ("BROKER_URL", "redis://cache/0?socket_timeout=0", "above 0"),
        ("BROKER_URL", "redis://cache?db=-1", "negative"),
        ("BROKER_URL", "redis://cache?client_name=a%20b", "no spaces"),
        ("DATABASE_URL", "postgresql://user:pa@ssword@host/name", "%40"),
        ("API_KEY", " \n", "blank"),
    ],
)
def test_an_unusable_setting_is_refused(name, value, phrase, monkeypatch):
    monkeypatch.setenv(f"RISKCAST_{name}", value)
    with refused("invalid_setting", f"RISKCAST_{name}", phrase):
        read_settings()


def test_a_form_that_is_is_truncated_cannot_turn_an_append_into_a_replacement(fitted):
    field = b'--x\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n%s\r\n'
    body = field % (b"file", b'; filename="f"', api.BOOK.write_csv().encode()) + field % (b"mode", b"", b"append")
    form = {"url": "/v1/datasets/book/versions", "headers": {"content-type": "multipart/form-data; boundary=x"}}
    assert_problem(fitted.post(content=body, **form), 400, "bad_request", "closing boundary")
    assert fitted.post(content=body + b"--x--", **form).json()["mode"] == "append"


@pytest.mark.parametrize("url", ["nonsense", "sqlite://", "sqlite+aiosqlite:///x.db", "mysql://user:secret@host/name"])
def test_an_unusable_database_setting_is_named(url, monkeypatch):
    monkeypatch.setenv("RISKCAST_DATABASE_URL", url)
    with refused("invalid_setting", "RISKCAST_DATABASE_URL"):
        read_settings()
