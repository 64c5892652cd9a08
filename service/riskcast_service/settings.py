"""Settings, read from RISKCAST_* environment variables."""

import re
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, PositiveInt, SecretStr, ValidationError, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from riskcast import InputError, Spec
from riskcast.io.reading import LARGEST_FILE
from riskcast.spec.requests import DEFAULT_DRAWS, MOST_DRAWS
from riskcast_service.addresses import read_broker_url, read_database_url
from riskcast_service.webhooks.addresses import read_webhook_secret, read_webhook_urls

PREFIX = "RISKCAST_"
MAX_JOB_SECONDS = 30 * 86_400
KEEP_ALIVE_SECONDS = 75
_OWN_PATHS = ("v1", "console", "docs", "openapi.json", "static-offline-docs", "health", "metrics")


def _default_database() -> str:
    return f"sqlite:///{user_data_path('riskcast', appauthor=False) / 'riskcast.db'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True, hide_input_in_errors=True)

    database_url: str = Field(default_factory=_default_database, repr=False)
    database_timeout_seconds: int = Field(default=3, ge=2, le=3600)
    broker_url: SecretStr | None = None
    queue: str = Field(default="riskcast", pattern=r"^[\w.-]{1,100}$")
    api_key: SecretStr | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    job_lease_seconds: float = Field(default=30, ge=1, le=86_400)
    path_prefix: str = ""
    keep_alive_seconds: int = Field(default=KEEP_ALIVE_SECONDS, ge=1, le=86_400)
    """Longer than a proxy's idle timeout, or the proxy would send requests on connections that are closing."""
    webhook_secret: SecretStr | None = None
    webhook_urls: SecretStr | None = None
    """Between commas. A receiver's address often holds a token."""
    webhook_retry_hours: float = Field(default=72, gt=0, le=720)
    webhook_timeout_seconds: float = Field(default=15, gt=0, le=300)
    keep_webhooks_days: int = Field(default=30, ge=1, le=3650)
    keep_outputs_days: int | None = Field(default=None, ge=1, le=36_500)

    max_upload_bytes: PositiveInt = LARGEST_FILE
    max_unpacked_bytes: PositiveInt = LARGEST_FILE
    max_json_bytes: PositiveInt = 2**27
    max_json_depth: PositiveInt = 32
    max_json_values: PositiveInt = 20_000_000
    max_subjects: PositiveInt = 100_000
    max_erased_subjects: PositiveInt = 100_000
    max_score_points: PositiveInt = 2_400_000
    max_band_points: PositiveInt = 60_000
    max_loss_points: PositiveInt = 120_000_000
    max_terms_by_steps: PositiveInt = 20_000
    max_reviewed_cells: int = Field(default=30_000_000, ge=0)
    """Rows × columns that an upload reads for each model that uses its dataset. Past it, the model is `not_checked`."""
    max_review_seconds: float = Field(default=30, ge=0, le=3600)
    """After this long, an upload starts on no further model."""
    max_draws: int = Field(default=MOST_DRAWS, ge=DEFAULT_DRAWS, le=MOST_DRAWS)
    max_queued_jobs: PositiveInt = 1000
    max_new_landmarks: PositiveInt = 1000
    """That one dataset version may add to a model's monitoring."""
    max_job_seconds: int = Field(default=6 * 3600, ge=1, le=MAX_JOB_SECONDS)
    max_requests_per_second: float = Field(default=10_000, gt=0, allow_inf_nan=False)

    # These hold for each API process.
    max_queued_requests: int = Field(default=200, ge=0)
    max_queued_bytes: PositiveInt = 2**28
    max_parallel_body_bytes: PositiveInt = 2**25
    max_uploads: PositiveInt = 64
    max_queued_upload_bytes: PositiveInt = 2 * LARGEST_FILE
    max_downloads: PositiveInt = 48
    max_stall_seconds: float = Field(default=120, gt=0, le=86_400)
    max_sign_in_bytes: PositiveInt = 2**16

    def check(self, limit: str, size: int, what: str, advice: str) -> None:
        """Raises `too_large` if `size` exceeds the setting named `limit`."""
        if size > (maximum := getattr(self, limit)):
            raise InputError(
                "too_large", f"{what} is over the limit of {maximum:,} ({PREFIX}{limit.upper()}). {advice}"
            )

    def check_spec(self, spec: Spec) -> None:
        size, advice = (len(spec.covariates) + 1) * spec.horizon, "Use fewer covariates, or a longer `period`."
        self.check("max_terms_by_steps", size, "(Covariates + 1) × horizon", advice)

    def environment(self) -> dict[str, str]:
        """The environment variables that give a child process the same settings."""
        values = {name: value.get_secret_value() if isinstance(value, SecretStr) else value for name, value in self}
        return {PREFIX + name.upper(): "" if value is None else str(value) for name, value in values.items()}

    @field_validator("broker_url")
    @classmethod
    def _check_broker(cls, url: SecretStr | None) -> SecretStr | None:
        return url and SecretStr(read_broker_url(url.get_secret_value()))

    @field_validator("webhook_secret")
    @classmethod
    def _check_webhook_secret(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret:
            read_webhook_secret(secret)
        return secret

    @field_validator("webhook_urls")
    @classmethod
    def _check_webhooks(cls, urls: SecretStr | None, others: ValidationInfo) -> SecretStr | None:
        read_webhook_urls(urls, others.data.get("webhook_secret"))
        return urls

    @field_validator("path_prefix")
    @classmethod
    def _check_prefix(cls, text: str) -> str:
        if not re.fullmatch(r"(/\w[\w.~-]*)*", prefix := text.rstrip("/"), re.ASCII):
            raise ValueError("give a path such as /riskcast, of letters, digits, `_`, `.`, `~` and `-`")
        if prefix and (first := prefix.split("/")[1]) in _OWN_PATHS:
            raise ValueError(f"/{first} is one of the service's own paths; start with another, such as /riskcast")
        return prefix

    @field_validator("api_key")
    @classmethod
    def _check_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key is not None and not key.get_secret_value().strip():
            raise ValueError("it is blank; give a long random key, or unset it")
        return key

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: str) -> str:
        return level.lower()

    @field_validator("database_url")
    @classmethod
    def _check_database(cls, text: str) -> str:
        return read_database_url(text)


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        detail = f"{PREFIX}{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ')}."
        raise InputError("invalid_setting", detail) from None
