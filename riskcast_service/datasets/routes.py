from functools import partial
from hashlib import sha256
from typing import Annotated

from fastapi import Depends, File, Form, Request, UploadFile
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast.errors import quote
from riskcast.tables.files import read_file
from riskcast.tables.numbers import DecimalMark
from riskcast_service.bodies import BoundedRequest
from riskcast_service.datasets import store
from riskcast_service.datasets.schemas import DatasetVersionView, DatasetView, Mode
from riskcast_service.gate import gated_router, needs
from riskcast_service.idempotency import Once
from riskcast_service.orm import Dataset
from riskcast_service.parameters import Configured, NameInPath, Page, Paging, Transaction, VersionInPath

router = gated_router("datasets")


async def _check_form(request: Request) -> None:
    """A misspelt, blank or repeated `mode` must not replace a dataset that was meant to grow."""
    form = await request.form()
    if isinstance(request, BoundedRequest) and form:
        request.check_form_is_whole()
    for name in form:
        if name not in ("file", "mode", "encoding", "decimal"):
            detail = f"Unknown field {quote(name)}. The fields are `file`, `mode`, `encoding` and `decimal`."
            raise InputError("invalid_request", detail)
        if len(form.getlist(name)) > 1 or (name == "mode" and not form[name]):
            raise InputError("invalid_request", f"Send `{name}` once, with a value. Upload files one at a time.")


@router.post(
    "/datasets/{name}/versions", status_code=201, dependencies=[Depends(_check_form)], openapi_extra=needs("train")
)
def upload_dataset(
    session: Transaction,
    settings: Configured,
    once: Once,
    name: NameInPath,
    file: Annotated[UploadFile, File(description="CSV, gzipped CSV or Parquet")],
    mode: Annotated[Mode, Form()] = "replace",
    encoding: Annotated[str | None, Form(pattern=r"^[\w -]{1,40}$")] = None,
    decimal: Annotated[DecimalMark | None, Form()] = None,
) -> DatasetVersionView:
    """Store a file as the dataset's next version, alone or after the latest version's rows."""
    content = file.file.read()
    digest = sha256(content)
    digest.update(f"{encoding or ''}{decimal or ''}".encode())

    def add() -> DatasetVersionView:
        frame, notices = read_file(content, encoding=encoding, decimal=decimal, limit=settings.max_unpacked_bytes)
        version = store.add_version(
            session, name=name, frame=frame, notices=notices, file_hash=digest.hexdigest(), append=mode == "append"
        )
        return DatasetVersionView.of(version)

    return once(DatasetVersionView, f"{mode} {digest.hexdigest()}", add)


@router.get("/datasets", openapi_extra=needs("train"))
def list_datasets(session: Transaction, paging: Paging) -> Page[DatasetView]:
    return paging.of(session, select(Dataset).order_by(Dataset.name), partial(_show, session))


@router.get("/datasets/{name}", openapi_extra=needs("train"))
def get_dataset(session: Transaction, name: NameInPath) -> DatasetView:
    return _show(session, store.get(session, name=name))


@router.delete("/datasets/{name}", status_code=204, openapi_extra=needs("admin"))
def delete_dataset(session: Transaction, name: NameInPath) -> None:
    """Refused while a model, a snapshot or an unfinished job uses it."""
    store.delete_dataset(session, name=name)


@router.get("/datasets/{name}/versions", openapi_extra=needs("train"))
def list_dataset_versions(session: Transaction, name: NameInPath, paging: Paging) -> Page[DatasetVersionView]:
    return paging.of(session, store.newest_first(store.get(session, name=name)), DatasetVersionView.of)


@router.get("/datasets/{name}/versions/{version}", openapi_extra=needs("train"))
def get_dataset_version(session: Transaction, name: NameInPath, version: VersionInPath) -> DatasetVersionView:
    return DatasetVersionView.of(store.get_version(session, name=name, version=version))


@router.delete("/datasets/{name}/versions/{version}", status_code=204, openapi_extra=needs("admin"))
def delete_dataset_version(session: Transaction, name: NameInPath, version: VersionInPath) -> None:
    """Refused while a snapshot, an unfinished job or an appended version uses it."""
    store.delete_version(session, name=name, version=version)


def _show(session: Session, dataset: Dataset) -> DatasetView:
    latest = store.latest(session, dataset)
    shown = DatasetVersionView.of(latest) if latest else None
    return DatasetView(name=dataset.name, latest=shown, created_at=dataset.created_at)
