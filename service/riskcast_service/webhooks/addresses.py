"""Where webhooks go. Only the operator's settings say."""

from pydantic import SecretStr


def read_webhook_urls(urls: SecretStr | None, secret: SecretStr | None) -> list[str]:
    if urls and not secret:
        raise ValueError("webhooks are signed, so set RISKCAST_WEBHOOK_SECRET too")
    return [each.strip() for each in urls.get_secret_value().split(",")] if urls else []
