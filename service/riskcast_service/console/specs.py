"""From a dataset to a model: confirm the suggested spec, read the dry run, and refit."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

import orjson
from fastapi import Form, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from riskcast import Check, InputError
from riskcast.figures.pages import pretty
from riskcast.spec import DateOrder
from riskcast.spec.schema import validated
from riskcast_service.checks import answers
from riskcast_service.checks.schemas import CheckRequest, SuggestionQuery
from riskcast_service.console.datasets import NameInForm
from riskcast_service.console.gate import needs, page_router
from riskcast_service.console.jobs import watch
from riskcast_service.console.render import Tried, page
from riskcast_service.database import find_by_name
from riskcast_service.datasets.routes import get_dataset
from riskcast_service.idempotency import Once
from riskcast_service.jobs import starting
from riskcast_service.jobs.schemas import JobView
from riskcast_service.models.routes import put_model
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm import Model
from riskcast_service.parameters import NAME_PATTERN, Configured, NameInPath, Transaction

router = page_router()
router.dependencies.append(needs("train"))

_PATH = "/console/datasets/{dataset}"
# The browser may keep these pages, so that going back finds what was typed.
_KEPT = {"Cache-Control": "private, no-cache"}


class Confirmed(BaseModel):
    """The suggestion's form. An empty field leaves the choice to Riskcast."""

    subject: str = ""
    time: str = ""
    end_time: str = ""
    status: str = ""
    origin: str = ""
    date_order: DateOrder | Literal[""] = ""
    codes_of: str = ""
    """The column that `code` came from."""
    code: list[str] = []
    meaning: list[str] = []

    shown: str = ""
    """The `_outcomes` of the draft that the fields below were shown for."""
    name: str = ""
    cause: list[str] = []
    period: str = ""
    horizon: int = 1
    offered: list[str] = []
    ticked: list[str] = []
    then: str = ""

    def query(self) -> SuggestionQuery:
        pairs = list(zip(self.code, self.meaning, strict=False)) if self.status in ("", self.codes_of) else []
        roles = ("subject", "time", "end_time", "status", "origin", "date_order")
        fields: dict[str, Any] = {name: getattr(self, name) or None for name in roles}
        for name, meaning in (("event", "event"), ("exits", "exit"), ("active", "active")):
            fields[name] = [code for code, given in pairs if given == meaning]
        return SuggestionQuery(**fields)

    def keeps(self, covariate: dict[str, Any]) -> bool:
        label = covariate.get("name") or covariate.get("column") or covariate["kind"]
        return label in self.ticked or label not in self.offered

    def edit(self, spec: dict[str, Any]) -> None:
        for cause, name in zip([spec["event"], *spec["exits"]], self.cause, strict=False):
            cause["name"] = name
        spec |= {"period": _number_or_word(self.period), "horizon": self.horizon}


@router.get(_PATH)
async def suggestion_page(request: Request, session: Transaction, dataset: NameInPath) -> Response:
    return await confirm(request, session, dataset, Confirmed())


@router.post(_PATH)
async def confirm(
    request: Request, session: Transaction, dataset: NameInPath, given: Annotated[Confirmed, Form()]
) -> Response:
    """Goes on to the dry run only if the roles and statuses are still those that the draft was shown for."""

    def show() -> Response:
        latest = get_dataset(session, dataset).latest
        found = Tried.of(lambda: answers.suggest(request.app.state.sessions, dataset, given.query()))
        spec = found.value.spec if found.value and found.value.ready else None
        shown = _outcomes(spec) if spec else ""
        if spec and shown == given.shown:
            given.edit(spec)
            if given.then == "check":
                text = pretty(spec | {"covariates": list(filter(given.keeps, spec["covariates"]))})
                return _dry_run(request, dataset, given.name, text, _check(request, dataset, text))
        return page(request, "confirm.html", dataset=dataset, latest=latest, given=given, found=found, shown=shown)

    return await _in_turn(request, show)


@router.post(_PATH + "/checks")
async def check_page(
    request: Request, dataset: NameInPath, name: NameInForm, spec: Annotated[str, Form()] = ""
) -> Response:
    return await _in_turn(request, lambda: _dry_run(request, dataset, name, spec, _check(request, dataset, spec)))


@router.post(_PATH + "/models")
async def save_and_refit(
    request: Request,
    session: Transaction,
    settings: Configured,
    once: Once,
    dataset: NameInPath,
    name: NameInForm,
    spec: Annotated[str, Form()] = "",
) -> Response:
    """The spec may have been edited since its dry run, and must not replace one that works unless it passes another."""

    def save() -> JobView:
        fields = validated(ModelSpec, {"dataset": dataset} | _parse(spec), "invalid_spec")
        put_model(session, settings, Response(), name, fields)
        return starting.refit(starting.Starter(session, settings, once, Response(), name))

    def show() -> Response:
        found: Tried[Any] = _check(request, dataset, spec)
        if found.value and found.value.passed and (job := (found := Tried.of(save)).value):
            return watch(job)
        session.rollback()
        return _dry_run(request, dataset, name, spec, found)

    return await _in_turn(request, show)


async def _in_turn(request: Request, show: Callable[[], Response]) -> Response:
    async with request.app.state.reading_a_dataset:
        response = await run_in_threadpool(show)
    response.headers.update(_KEPT)
    return response


def _check(request: Request, dataset: str, spec: str) -> Tried[Check]:
    state = request.app.state
    return Tried.of(lambda: answers.check(state.sessions, dataset, CheckRequest(spec=_parse(spec)), state.settings))


def _dry_run(request: Request, dataset: str, model: str, spec: str, found: Tried[Any]) -> Response:
    with request.app.state.sessions() as session:
        exists = bool(re.fullmatch(NAME_PATTERN, model)) and find_by_name(session, Model, model, lock=False) is not None
    return page(request, "check.html", dataset=dataset, model=model, text=spec, found=found, exists=exists)


def _outcomes(spec: dict[str, Any]) -> str:
    return orjson.dumps([spec["data"], spec["event"], spec["exits"]]).decode()


def _parse(text: str) -> dict[str, Any]:
    try:
        fields = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        detail = (
            f"The spec is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. Correct it there."
        )
        raise InputError("invalid_json", detail) from None
    if not isinstance(fields, dict):
        raise InputError("invalid_json", "A spec is a JSON object. Put its fields between { and }.")
    return fields


def _number_or_word(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text.strip()
