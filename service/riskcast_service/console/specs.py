"""From a dataset to a model: confirm the suggested spec, read the dry run, and refit."""

import re
from itertools import repeat
from typing import Annotated, Any, Literal

import orjson
from fastapi import Form, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import select

from riskcast import Check, InputError
from riskcast.figures.pages import pretty
from riskcast.onboarding.answers import ROLES, Entry, WideOrder
from riskcast.spec.covariates import Covariate
from riskcast.spec.schema import validated
from riskcast.spec.tables import DateOrder, Epoch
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
from riskcast_service.orm.datasets import Dataset
from riskcast_service.orm.models import Model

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
    as_of: str = ""
    epoch: Epoch | Literal[""] = ""
    entry: Entry | Literal[""] = ""
    cure_after: Annotated[str, Field(pattern=r"^\d{0,4}$")] = ""
    wide_order: WideOrder | Literal[""] = ""
    tables: Annotated[list[str], Field(max_length=10)] = []
    event_rules: str = ""
    """One to a line, as are the exits'."""
    exit_rules: str = ""
    rules_shown: str = ""
    """The rules as they stood when the statuses below were listed."""
    codes_of: str = ""
    """The status column when they were listed."""
    code: list[str] = []
    code_column: list[str] = []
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
        plain = (*ROLES, "date_order", "as_of", "epoch", "entry", "wide_order", "tables")
        fields: dict[str, Any] = {name: getattr(self, name) or None for name in plain}
        rules = {"event": self.event_rules, "exit": self.exit_rules, "active": ""}
        for name, meaning in (("event", "event"), ("exits", "exit"), ("active", "active")):
            lines = [line.strip() for line in rules[meaning].splitlines() if line.strip()]
            fields[name] = lines + [
                code if meaning == "active" or column == self.codes_of else f"{column}={code}"
                for (column, code), chosen in self.meanings.items()
                if chosen == meaning
            ]
        return SuggestionQuery(**fields, cure_after=int(self.cure_after) if self.cure_after else None)

    @property
    def rules(self) -> str:
        return " ".join(f"{self.event_rules} | {self.exit_rules}".split()).strip("| ")

    @property
    def meanings(self) -> dict[tuple[str, str], str]:
        """By column and code. What was chosen lapses once the status column or the rules change."""
        if self.status not in ("", self.codes_of) or self.rules != self.rules_shown:
            return {}
        codes = zip(self.code_column or repeat(self.codes_of), self.code, strict=False)
        return {code: meaning for code, meaning in zip(codes, self.meaning, strict=False) if meaning}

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
        others = session.scalars(select(Dataset.name).where(Dataset.name != dataset).order_by(Dataset.name)).all()
        joined = (get_dataset(session, name).latest for name in form.tables if name in others)
        columns = dict.fromkeys(name for each in (latest, *joined) if each for name in each.columns)
        page = {"latest": latest, "others": others, "columns": columns, "form": form, "result": result, "shown": shown}
        return render_page(request, "confirm.html", dataset=dataset, **page)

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
    return orjson.dumps([spec["data"], spec["event"], spec["exits"], spec.get("joins")]).decode()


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
