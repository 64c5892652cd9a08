"""Settings, read from RISKCAST_* environment variables."""

from platformdirs import user_data_path
from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError, field_validator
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
    job_lease_seconds: PositiveFloat = 30

    @field_validator("database_url")
    @classmethod
    def _check_database(cls, text: str) -> str:
        try:
            url = make_url(text)
        except (ArgumentError, ValueError):
            raise ValueError("write it like sqlite:///riskcast.db or postgresql://user@host/name") from None
        if url.get_backend_name() in ("postgres", "postgresql"):
            return url.set(drivername="postgresql+psycopg").render_as_string(hide_password=False)
        if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
            raise ValueError("use PostgreSQL or a SQLite file, which the API and the runner can share")
        return text


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        detail = f"{PREFIX}{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ')}."
        raise InputError("invalid_setting", detail) from None
