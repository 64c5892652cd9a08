"""One subject, picked from the dataset or pasted."""

from typing import Annotated

import polars as pl
from fastapi import Form, Request, Response

from riskcast import InputError
from riskcast.figures.subjects import SubjectProfile
from riskcast.io.files import read_file
from riskcast.io.table import find_column
from riskcast_service.console.books import Shelf
from riskcast_service.console.gate import LargePageRoute, needs, page_router
from riskcast_service.console.render import Tried, page
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.parameters import NameInPath

router = page_router(LargePageRoute)

_PATH = "/console/models/{name}/subject"
_IDS_OFFERED = 200


@router.get(_PATH, dependencies=[needs("score")])
async def subject_page(
    request: Request, name: NameInPath, id: str = "", landmark: str = "", snapshot: OptionalVersion = ""
) -> Response:
    shelf = Shelf(request, name, int(snapshot) if snapshot else None)

    def picked() -> SubjectProfile:
        if not request.state.viewer.can("train"):
            raise InputError(
                "forbidden", "A stored history needs a key with the scope train too. Paste the rows instead."
            )
        return _with_average(shelf, SubjectProfile.of(shelf.model, shelf.rows_of(id), landmark or None, shelf.tables))

    return await shelf.show(lambda: _page(shelf, Tried.of(picked) if id else Tried(), id=id, landmark=landmark))


@router.post(_PATH, dependencies=[needs("score")])
async def pasted_page(
    request: Request,
    name: NameInPath,
    snapshot: OptionalVersion = "",
    rows: Annotated[str, Form()] = "",
    landmark: Annotated[str, Form()] = "",
) -> Response:
    shelf = Shelf(request, name, int(snapshot) if snapshot else None)

    def pasted() -> SubjectProfile:
        frame, spec = read_file(rows.encode(errors="replace"), format="csv", encoding="utf-8")[0], shelf.model.spec
        if find_column(spec.data.subject, frame.columns, spec.columns) is None:
            frame = frame.with_columns(pl.lit("pasted").alias(spec.data.subject))
        return _with_average(shelf, SubjectProfile.of(shelf.model, frame, landmark or None, shelf.series))

    return await shelf.show(lambda: _page(shelf, Tried.of(pasted), rows=rows, landmark=landmark))


def _with_average(shelf: Shelf, portrait: SubjectProfile) -> SubjectProfile:
    return Tried.of(lambda: portrait.among(shelf.frame, shelf.tables)).value or portrait


def _page(shelf: Shelf, found: Tried[SubjectProfile], *, landmark: str, id: str = "", rows: str = "") -> Response:
    spec = shelf.model.spec
    named = [
        spec.data.time,
        spec.data.origin,
        *(join.key for join in spec.joins),
        *(each.column for each in spec.covariates),
    ]
    header = [name for name in dict.fromkeys(named) if name and not spec.series_of(name)]
    ids = Tried.of(lambda: shelf.some_ids(_IDS_OFFERED)).value if shelf.request.state.viewer.can("train") else None
    form = {"id": id, "rows": rows, "landmark": landmark, "ids": ids or [], "header": ",".join(header)}
    return page(shelf.request, "subject.html", name=shelf.name, shelf=shelf, found=found, form=form)
