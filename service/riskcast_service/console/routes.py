"""Every page, and the files that pages load."""

from importlib.resources import files

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse

from riskcast.figures.pages import ASSETS
from riskcast_service.console import (
    datasets,
    erasure,
    jobs,
    models,
    monitoring,
    portfolios,
    provisions,
    records,
    sign_in,
    snapshots,
    specs,
    subjects,
)
from riskcast_service.errors import NotFoundError

PAGES = (
    models,
    sign_in,
    datasets,
    specs,
    jobs,
    snapshots,
    subjects,
    portfolios,
    provisions,
    monitoring,
    records,
    erasure,
)
_STATIC_FILES = ASSETS | {each.name: each for each in (files(__package__) / "static").iterdir()}

router = APIRouter(include_in_schema=False)
for pages in PAGES:
    router.include_router(pages.router)


@router.get("/console/static/{name}")
async def static_file(name: str) -> Response:
    if name not in _STATIC_FILES:
        raise NotFoundError("route_not_found", "The console has no such file.")
    return FileResponse(str(_STATIC_FILES[name]), headers={"Cache-Control": "max-age=3600"})
