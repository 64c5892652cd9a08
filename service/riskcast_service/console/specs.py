"""From a dataset to a model: confirm the suggested spec, read the dry run, and refit."""

import re
from typing import Annotated, Any, Literal

import orjson
from fastapi import Form, Request, Response
from pydantic import BaseModel

from riskcast import Check, InputError
from riskcast.figures.pages import pretty
from riskcast.spec import DateOrder
from riskcast.spec.covariates import Covariate
from riskcast.spec.schema import validated
from riskcast_service.checks import service
from riskcast_service.checks.schemas import CheckRequest, SuggestionQuery
from riskcast_service.console.authorization import page_router, requires_scope
from riskcast_service.console.datasets import NameInForm
from riskcast_service.console.jobs import redirect_to_job
from riskcast_service.console.render import Result, render_page
from riskcast_service.database import find_by_name
from riskcast_service.datasets.routes import get_dataset
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NAME_PATTERN, AppSettings, NameInPath, Transaction
from riskcast_service.idempotency import Idempotent
from riskcast_service.jobs import submission
from riskcast_service.jobs.schemas import JobView
from riskcast_service.models.routes import put_model
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm import Model

router = page_router()
router.dependencies.append(requires_scope("train"))

_PATH = "/console/datasets/{dataset}"


class SpecForm(BaseModel):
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
            fields[name] = [code for code, chosen in pairs if chosen == meaning]
        return SuggestionQuery(**fields)

    @staticmethod
    def label(covariate: dict[str, Any]) -> str:
        return Covariate.model_validate(covariate).label

    def keeps(self, covariate: dict[str, Any]) -> bool:
        """Whether it is ticked, or is new since the form was shown."""
        label = self.label(covariate)
        return label in self.ticked or label not in self.offered

    def apply_to(self, spec: dict[str, Any]) -> None:
        for cause, name in zip([spec["event"], *spec["exits"]], self.cause, strict=False):
            cause["name"] = name
        spec |= {"period": _number_or_word(self.period), "horizon": self.horizon}


@router.get(_PATH)
async def suggestion_page(request: Request, session: Transaction, dataset: NameInPath) -> Response:
    return await confirm(request, session, dataset, SpecForm())


@router.post(_PATH)
async def confirm(
    request: Request, session: Transaction, dataset: NameInPath, form: Annotated[SpecForm, Form()]
) -> Response:
    """Goes on to the dry run only if the roles and statuses are still those that the draft was shown for."""

    def render() -> Response:
        latest = get_dataset(session, dataset).latest
        result = Result.of(lambda: service.suggest(request.app.state.sessions, dataset, form.query()))
        spec: dict[str, Any] | None = result.value.spec if result.value and result.value.ready else None
        shown = _outcomes(spec) if spec else ""
        if spec and shown == form.shown:
            form.apply_to(spec)
            if form.then == "check":
                text = pretty(spec | {"covariates": list(filter(form.keeps, spec["covariates"]))})
                return _dry_run_page(request, dataset, form.name, text, _check(request, dataset, text))
        return render_page(
            request, "confirm.html", dataset=dataset, latest=latest, form=form, result=result, shown=shown
        )

    return _cacheable(await run_throttled(request, render))


@router.post(_PATH + "/checks")
async def check_page(
    request: Request, dataset: NameInPath, name: NameInForm, spec: Annotated[str, Form()] = ""
) -> Response:
    return _cacheable(
        await run_throttled(
            request, lambda: _dry_run_page(request, dataset, name, spec, _check(request, dataset, spec))
        )
    )


@router.post(_PATH + "/models")
async def save_and_refit(
    request: Request,
    session: Transaction,
    settings: AppSettings,
    idempotent: Idempotent,
    dataset: NameInPath,
    name: NameInForm,
    spec: Annotated[str, Form()] = "",
) -> Response:
    """The spec may have been edited since its dry run, and must not replace one that works unless it passes another."""

    def save() -> JobView:
        fields = validated(ModelSpec, {"dataset": dataset} | _parse(spec), "invalid_spec")
        put_model(session, settings, Response(), name, fields)
        return submission.refit(submission.JobSubmitter(session, settings, idempotent, Response(), name))

    def render() -> Response:
        result: Result[Any] = _check(request, dataset, spec)
        if result.value and result.value.passed and (job := (result := Result.of(save)).value):
            return redirect_to_job(job)
        session.rollback()
        return _dry_run_page(request, dataset, name, spec, result)

    return _cacheable(await run_throttled(request, render))


def _cacheable(response: Response) -> Response:
    """The browser may keep these pages, so that going back finds what was typed."""
    response.headers["Cache-Control"] = "private, no-cache"
    return response


def _check(request: Request, dataset: str, spec: str) -> Result[Check]:
    state = request.app.state
    return Result.of(lambda: service.check(state.sessions, dataset, CheckRequest(spec=_parse(spec)), state.settings))


def _dry_run_page(request: Request, dataset: str, model: str, spec: str, result: Result[Any]) -> Response:
    with request.app.state.sessions() as session:
        exists = bool(re.fullmatch(NAME_PATTERN, model)) and find_by_name(session, Model, model, lock=False) is not None
    return render_page(request, "check.html", dataset=dataset, model=model, text=spec, result=result, exists=exists)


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
