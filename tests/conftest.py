import os
import re
from contextlib import contextmanager
from uuid import uuid4

import pytest
from hypothesis import HealthCheck, settings
from sqlalchemy import create_engine, make_url

pytest.register_assert_rewrite("tests.api", "tests.books")
from tests import api, shared_pool  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

POSTGRES = api.SWITCHES["POSTGRES_URL"]


def pytest_report_header():
    return (
        f"databases: SQLite{' and PostgreSQL' if POSTGRES else ' (set RISKCAST_TEST_POSTGRES_URL to add PostgreSQL)'}"
    )


def pytest_collection_modifyitems(config, items):
    slow = [item for item in items if item.get_closest_marker("slow")]
    for item in slow:
        item.add_marker(api.needs("SLOW"))
    # A slow test runs on one database: PostgreSQL, which is the stricter, if it can.
    names = {item.nodeid for item in slow}
    twins = {
        item for item in slow if names & {re.sub(r"(?<=[\[-])sqlite\b", "postgresql", item.nodeid)} - {item.nodeid}
    }
    config.hook.pytest_deselected(items=list(twins))
    items[:] = [item for item in items if item not in twins]


def pytest_sessionfinish():
    shared_pool.stop()


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RISKCAST_")]:
        monkeypatch.delenv(name)


@pytest.fixture(params=["sqlite", "postgresql"] if POSTGRES else ["sqlite"])
def database_url(request, tmp_path):
    """An empty database."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path / 'test.db'}"
        return
    with postgres_schema() as url:
        yield url


@pytest.fixture
def postgres_url():
    with postgres_schema() as url:
        yield url


@contextmanager
def postgres_schema():
    schema, admin = f"test_{uuid4().hex}", create_engine(POSTGRES, isolation_level="AUTOCOMMIT")
    with admin.connect() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {schema}")
        url = make_url(POSTGRES).update_query_dict({"options": f"-csearch_path={schema} -ctimezone=Asia/Tokyo"})
        yield url.render_as_string(hide_password=False)
        connection.exec_driver_sql(f"DROP SCHEMA {schema} CASCADE")
    admin.dispose()


@pytest.fixture
def client(database_url):
    with api.in_thread(database_url) as client:
        yield client


@pytest.fixture
def fitted(client):
    """A service whose model `m` has a live snapshot of the dataset `book`."""
    client.upload()
    assert client.refit()["state"] == "succeeded"
    return client
