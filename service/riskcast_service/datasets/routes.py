from dataclasses import fields
from functools import partial
from hashlib import sha256
from tempfile import TemporaryFile
from typing import IO, Annotated

from fastapi import Depends, File, Form, Request, UploadFile
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast.errors import quote
from riskcast.io.files import read_batches
from riskcast.io.numbers import DecimalMark
from riskcast.io.reading import LAST_HEADER_ROW, FileOptions, Format, LayoutName, ReadState
from riskcast_service.arrivals.review import review_upload
from riskcast_service.arrivals.store import reports
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.bodies import BoundedRequest
from riskcast_service.datasets import pruning, store
from riskcast_service.datasets.chunks import Spool
from riskcast_service.datasets.schemas import DatasetVersionView, DatasetView, Mode, PruneAnswer, PruneRequest
from riskcast_service.datasets.subjects import extend_indexes
from riskcast_service.datasets.uploading import Change, add_version
from riskcast_service.dependencies import AppSettings, NameInPath, Page, Paging, Transaction, VersionInPath
from riskcast_service.idempotency import Idempotent
from riskcast_service.orm.datasets import Dataset, DatasetVersion

LONGEST_NAMES = 50_000
_FIELDS = ("file", *(each.name for each in (*fields(Change), *fields(FileOptions))))

router = api_router("datasets")


async def _check_form(request: Request) -> None:
    """A misspelt, blank or repeated `mode` must not replace a dataset that was meant to grow."""
    form = await request.form()
    if isinstance(request, BoundedRequest) and form:
        request.check_form_is_complete()
    for name in form:
        if name not in _FIELDS:
            raise InputError("invalid_request", f"Unknown field {quote(name)}. The fields are {', '.join(_FIELDS)}.")
        if len(form.getlist(name)) > 1 or (name == "mode" and not form[name]):
            raise InputError("invalid_request", f"Send `{name}` once, with a value. Upload files one at a time.")


@router.post(
    "/datasets/{name}/versions",
    status_code=201,
    dependencies=[Depends(_check_form)],
    openapi_extra=requires_scope("train"),
)
def upload_dataset(
    session: Transaction,
    settings: AppSettings,
    idempotent: Idempotent,
    name: NameInPath,
    file: Annotated[UploadFile, File(description="CSV, xlsx, Parquet or JSON Lines; it may be gzipped or zipped")],
    mode: Annotated[Mode, Form()] = "replace",
    key: Annotated[
        str | None,
        Form(max_length=LONGEST_NAMES, description="For `upsert` and `remove`: the key's columns, between commas"),
    ] = None,
    base_version: Annotated[
        int | None, Form(ge=1, le=2**31 - 1, description="The version to build on, if not the latest")
    ] = None,
    format: Annotated[Format | None, Form()] = None,
    member: Annotated[str | None, Form(max_length=1000, description="The file to take from a zip archive")] = None,
    sheet: Annotated[str | None, Form(max_length=1000, description="The name of the sheet to read")] = None,
    encoding: Annotated[str | None, Form(pattern=r"^[\w -]{1,40}$")] = None,
    separator: Annotated[str | None, Form(max_length=5, description="One punctuation mark, `tab` or `space`")] = None,
    decimal: Annotated[DecimalMark | None, Form()] = None,
    header_row: Annotated[int | None, Form(ge=0, le=LAST_HEADER_ROW, description="0 if the file has no header")] = None,
    column_names: Annotated[
        str | None,
        Form(max_length=LONGEST_NAMES, description="For a file with no header: its columns' names, between commas"),
    ] = None,
    layout: Annotated[LayoutName | None, Form(description="The published layout that names the columns")] = None,
) -> DatasetVersionView:
    """Store a file as the dataset's next version, alone (`replace`) or after the latest version's rows (`append`).

    With `upsert`, the file's rows replace the earlier rows that have the same `key`, and the rest are added. With
    `remove`, the file lists the keys of rows to leave out. By default the key is that of the dataset's models.

    The answer's `read_as` says how the file was read, and the fields of the same names override its guesses.
    """
    options = FileOptions(
        format=format,
        member=member,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
        column_names=column_names,
        layout=layout,
    )
    change, file_hash = Change(mode, key, base_version), _hash(file.file, options)

    def add() -> DatasetVersionView:
        read_state = ReadState(options, settings.max_unpacked_bytes, least_columns=1 if mode == "remove" else 2)
        with TemporaryFile() as spool_file:
            (spool := Spool(spool_file)).fill(read_batches(file.file, read_state))
            return DatasetVersionView.of(
                add_version(session, name=name, change=change, spool=spool, read_state=read_state, file_hash=file_hash)
            )

    view = idempotent(DatasetVersionView, f"{change} {file_hash}", add)
    # The reports may quote subjects, so they stay out of the stored answer.
    models = review_upload(session, settings, name=name, version=view.version)
    extend_indexes(session, name=name, version=view.version)
    return view.model_copy(update={"models": models})


@router.get("/datasets", openapi_extra=requires_scope("train"))
def list_datasets(session: Transaction, paging: Paging) -> Page[DatasetView]:
    return paging.paginate(session, select(Dataset).order_by(Dataset.name), partial(_view, session))


@router.get("/datasets/{name}", openapi_extra=requires_scope("train"))
def get_dataset(session: Transaction, name: NameInPath) -> DatasetView:
    return _view(session, store.get(session, name=name))


@router.delete("/datasets/{name}", status_code=204, openapi_extra=requires_scope("admin"))
def delete_dataset(session: Transaction, name: NameInPath) -> None:
    """Refused while a model, a snapshot or an unfinished job uses it."""
    store.delete_dataset(session, name=name)


@router.get("/datasets/{name}/versions", openapi_extra=requires_scope("train"))
def list_dataset_versions(session: Transaction, name: NameInPath, paging: Paging) -> Page[DatasetVersionView]:
    return paging.paginate(session, store.newest_first(store.get(session, name=name)), partial(_version_view, session))


@router.get("/datasets/{name}/versions/{version}", openapi_extra=requires_scope("train"))
def get_dataset_version(session: Transaction, name: NameInPath, version: VersionInPath) -> DatasetVersionView:
    return _version_view(session, store.get_version(session, name=name, version=version, even_pruned=True))


@router.delete("/datasets/{name}/versions/{version}", status_code=204, openapi_extra=requires_scope("admin"))
def delete_dataset_version(session: Transaction, name: NameInPath, version: VersionInPath) -> None:
    """Refused while a snapshot, an unfinished job, a decision record or a later version uses it."""
    store.delete_version(session, name=name, version=version)
    pruning.free_unread(session, store.get(session, name=name))


@router.post("/datasets/{name}/prune", openapi_extra=requires_scope("admin"))
def prune_dataset(session: Transaction, name: NameInPath, body: PruneRequest) -> PruneAnswer:
    """Free the rows that only old versions have. The other versions read as before, and snapshots keep scoring.

    The latest version is kept, as is any that a live snapshot, an unfinished job or a decision record needs.
    """
    return pruning.prune(session, name=name, keep=body.keep, before=body.cutoff, dry_run=body.dry_run)


def _hash(stream: IO[bytes], options: FileOptions) -> str:
    """A hash of the file's bytes and its reading options, since both determine the rows."""
    digest = sha256()
    while piece := stream.read(2**20):
        digest.update(piece)
    digest.update(f"{options.encoding or ''}{options.decimal or ''}".encode())
    for name, value in vars(options).items():
        if value not in (None, "") and name not in ("encoding", "decimal"):
            digest.update(f"{name}={value!r}".encode())
    return digest.hexdigest()


def _version_view(session: Session, version: DatasetVersion) -> DatasetVersionView:
    return DatasetVersionView.of(version, reports(session, version))


def _view(session: Session, dataset: Dataset) -> DatasetView:
    latest = store.latest(session, dataset)
    view = _version_view(session, latest) if latest else None
    return DatasetView(name=dataset.name, latest=view, created_at=dataset.created_at)
