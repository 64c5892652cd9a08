"""Large requests go to the process pool, and get the responses that small ones get."""

import json
import math
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES
from tests import api
from tests.api import BOOK, REQUEST, SPEC, assert_problem, bearer, until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("process_pool")]
JSON = {"content-type": "application/json"}
LARGE_CSV = b"id,t\n" + b"a,1\n" * (LARGE_BODY_BYTES // 2)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A client, and a function that lists the server's pool processes."""
    url = f"sqlite:///{tmp_path_factory.mktemp('pool')}/test.db"
    with api.in_process("serve", RISKCAST_DATABASE_URL=url, RISKCAST_API_KEY="key") as (client, process, _):

        def children():
            alive = filter(api.alive, psutil.Process(process.pid).children())
            return {child for child in alive if "riskcast_service.process_pool.child" in child.cmdline()}

        client.headers.update(bearer("key"))
        client.upload()
        client.refit()
        yield client, children
        left = children()
        process.kill()
        until(lambda: not any(map(api.alive, left)))


def post_score(client, body, padding, **headers):
    answer = client.post("/v1/models/m/score", content=json.dumps(body) + " " * padding, headers=JSON | headers)
    return answer.status_code, answer.headers["content-type"], answer.content


def test_a_large_request_gets_the_same_response_as_a_small_one(served):
    client, children = served
    others = children()
    bodies = [{"subjects": REQUEST["subjects"] * 1000}, REQUEST | {"level": 95}, REQUEST | {"snapshot": 2}, math.nan]
    small = [post_score(client, body, 0) for body in bodies]
    assert post_score(client, REQUEST, LARGE_BODY_BYTES, **bearer("wrong"))[0] == 401
    assert ([status for status, *_ in small], children()) == ([200, 422, 404, 422], others)
    assert [post_score(client, body, LARGE_BODY_BYTES) for body in bodies] == small
    assert api.metrics(client)["riskcast_requests_total", "POST", "/v1/models/{name}/score", "404"] == 2


def test_a_killed_pool_process_is_replaced(served):
    client, children = served
    assert post_score(client, REQUEST, LARGE_BODY_BYTES)[0] == 200
    for child in (killed := children()):
        child.kill()
    # The next is lost while it starts, with a request in hand.
    until(lambda: all(child.status() == psutil.STATUS_ZOMBIE and child.num_threads() == 1 for child in killed))
    with ThreadPoolExecutor(1) as pool:
        slow = {"dataset": "book", "landmark": 2, "method": "resample", "draws": 200_000}
        lost = pool.submit(client.post, "/v1/models/m/portfolio", json=slow)
        until(children).pop().kill()
        assert_problem(lost.result(), 503, "out_of_memory")
    counted = client.ok("POST", "/v1/models/m/portfolio", json={"dataset": "book", "landmark": 2})
    expected = riskcast.fit(BOOK, SPEC).portfolio(BOOK, landmark=2).events.expected
    assert_allclose(counted["events"]["expected"], expected, rtol=1e-6)


def test_a_large_upload_is_stored_once_and_only_if_complete(served):
    client, children = served
    others, once = children(), {"idempotency-key": "first", "x-request-id": "upload-1"}
    assert_problem(client.upload(LARGE_CSV, "-large"), 422, "invalid_request", "`name`")
    stored = client.upload(LARGE_CSV, "large", once)
    assert (stored.status_code, stored.json()["rows"]) == (201, LARGE_BODY_BYTES // 2)
    assert client.upload(LARGE_CSV, "large", once).json() == stored.json()
    entry = client.ok("GET", "/v1/audit")["items"][0]
    assert (entry["actor"], entry["request_id"]) == ("environment key", "upload-1")

    (child,) = children() - others
    head = (
        "POST /v1/datasets/large/versions HTTP/1.1\r\nhost: 127.0.0.1\r\nauthorization: Bearer key\r\n"
        f"content-type: multipart/form-data; boundary=x\r\ncontent-length: {2 * len(LARGE_CSV)}\r\n\r\n"
        '--x\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\n'
    )
    with socket.create_connection(("127.0.0.1", client.base_url.port)) as line:
        line.sendall(head.encode() + LARGE_CSV)
    until(lambda: ("riskcast_requests_total", "POST", "/v1/datasets/{name}/versions", "499") in api.metrics(client))
    assert api.alive(child)
    assert client.ok("GET", "/v1/datasets/large")["latest"]["version"] == 1


def test_a_test_server_starts_a_pool_process_when_first_needed_and_stops_it(tmp_path):
    def children():
        return {child for child in psutil.Process().children() if api.alive(child)} - before

    before = set(psutil.Process().children())
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", own_pool=True) as client:
        assert (client.upload().status_code, children()) == (201, set())
        assert (client.upload(LARGE_CSV).status_code, len(children())) == (201, 1)
    assert children() == set()
