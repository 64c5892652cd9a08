"""Settings, read from RISKCAST_* environment variables."""

from pathlib import Path

from platformdirs import user_data_path
from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from sqlalchemy import make_url
from sqlalchemy.exc import ArgumentError

from riskcast import InputError

PREFIX = "RISKCAST_"


def _default_database() -> str:
    return f"sqlite:///{user_data_path('riskcast', appauthor=False) / 'riskcast.db'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    database_url: str = Field(default_factory=_default_database, repr=False)
    api_key: SecretStr | None = None
    max_upload_bytes: PositiveInt = 2**30
    max_json_bytes: PositiveInt = 2**27
    job_lease_seconds: float = Field(default=30, ge=1, le=86_400)

    @field_validator("database_url")
    @classmethod
    def _check_database(cls, text: str) -> str:
        try:
            url = make_url(text)
        except (ArgumentError, ValueError):
            raise ValueError("write it like sqlite:///riskcast.db or postgresql://user@host/name") from None
        if url.get_backend_name() in ("postgres", "postgresql"):
            return url.set(drivername="postgresql+psycopg").render_as_string(hide_password=False)
        if url.drivername not in ("sqlite", "sqlite+pysqlite") or not url.database or url.database == ":memory:":
            raise ValueError("use postgresql:// or a sqlite:/// file, which the API and the runner can share")
        return url.set(database=str(Path(url.database).expanduser())).render_as_string()


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        detail = f"{PREFIX}{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ')}."
        raise InputError("invalid_setting", detail) from None
