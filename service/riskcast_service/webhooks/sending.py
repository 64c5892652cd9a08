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
from riskcast_service.webhooks.addresses import Receiver
from riskcast_service.webhooks.schemas import DeliveryError


def sign(key: bytes, event_id: str, timestamp: int, body: bytes) -> str:
    return "v1," + b64encode(hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")).decode()


def send(
    delivery: WebhookDelivery, receiver: Receiver, *, key: bytes, timeout: float
) -> tuple[int | None, DeliveryError | None]:
    """The answer's status, and the error if there is one. The client's own message may quote the address."""
    body = orjson.dumps(
        {"type": delivery.type, "timestamp": delivery.created_at, "data": delivery.data}, option=orjson.OPT_UTC_Z
    )
    timestamp = int(time.time())
    headers = {
        "content-type": "application/json",
        "user-agent": f"riskcast/{riskcast.__version__}",
        "webhook-id": delivery.event_id,
        "webhook-timestamp": str(timestamp),
        "webhook-signature": sign(key, delivery.event_id, timestamp, body),
    }
    try:
        status = asyncio.run(_post(receiver.url, headers, body, timeout))
    except TimeoutError:
        return None, "timeout"
    except (httpx.HTTPError, OSError) as error:
        return None, "tls_failed" if _is_of_tls(error) else "connection_failed"
    return status, None if httpx.codes.is_success(status) else "not_accepted"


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
