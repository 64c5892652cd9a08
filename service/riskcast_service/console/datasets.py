"""The datasets, uploading a file, and pruning old versions."""

from datetime import date
from typing import Annotated

from fastapi import File, Form, Request, Response, UploadFile

from riskcast.io.numbers import DecimalMark
from riskcast.io.publishers import LAYOUTS
from riskcast.io.reading import LayoutName
from riskcast_service.console.authorization import UPLOAD, page_router, redirect, requires_scope
from riskcast_service.console.render import render_page
from riskcast_service.datasets import routes
from riskcast_service.datasets.schemas import Mode, PruneRequest
from riskcast_service.dependencies import NAME_PATTERN, AppSettings, Paging, Transaction
from riskcast_service.idempotency import Idempotent

router = page_router()
router.dependencies.append(requires_scope("train"))

OptionalText = Annotated[str | None, Form(max_length=1000)]
OptionalNumber = Annotated[int | None, Form(ge=1, le=2**31 - 1)]
NameInForm = Annotated[str, Form(pattern=NAME_PATTERN)]


@router.get(UPLOAD)
def datasets_page(request: Request, session: Transaction, paging: Paging) -> Response:
    return render_page(request, "datasets.html", listed=routes.list_datasets(session, paging), layouts=LAYOUTS)


@router.post("/console/prune", dependencies=[requires_scope("admin")])
def prune(
    request: Request,
    session: Transaction,
    name: NameInForm,
    keep: OptionalNumber = None,
    before: Annotated[date | None, Form()] = None,
    confirmed: Annotated[bool, Form()] = False,
) -> Response:
    """A dry run comes first, and its page has the button that confirms it."""
    asked = PruneRequest(keep=keep, before=before, dry_run=not confirmed)
    return render_page(request, "pruned.html", asked=asked, pruning=routes.prune_dataset(session, name, asked))


@router.post(UPLOAD)
def upload(
    session: Transaction,
    settings: AppSettings,
    idempotent: Idempotent,
    name: NameInForm,
    file: Annotated[UploadFile, File()],
    mode: Annotated[Mode, Form()],
    key: OptionalText = None,
    base_version: OptionalNumber = None,
    member: OptionalText = None,
    sheet: OptionalText = None,
    encoding: OptionalText = None,
    separator: OptionalText = None,
    decimal: Annotated[DecimalMark | None, Form()] = None,
    header_row: Annotated[int | None, Form()] = None,
    column_names: Annotated[str | None, Form(max_length=routes.LONGEST_NAMES)] = None,
    layout: Annotated[LayoutName | None, Form()] = None,
) -> Response:
    routes.upload_dataset(
        session,
        settings,
        idempotent,
        name,
        file,
        mode,
        key=key,
        base_version=base_version,
        member=member,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
        column_names=column_names,
        layout=layout,
    )
    return redirect(f"{UPLOAD}/{name}")
