"""Large requests go to helper processes, and get the answers that small ones get."""

import json
import math
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast_service.helpers.pool import LARGE_BYTES
from tests import api
from tests.api import BOOK, REQUEST, SPEC, assert_problem, bearer, until

pytestmark = pytest.mark.xdist_group("helpers")
JSON = {"content-type": "application/json"}
LARGE_CSV = b"id,t\n" + b"a,1\n" * (LARGE_BYTES // 2)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A client, and a function that lists the server's helpers."""
    url = f"sqlite:///{tmp_path_factory.mktemp('helped')}/test.db"
    with api.in_process("serve", RISKCAST_DATABASE_URL=url, RISKCAST_API_KEY="key") as (client, process, _):

        def helpers():
            children = filter(api.alive, psutil.Process(process.pid).children())
            return {child for child in children if "riskcast_service.helpers.process" in child.cmdline()}

        client.headers.update(bearer("key"))
        client.upload()
        client.refit()
        yield client, helpers
        left = helpers()
        process.kill()
        until(lambda: not any(map(api.alive, left)))


def ask(client, body, padding, **headers):
    answer = client.post("/v1/models/m/score", content=json.dumps(body) + " " * padding, headers=JSON | headers)
    return answer.status_code, answer.headers["content-type"], answer.content


def test_a_large_question_gets_the_same_answer_and_a_lost_helper_is_replaced(served):
    client, helpers = served
    others = helpers()
    bodies = [{"subjects": REQUEST["subjects"] * 1000}, REQUEST | {"level": 95}, REQUEST | {"snapshot": 2}, math.nan]
    small = [ask(client, body, 0) for body in bodies]
    assert ask(client, REQUEST, LARGE_BYTES, **bearer("wrong"))[0] == 401
    assert ([status for status, *_ in small], helpers()) == ([200, 422, 404, 422], others)
    assert [ask(client, body, LARGE_BYTES) for body in bodies] == small
    assert api.metrics(client)["riskcast_requests_total", "POST", "/v1/models/{name}/score", "404"] == 2

    (helper,) = helpers() - others
    helper.kill()
    # The next is lost while it starts, with a question in hand.
    until(lambda: helper.status() == psutil.STATUS_ZOMBIE and helper.num_threads() == 1)
    with ThreadPoolExecutor(1) as pool:
        slow = {"dataset": "book", "landmark": 2, "method": "resample", "draws": 200_000}
        lost = pool.submit(client.post, "/v1/models/m/portfolio", json=slow)
        until(lambda: helpers() - others).pop().kill()
        assert_problem(lost.result(), 503, "out_of_memory")
    counted = client.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", "landmark": 2})
    expected = riskcast.fit(BOOK, SPEC).portfolio(BOOK, landmark=2).events.expected
    assert_allclose(counted["events"]["expected"], expected, rtol=1e-6)


def test_a_large_upload_is_stored_once_under_its_callers_name_and_not_if_it_breaks_off(served):
    client, helpers = served
    others, once = helpers(), {"idempotency-key": "first", "x-request-id": "upload-1"}
    assert_problem(client.upload(LARGE_CSV, "-large"), 422, "invalid_request", "`name`")
    stored = client.upload(LARGE_CSV, "large", once)
    assert (stored.status_code, stored.json()["rows"]) == (201, LARGE_BYTES // 2)
    assert client.upload(LARGE_CSV, "large", once).json() == stored.json()
    entry = client.ok("GET", "/v1/audit")["items"][0]
    assert (entry["actor"], entry["request_id"]) == ("environment key", "upload-1")

    (helper,) = helpers() - others
    head = (
        "POST /v1/datasets/large/versions HTTP/1.1\r\nhost: 127.0.0.1\r\nauthorization: Bearer key\r\n"
        f"content-type: multipart/form-data; boundary=x\r\ncontent-length: {2 * len(LARGE_CSV)}\r\n\r\n"
        '--x\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\n'
    )
    with socket.create_connection(("127.0.0.1", client.base_url.port)) as line:
        line.sendall(head.encode() + LARGE_CSV)
    until(lambda: ("riskcast_requests_total", "POST", "/v1/datasets/{name}/versions", "400") in api.metrics(client))
    assert not api.alive(helper)
    assert client.ok("GET", "/v1/datasets/large")["latest"]["version"] == 1
