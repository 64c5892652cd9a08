"""What a proxy needs of the service. `tests/stack/test_nginx.py` runs a real one."""

import socket

import pytest

from riskcast import InputError
from riskcast_service.console.authorization import COOKIE
from riskcast_service.console.login_sessions import form_token
from riskcast_service.path_prefix import prefix_links
from riskcast_service.settings import read_settings
from tests import api
from tests.api import assert_problem
from tests.service.test_overload import answer


def test_with_no_key_only_requests_with_a_proxys_signs_are_refused(tmp_path):
    def in_http_1_0(headers):
        line = socket.create_connection(("127.0.0.1", client.base_url.port))
        line.sendall(b"GET /v1/models HTTP/1.0\r\nHost: localhost\r\n%s\r\n" % headers)
        return answer(line)

    with api.in_thread(f"sqlite:///{tmp_path}/test.db", path_prefix="/v") as client:
        for name in ("forwarded", "via", "x-real-ip", "x-forwarded-for"):
            assert_problem(client.get("/v1/models", headers={name: "a"}), 403, "forwarded_without_key", name)
        assert_problem(in_http_1_0(b"Connection: close\r\n"), 403, "forwarded_without_key", "HTTP/1.0")
        assert in_http_1_0(b"").is_success
        # A proxy may pass the prefix on or strip it.
        for path in ("/v1/models", "/v/v1/models", "/v", "/docs"):
            assert client.get(path, headers={"connection": "close"}).is_success
        own, outer = "a" * 43, "b" * 43
        page = client.get("/v/console/datasets", headers={"cookie": f"x=1; {COOKIE}={own}; {COOKIE}={outer}"})
        assert form_token(own) in page.text


def test_a_prefix_goes_on_links_alone_and_must_be_a_path_of_its_own(monkeypatch):
    page = '<a href="/a"><a href="//b"><a href="?c"><input value="/d"> href=&#34;/e'
    assert prefix_links(page, "/p") == page.replace('"/a"', '"/p/a"')
    for prefix in ("risk", "https://example.com/risk", '/a"b', "/a//b", "/..", "/v1", "/console/risk"):
        monkeypatch.setenv("RISKCAST_PATH_PREFIX", prefix)
        with pytest.raises(InputError, match=r"RISKCAST_PATH_PREFIX.*such as /riskcast"):
            read_settings()
