"""The compose file's own commands, environment and health checks, as plain processes."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import psycopg
import yaml

from tests import api
from tests.api import BOOK, until
from tests.stack import servers

COMPOSE = (Path(__file__).parents[2] / "docker-compose.yml").read_text()
SECRETS = {"POSTGRES_PASSWORD": "first", "REDIS_PASSWORD": "second", "RISKCAST_API_KEY": "third"}


def test_no_secret_has_a_default():
    # What is optional may only default to being unset.
    assert set(re.findall(r"\$\{(\w+)(?!\w|:-\})(..)", COMPOSE)) == {(name, ":?") for name in SECRETS}


@api.needs("REDIS_URL")
def test_the_compose_services_run_the_whole_workflow(tmp_path):
    text = re.sub(r"\$\{(\w+).*?\}", lambda match: SECRETS.get(match[1], '""'), COMPOSE)
    account = yaml.safe_load(text)["services"]["postgres"]["environment"]
    with ExitStack() as exits:
        postgres = exits.enter_context(servers.postgres(account["POSTGRES_USER"], account["POSTGRES_PASSWORD"]))
        ports = {"5432": postgres.port, "6379": servers.spare_port(), "8000": servers.spare_port()}
        text = re.sub(r"(?<=@)(postgres|redis)|0\.0\.0\.0", "127.0.0.1", text)
        services = yaml.safe_load(re.sub("|".join(ports), lambda match: str(ports[match[0]]), text))["services"]
        path = os.pathsep.join([str(Path(sys.executable).parent), str(postgres.programs), os.environ["PATH"]])

        def environment(name):
            return services[name]["environment"] | {"PATH": path, "PGPORT": str(postgres.port)}

        def succeeds(name, command):
            return subprocess.run(command, env=os.environ | environment(name), check=False).returncode == 0

        exits.enter_context(servers.redis(ports["6379"], services["redis"]["command"], SECRETS["REDIS_PASSWORD"]))
        assert succeeds("migrate", services["migrate"]["command"])
        assert not succeeds("worker", services["worker"]["healthcheck"]["test"][1:])
        for name in ("api", "worker", "scheduler", "scheduler"):
            exits.enter_context(servers.running(services[name]["command"], environment(name)))
        client = exits.enter_context(api.Client(f"http://127.0.0.1:{ports['8000']}"))
        client.headers.update(api.bearer(SECRETS["RISKCAST_API_KEY"]))

        def runners():
            with suppress(httpx.ConnectError):
                return [api.metrics(client)["riskcast_runners", role] for role in ("worker", "scheduler")]

        until(lambda: runners() == [1, 2])
        for name in services.keys() - {"migrate"}:
            assert succeeds(name, services[name]["healthcheck"]["test"][1:]), name

        client.upload(BOOK.head(300))
        client.refit()
        before = client.score().json()
        client.upload()
        client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
        client.ok("PUT", "/v1/models/m/schedule", json={"cron": "0 3 29 2 *", "timezone": "Europe/London"})
        with psycopg.connect(postgres.url) as database:
            database.execute("UPDATE schedules SET next_run_at = '2020-02-29 03:00Z'")
        (run,) = until(lambda: client.ok("GET", "/v1/models/m/schedule/runs")["items"])
        assert client.wait({"id": run["job"]})["result"]["snapshot"] == 2
        assert (
            until(lambda: (answer := client.score().json())["snapshot"] == 2 and answer)["subjects"]
            != before["subjects"]
        )
        client.ok("PUT", "/v1/models/m/live", json={"snapshot": 1})
        until(lambda: client.score().json() == before)
        assert client.ok("GET", "/v1/jobs")["total"] == 2

        assert succeeds("postgres", ["pg_dump", "--format", "custom", "--file", tmp_path / "backup", postgres.url])
        restore = "pg_restore", "--single-transaction"
        fresh = exits.enter_context(servers.postgres())
        assert succeeds("postgres", [*restore, "--dbname", fresh.url, tmp_path / "backup"])
        with api.in_thread(fresh.url.replace(":", "+psycopg:", 1)) as restored:
            assert restored.score().json() == before
