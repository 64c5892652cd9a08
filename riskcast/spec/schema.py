"""The base of specs and options, and pydantic's complaints put in one sentence."""

from collections.abc import Generator, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from riskcast.errors import InputError

_PROBLEMS_SHOWN = 5


class Strict(BaseModel):
    """Immutable, and refuses unknown fields: a misspelt option must not pass for a default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    # `model_copy` goes through these two, and its update would make a cached property stale.
    def __copy__(self) -> Self:
        return super().__copy__()._uncached()

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return super().__deepcopy__(memo)._uncached()

    def _uncached(self) -> Self:
        for name in vars(self).keys() - type(self).model_fields.keys():
            del vars(self)[name]
        return self

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        return ((name, getattr(self, name)) for name in type(self).model_fields)


def _whole(value: Any) -> Any:
    if isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer() and abs(value) < 2**53):
        return int(value)
    return value


# As in JSON Schema, 3.0 is a whole number, but "3" and true are not. Put it after any bounds, so they are documented.
WHOLE = BeforeValidator(_whole)

Checked = TypeVar("Checked", bound=BaseModel)


def validated(schema: type[Checked], fields: object, code: str) -> Checked:
    try:
        return schema.model_validate(fields)
    except ValidationError as error:
        raise InputError(code, describe(error.errors())) from None


def error_message(message: str) -> WrapValidator:
    """One plain complaint in place of one for each member of a union."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValueError:
            raise ValueError(message) from None

    return WrapValidator(validate)


def field_path(location: Sequence[str | int]) -> str:
    """The location of a pydantic error as a user would write it, such as `covariates[2].window`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in location).lstrip(".")


def describe(errors: Sequence[Mapping[str, Any]]) -> str:
    """Names each field and its problem, and never repeats a rejected value."""
    problems = []
    for error in errors[:_PROBLEMS_SHOWN]:
        path = field_path(error["loc"])
        message = error["msg"].removeprefix("Value error, ").replace("valid tuple", "list").rstrip(".")
        if error["type"] == "extra_forbidden":
            message = "unknown field; check its spelling or remove it"
        problems.append(f"`{path}`: {message}." if path else f"{message}.")
    if len(errors) > _PROBLEMS_SHOWN:
        problems.append(f"And {len(errors) - _PROBLEMS_SHOWN:,} more.")
    return " ".join(problems)
