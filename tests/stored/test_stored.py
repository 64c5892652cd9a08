"""Databases that earlier versions wrote, on each kind of database."""

import json
import shutil
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import Integer, MetaData, func, select

from riskcast_service.database import connect, migrate
from riskcast_service.orm.base import Base
from riskcast_service.settings import Settings
from tests import api

STORED = sorted(Path(__file__).parent.glob("*.sqlite"))


def copy_into(url, stored, folder):
    """At the stored revision, row for row."""
    source, target = (
        connect(f"sqlite:///{shutil.copy(stored, folder)}"),
        connect(Settings(database_url=url).database_url),
    )
    with source.connect() as reading:
        migrate(target, MigrationContext.configure(reading).get_current_revision())
        (old := MetaData()).reflect(reading)
        with target.begin() as writing:
            (new := MetaData()).reflect(writing)
            if postgres := target.dialect.name == "postgresql":
                writing.exec_driver_sql("SET LOCAL TIME ZONE 'UTC'")
            for table in (each for each in new.sorted_tables if each.name != "alembic_version"):
                if rows := reading.execute(select(old.tables[table.name])).mappings().all():
                    writing.execute(table.insert(), rows)
                if postgres and "id" in table.c and isinstance(table.c.id.type, Integer):
                    writing.execute(
                        select(func.setval(func.pg_get_serial_sequence(table.name, "id"), func.max(table.c.id)))
                    )
    source.dispose()
    target.dispose()


def assert_holds(found, expected):
    """An answer may have gained fields and warnings, and its messages may be worded anew."""
    if isinstance(expected, dict):
        codes = [{each["code"] for each in answer.get("warnings", ())} for answer in (found, expected)]
        assert codes[0] >= codes[1]
        for name in expected.keys() - {"warnings"}:
            assert_holds(found[name], expected[name])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-6, abs=1e-12) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.stem)
def test_a_stored_database_migrates_and_answers_as_it_did(stored, database_url, tmp_path):
    copy_into(database_url, stored, tmp_path)
    with api.in_thread(database_url) as client:
        with client.worker.sessions() as session:
            compared = MigrationContext.configure(session.connection(), opts={"compare_server_default": True})
            assert compare_metadata(compared, Base.metadata) == []
        for method, path, body, answer in json.loads(stored.with_suffix(".json").read_text()):
            assert_holds(client.ok(method, path, json=body), answer)
        (waiting,) = client.ok("GET", "/v1/jobs?state=queued")["items"]
        client.work()
        assert client.job(waiting)["result"]["snapshot"] == 3
        assert client.upload().json()["version"] == 3
