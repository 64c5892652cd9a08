"""A webhook receiver on a spare loopback port. It verifies signatures with none of the service's code.

Start the service with `**receiver.settings` in a thread, or with `**receiver.environment` in a process.
"""

import base64
import hashlib
import hmac
import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.api import until

KEY = hashlib.sha256(b"a key for tests").digest()
SECRET = f"whsec_{base64.b64encode(KEY).decode()}"
TOKEN = "token-in-the-address"


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hook?token={TOKEN}"
        self.settings = {"webhook_urls": self.url, "webhook_secret": SECRET}
        self.environment = {f"RISKCAST_{name.upper()}": value for name, value in self.settings.items()}
        self.environment["no_proxy"] = "127.0.0.1"
        self.attempts = []
        """Every event that came with a valid signature, with its `id`, whatever the answer."""
        self.answer = lambda request: request.send_response(204)
        """A test may replace it, to play a receiver that is slow or refuses."""
        self.forgeries = []

    def events(self, type=None, **data):
        """Each once, in the order of arrival, if it has this type and these data."""
        distinct = {event["id"]: event for event in list(self.attempts)}.values()
        return [each for each in distinct if type in (None, each["type"]) and data.items() <= each["data"].items()]

    def wait(self, type=None, **data):
        """The data of the last such event, once there is one."""
        return until(lambda: self.events(type, **data))[-1]["data"]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        event_id, timestamp = self.headers["webhook-id"], self.headers["webhook-timestamp"]
        digest = hmac.new(KEY, b".".join([event_id.encode(), timestamp.encode(), body]), hashlib.sha256).digest()
        is_signed = f"v1,{base64.b64encode(digest).decode()}" in self.headers["webhook-signature"].split()
        if not is_signed or abs(time.time() - int(timestamp)) > 300:
            self.server.forgeries.append(body)
            self.send_error(401)
            return
        self.server.attempts.append({"id": event_id} | json.loads(body))
        with suppress(ConnectionError):
            self.server.answer(self)
            self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    with Receiver() as receiver:
        thread = threading.Thread(target=receiver.serve_forever, args=[0.02])
        thread.start()
        try:
            yield receiver
        finally:
            receiver.shutdown()
            thread.join()
    assert not receiver.forgeries
