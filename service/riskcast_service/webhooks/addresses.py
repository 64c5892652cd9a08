"""Where webhooks go, and the key that signs them. Only the operator's settings say, and no message repeats either."""

import re
from base64 import b64decode
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256

import httpx
from pydantic import SecretStr

_LEAST_KEY_BYTES, _LEAST_DISTINCT_BYTES = 24, 16
_MAKE_ONE = 'make one with: echo "whsec_$(openssl rand -base64 32)"'


@dataclass(frozen=True)
class Receiver:
    url: httpx.URL = field(repr=False)

    @property
    def id(self) -> str:
        """Stands for the address in rows and logs. A password is left out, since a digest would confirm a guess."""
        return sha256(str(self.url.copy_with(userinfo=b"")).encode()).hexdigest()[:12]


def read_webhook_urls(urls: SecretStr | None, secret: SecretStr | None) -> list[Receiver]:
    if not urls:
        return []
    if not secret:
        raise ValueError(f"webhooks are signed, so set RISKCAST_WEBHOOK_SECRET too; {_MAKE_ONE}")
    receivers: dict[str, Receiver] = {}
    for position, text in enumerate(urls.get_secret_value().split(","), 1):
        if (url := _read_url(text.strip())) is None:
            raise ValueError(
                f"address {position} is not of the form https://host/path. Put commas between addresses, and "
                "write a comma, a space or a # within one as %2C, %20 or %23"
            )
        if (receiver := Receiver(url)).id in receivers:
            raise ValueError(f"address {position} repeats an earlier one; give each once")
        receivers[receiver.id] = receiver
    return list(receivers.values())


def _read_url(text: str) -> httpx.URL | None:
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text)
        # httpx escapes a space, and so would take two addresses with no comma between them as one.
        is_whole = not re.search(r"[\s#]", text) and re.fullmatch(r"[\w.:-]+", url.host)
        if is_whole and url.scheme in ("http", "https") and (url.port is None or 0 < url.port < 2**16):
            return url
    return None


def read_webhook_secret(secret: SecretStr) -> bytes:
    """The key, from the form that Standard Webhooks gives a secret."""
    prefix, _, encoded = secret.get_secret_value().strip().partition("_")
    key = b""
    with suppress(ValueError):
        key = b64decode(encoded, validate=True)
    if prefix != "whsec" or len(key) < _LEAST_KEY_BYTES or len(set(key)) < _LEAST_DISTINCT_BYTES:
        raise ValueError(f"it must be whsec_ and then {_LEAST_KEY_BYTES} or more random bytes in base64; {_MAKE_ONE}")
    return key
