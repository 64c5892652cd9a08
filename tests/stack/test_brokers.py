"""A broker's URL means the same to kombu and to redis-py, on Redis servers that the tests start."""

import subprocess
from contextlib import contextmanager

import pytest
from kombu.exceptions import OperationalError

from riskcast_service.broker import WORK_TASK, Broker
from riskcast_workers import celery_app
from tests import api
from tests.api import until
from tests.books import refused
from tests.stack import servers

pytestmark = [pytest.mark.slow, api.needs("REDIS_URL"), pytest.mark.xdist_group("brokers")]
PASSWORD = "a;b+c"
OPTIONS = (
    "db=3&socket_timeout=5&socket_connect_timeout=2.5&socket_keepalive=yes&health_check_interval=10"
    "&retry_on_timeout=true&client_name=risk"
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A Redis with a plain port and a TLS port, whose certificate is for 127.0.0.1 alone."""
    folder = tmp_path_factory.mktemp("redis")
    certificate, key, plain, tls = folder / "ca.pem", folder / "key.pem", servers.spare_port(), servers.spare_port()
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test -addext"
    command = [*request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    command = ["redis-server", "--save", "", "--requirepass", PASSWORD, "--tls-port", str(tls)]
    command += ["--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"]
    with servers.redis(plain, command, PASSWORD) as client:
        yield client, plain, tls, certificate


@contextmanager
def opened(url):
    broker = Broker(url, "jobs")
    try:
        yield broker
    finally:
        broker.celery.pool.force_close_all()
        broker._redis.connection_pool.disconnect()


def send(broker):
    with broker.celery.connection_for_write() as connection:
        broker.celery.send_task(WORK_TASK, connection=connection)


def test_both_clients_reach_the_same_database_and_trust_the_same_certificates(site):
    client, plain, tls, certificate = site
    secure, trusted = f"rediss://:{PASSWORD}@127.0.0.1:{tls}", f"ssl_ca_certs={certificate}"
    misnamed = secure.replace("127.0.0.1", "localhost")
    usable = {
        3: f"redis://:{PASSWORD}@127.0.0.1:{plain}/0?{OPTIONS}",
        4: f"redis://default@127.0.0.1:{plain}/4?password=a%3Bb%2Bc",
        5: f"{secure}/5?{trusted}",
        6: f"{misnamed}/6?{trusted}&ssl_check_hostname=no",
        7: f"{secure}/7?ssl_cert_reqs=none",
    }
    for database, url in usable.items():
        with opened(url) as broker:
            assert broker.fault() is None
            send(broker)
        client.select(database)
        assert (client.llen("jobs"), client.exists("jobs.probe")) == (1, 1)
    unusable = {
        secure: "ssl_ca_certs",
        f"{misnamed}?{trusted}": "Hostname mismatch",
        f"{secure}?{trusted}.absent": "does not exist",
        f"redis://:wrong@127.0.0.1:{plain}": "password",
    }
    for url, phrase in unusable.items():
        with opened(url) as broker:
            fault = broker.fault()
            assert (fault.code, phrase in fault.detail, PASSWORD in fault.detail) == (
                "broker_misconfigured",
                True,
                False,
            )
            with pytest.raises(OperationalError):
                send(broker)


def test_a_cluster_is_refused_by_the_probe_and_by_the_worker(tmp_path, monkeypatch):
    port, url = servers.spare_port(), f"sqlite:///{tmp_path}/test.db"
    command = ["redis-server", "--save", "", "--dir", tmp_path, "--cluster-enabled", "yes"]
    with servers.redis(port, [*command, "--cluster-port", str(servers.spare_port())]) as redis:
        # With every slot on one node, a command on a single key succeeds.
        redis.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
        until(lambda: redis.cluster("info")["cluster_state"] == "ok")
        with api.in_thread(url, broker_url=f"redis://127.0.0.1:{port}") as client:
            assert client.ok("GET", "/health/ready")["faults"][:2] == ["broker_unavailable", "broker_misconfigured"]
        monkeypatch.setenv("RISKCAST_DATABASE_URL", url)
        monkeypatch.setattr(celery_app, "configure_logs", lambda _: None)
        monkeypatch.setattr(celery_app, "limit_threads", lambda _: pytest.fail("the worker went on"))
        for database in (0, 1):
            monkeypatch.setenv("RISKCAST_BROKER_URL", f"redis://127.0.0.1:{port}/{database}")
            with refused("broker_misconfigured", "cluster mode"):
                celery_app.run_worker(1)
