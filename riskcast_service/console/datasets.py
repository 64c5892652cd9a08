"""From a file to a model: upload, confirm the suggested spec, read the dry run, and refit."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import orjson
from fastapi import Depends, File, Form, Query, Request, Response, UploadFile
from fastapi.concurrency import run_in_threadpool

from riskcast import InputError
from riskcast.figures.pages import pretty
from riskcast.schema import checked
from riskcast.tables.dates import DateOrder
from riskcast.tables.numbers import DecimalMark
from riskcast_service.checks import answers
from riskcast_service.checks.schemas import CheckRequest, SuggestionQuery
from riskcast_service.console.gate import UPLOAD, go, needs, page_router
from riskcast_service.console.jobs import watch
from riskcast_service.console.render import Tried, page
from riskcast_service.database import find_by_name
from riskcast_service.datasets import routes
from riskcast_service.datasets.schemas import Mode
from riskcast_service.idempotency import Once
from riskcast_service.jobs import starting
from riskcast_service.jobs.schemas import JobView
from riskcast_service.models.routes import put_model
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm import Model
from riskcast_service.parameters import NAME_PATTERN, Configured, NameInPath, Paging, Transaction

router = page_router()
router.dependencies.append(needs("train"))

Text = Annotated[str, Form()]
OptionalText = Annotated[str | None, Form(max_length=1000)]
NameInForm = Annotated[str, Form(pattern=NAME_PATTERN)]


@router.get(UPLOAD)
def datasets_page(request: Request, session: Transaction, paging: Paging) -> Response:
    return page(request, "datasets.html", listed=routes.list_datasets(session, paging))


@router.post(UPLOAD)
def upload(
    session: Transaction,
    settings: Configured,
    once: Once,
    name: NameInForm,
    file: Annotated[UploadFile, File()],
    mode: Annotated[Mode, Form()],
    member: OptionalText = None,
    sheet: OptionalText = None,
    encoding: OptionalText = None,
    separator: OptionalText = None,
    decimal: Annotated[DecimalMark | None, Form()] = None,
    header_row: Annotated[int | None, Form()] = None,
) -> Response:
    guesses = None, member, sheet, encoding, separator, decimal, header_row
    routes.upload_dataset(session, settings, once, name, file, mode, *guesses)
    return go(f"{UPLOAD}/{name}")


@dataclass(frozen=True)
class _Confirmed:
    """The first form's fields. An empty one leaves the choice to Riskcast."""

    subject: str = ""
    time: str = ""
    end_time: str = ""
    status: str = ""
    origin: str = ""
    date_order: DateOrder | Literal[""] = ""
    codes_of: str = ""
    """The column that `code` came from."""
    code: Annotated[list[str] | None, Query()] = None
    meaning: Annotated[list[str] | None, Query()] = None

    def query(self) -> SuggestionQuery:
        pairs = (
            list(zip(self.code or [], self.meaning or [], strict=False)) if self.status in ("", self.codes_of) else []
        )
        lists = {"event": "event", "exits": "exit", "active": "active"}
        roles = ("subject", "time", "end_time", "status", "origin", "date_order")
        fields: dict[str, Any] = {name: getattr(self, name) or None for name in roles}
        fields |= {name: [code for code, given in pairs if given == meaning] for name, meaning in lists.items()}
        return SuggestionQuery(**fields)


@router.get(UPLOAD + "/{name}")
async def confirm_page(
    request: Request, session: Transaction, name: NameInPath, given: Annotated[_Confirmed, Depends()]
) -> Response:
    def show() -> Response:
        version = routes.get_dataset(session, name).latest
        found = Tried.of(lambda: answers.suggest(request.app.state.sessions, name, given.query()))
        return page(request, "confirm.html", dataset=name, latest=version, given=given, found=found)

    async with request.app.state.reading_a_dataset:
        return await run_in_threadpool(show)


@router.post(UPLOAD + "/{dataset}/checks")
async def check_page(
    request: Request,
    dataset: NameInPath,
    name: NameInForm,
    spec: Text = "",
    cause: Annotated[list[str] | None, Form()] = None,
    period: Text = "",
    horizon: Annotated[int | None, Form()] = None,
    covariate: Annotated[list[str] | None, Form()] = None,
) -> Response:
    """The suggestion's form sends beside its spec what the user may change, down to the ticked covariates."""
    state = request.app.state

    def show() -> Response:
        if (draft := (fields := Tried.of(lambda: _parse(spec))).value) is None:
            return _dry_run(request, dataset, name, spec, fields)
        if horizon is not None:
            exits = draft.get("exits")
            for own, given in zip(
                [draft.get("event"), *(exits if isinstance(exits, list) else ())], cause or (), strict=False
            ):
                if isinstance(own, dict):
                    own["name"] = given
            ticked = list(map(_parse, covariate or []))
            draft |= {"period": _number_or_word(period), "horizon": horizon, "covariates": ticked}
        found = Tried.of(lambda: answers.check(state.sessions, dataset, CheckRequest(spec=draft), state.settings))
        return _dry_run(request, dataset, name, pretty(draft), found)

    async with state.reading_a_dataset:
        return await run_in_threadpool(show)


@router.post("/console/models/{name}")
def save_and_refit(request: Request, start: starting.Start, dataset: NameInForm, spec: Text) -> Response:
    """The spec may have been edited since its dry run. If it is refused, it comes back for more."""

    def save() -> JobView:
        fields = checked(ModelSpec, {"dataset": dataset} | _parse(spec), "invalid_spec")
        put_model(start.session, start.settings, start.response, start.name, fields)
        return starting.refit(start)

    if job := (saved := Tried.of(save)).value:
        return watch(job)
    start.session.rollback()
    return _dry_run(request, dataset, start.name, spec, saved)


def _dry_run(request: Request, dataset: str, model: str, spec: str, found: Tried[Any]) -> Response:
    with request.app.state.sessions() as session:
        exists = find_by_name(session, Model, model, lock=False) is not None
    return page(request, "check.html", dataset=dataset, model=model, text=spec, found=found, exists=exists)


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
