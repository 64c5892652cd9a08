"""The service behind a real nginx: one with its defaults, and one with `deploy/nginx.conf`."""

import os
import re
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from riskcast_service.access import authentication
from riskcast_service.console import login_sessions
from riskcast_service.console.authorization import COOKIE
from riskcast_service.settings import Settings
from tests import api
from tests.api import REQUEST, assert_problem, bearer, make_key, until
from tests.service.test_overload import JSON, LARGE, SCORE, assert_overloaded, begin, shed
from tests.stack import servers

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
SHIPPED = (Path(__file__).parents[2] / "deploy" / "nginx.conf").read_text()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (NGINX or os.environ.get("RISKCAST_TEST_PROXIES")), reason="needs nginx"),
]


@contextmanager
def nginx(folder, port, site):
    def listens():
        assert process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    assert NGINX, "RISKCAST_TEST_PROXIES is set, but nginx is not installed"
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "site.conf").write_text(site)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr warn; events {}"
        f"http {{ access_log off; {temporary} include site.conf; }}"
    )
    with servers.running([NGINX, "-p", folder, "-c", folder / "nginx.conf"]) as process:
        until(listens)
        yield


@contextmanager
def behind_shipped(client, folder, prefix):
    """A client of the shipped file, in which only the two addresses and the prefix are changed."""
    port, site = servers.spare_port(), SHIPPED
    changes = {
        "127.0.0.1:8000": f"127.0.0.1:{client.base_url.port}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "location / ": f"location {prefix}/ ",
    }
    for old, new in changes.items():
        assert site.count(old) == 1
        site = site.replace(old, new)
    certify = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = "-keyout riskcast.key -out riskcast.crt"
    subprocess.run(f"{certify} {files}".split(), cwd=folder, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=folder / "riskcast.crt")
    with (
        nginx(folder, port, site),
        httpx.Client(base_url=f"https://127.0.0.1:{port}", verify=trust, timeout=60, trust_env=False) as outside,
    ):
        yield outside


def test_with_no_key_nginx_gets_nothing_through(tmp_path, monkeypatch):
    monkeypatch.setattr(authentication, "TTL_SECONDS", 0)
    with api.in_thread(f"sqlite:///{tmp_path}/test.db") as client:
        with behind_shipped(client, tmp_path, "") as outside:
            assert_problem(outside.get("/v1/models", headers={"host": "localhost"}), 403, "forwarded_without_key")
        # These are nginx's defaults before 1.29.7. Its later ones leave no trace.
        port, defaults = servers.spare_port(), "proxy_http_version 1.0; proxy_set_header Connection close;"
        site = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {client.base_url}; {defaults} }} }}"
        with nginx(tmp_path, port, site), api.Client(f"http://127.0.0.1:{port}") as outside:
            outside.headers["host"] = "risk.example"
            for response in (outside.get("/"), outside.get("/v1/audit"), outside.upload(), outside.score()):
                assert_problem(response, 403, "forwarded_without_key", "riskcast keys create")
            assert outside.get("/v1/audit", headers=bearer(make_key(client, "risk", "admin"))).is_success


def test_the_api_its_docs_and_the_console_work_under_a_prefix(tmp_path, capfd):
    settings = {"api_key": "key", "path_prefix": "/risk/", "max_queued_bytes": LARGE, "max_upload_bytes": 2**26}
    with (
        api.in_thread(f"sqlite:///{tmp_path}/test.db", **settings) as client,
        behind_shipped(client, tmp_path, "/risk") as outside,
    ):
        for each in (client, outside):
            each.headers.update(bearer("key"))
        client.upload()
        client.refit()
        assert outside.post(f"/risk{SCORE}", json=REQUEST).json() == client.score().json()
        batch = outside.post("/risk/v1/models/m/batches", json={"landmark": 2, "at_risk_only": True})
        until(lambda: not client.work())
        download = outside.get(batch.headers["location"]).json()["result"]["download"]
        assert outside.get(download).content[:4] == b"PAR1"
        assert outside.get("/risk/v1/models/?limit=1").headers["location"] == "/risk/v1/models?limit=1"
        assert outside.get("/risk/openapi.json").json()["servers"] == [{"url": "/risk"}]
        assert "url: '/risk/openapi.json'" in outside.get("/risk/docs").text

        def submit(path, files=None, **fields):
            fields["form_token"] = login_sessions.form_token(outside.cookies[COOKIE])
            headers = {"origin": str(outside.base_url), "sec-fetch-site": "same-origin"}
            return outside.post(path, data=fields, files=files, headers=headers)

        page = outside.get("/risk/console/models/m", follow_redirects=True)
        (cookie,) = outside.cookies.jar
        assert (page.url.path, cookie.path, cookie.secure) == ("/risk/console/sign-in", "/risk", True)
        signed_in = submit(page.url.path, key="key", next=page.url.params["next"])
        assert signed_in.headers["location"] == "/risk/console/models/m"
        # It is over nginx's default limit, and is answered by a pool process.
        table = b"id,t\n" + b"a,1\n" * 2**19
        uploaded = submit("/risk/console/datasets", {"file": table}, name="large", mode="replace")
        assert uploaded.headers["location"] == "/risk/console/datasets/large"
        job = submit("/risk/console/models/m/refits").headers["location"]
        pages = ["/risk/", "/risk/docs", "/risk/console/models/m", "/risk/console/models/m/subject", job]
        html = "".join(outside.get(path).raise_for_status().text for path in pages)
        paths = set(re.findall(r"""[\w-]+=["'](/[^"']*)""", html))
        assert {"/risk/console/sign-out", f"{job}/progress"} < paths
        assert [path for path in paths if not path.startswith("/risk/") or "/risk/risk" in path] == []
        assert {outside.head(path).status_code for path in paths if "static-offline" in path} == {200}

        huge = b" " * 2**26
        assert_problem(outside.post("/risk/v1/datasets/a/versions", files={"file": huge}), 413, "too_large")
        with begin(client, SCORE, length=LARGE):
            until(lambda: client.app.state.body_budget.held)
            for body in (huge, iter([huge])):
                refused = outside.post(f"/risk{SCORE}", content=body, headers={"content-type": JSON})
                assert_overloaded(refused, "MAX_QUEUED_BYTES")

        # nginx passes on that a client has gone.
        queue = client.app.state.dataset_queue
        queue._slots._value = 0
        with pytest.raises(httpx.ReadTimeout):
            outside.get("/risk/v1/datasets/book/suggested-spec", timeout=0.5)
        until(lambda: shed(client).get("client_gone") == 2)
    assert "temporary file" not in capfd.readouterr().err


def test_nginx_lets_go_of_an_idle_connection_first_and_of_a_stalled_one_last():
    seconds = {name: int(value) for name, value in re.findall(r"(\w+) (\d+)s;", SHIPPED)}
    assert seconds["keepalive_timeout"] < Settings().keep_alive_seconds
    assert seconds["client_body_timeout"] > Settings().max_stall_seconds
