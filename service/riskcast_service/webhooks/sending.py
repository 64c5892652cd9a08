"""One signed request to a receiver, after the Standard Webhooks specification."""

import asyncio
import hmac
import ssl
import time
from base64 import b64encode
from functools import cache

import httpx
import orjson

import riskcast
from riskcast_service.orm.webhooks import WebhookDelivery
from riskcast_service.settings import Settings
from riskcast_service.webhooks.addresses import Receiver, read_webhook_secret
from riskcast_service.webhooks.schemas import DeliveryError

_JOB = "/v1/jobs/{job}"
_LINKS = {
    "job.succeeded": _JOB,
    "job.failed": _JOB,
    "refit.held_back": _JOB,
    "data.alarm": "/v1/datasets/{dataset}/versions/{dataset_version}",
    "monitoring.alert": "/v1/models/{model}/monitoring",
    "schedule.no_data": "/v1/models/{model}/schedule/runs",
}


def sign(key: bytes, event_id: str, timestamp: int, body: bytes) -> str:
    return "v1," + b64encode(hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")).decode()


def send(delivery: WebhookDelivery, receiver: Receiver, settings: Settings) -> tuple[int | None, DeliveryError | None]:
    """The answer's status, and the error if there is one. The client's own message may quote the address."""
    assert settings.webhook_secret
    key, timestamp = read_webhook_secret(settings.webhook_secret), int(time.time())
    body = _body(delivery, settings.path_prefix)
    headers = {
        "content-type": "application/json",
        "user-agent": f"riskcast/{riskcast.__version__}",
        "webhook-id": delivery.event_id,
        "webhook-timestamp": str(timestamp),
        "webhook-signature": sign(key, delivery.event_id, timestamp, body),
    }
    try:
        status = asyncio.run(_post(receiver.url, headers, body, settings.webhook_timeout_seconds))
    except TimeoutError:
        return None, "timeout"
    except (httpx.HTTPError, OSError) as error:
        return None, "tls_failed" if _is_of_tls(error) else "connection_failed"
    return status, None if httpx.codes.is_success(status) else "not_accepted"


def _body(delivery: WebhookDelivery, path_prefix: str) -> bytes:
    data = dict(delivery.data)
    if link := _LINKS.get(delivery.type):
        data["link"] = path_prefix + link.format_map(data)
    event = {"type": delivery.type, "timestamp": delivery.created_at, "data": data}
    return orjson.dumps(event, option=orjson.OPT_UTC_Z)


async def _post(url: httpx.URL, headers: dict[str, str], body: bytes, timeout: float) -> int:
    """Follows no redirect, and reads no body.

    httpx's own timeouts are for each read, so an answer that trickled in would never meet one.
    """
    async with (
        httpx.AsyncClient(verify=_certificates(), timeout=None, follow_redirects=False) as client,
        asyncio.timeout(timeout),
        client.stream("POST", url, headers=headers, content=body) as response,
    ):
        return response.status_code


@cache
def _certificates() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _is_of_tls(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, ssl.SSLError) or _is_of_tls(error.__cause__ or error.__context__))
