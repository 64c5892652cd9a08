"""The datasets, and uploading a file."""

from typing import Annotated

from fastapi import File, Form, Request, Response, UploadFile

from riskcast.io.numbers import DecimalMark
from riskcast_service.console.gate import UPLOAD, go, needs, page_router
from riskcast_service.console.render import page
from riskcast_service.datasets import routes
from riskcast_service.datasets.schemas import Mode
from riskcast_service.idempotency import Once
from riskcast_service.parameters import NAME_PATTERN, Configured, Paging, Transaction

router = page_router()
router.dependencies.append(needs("train"))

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
