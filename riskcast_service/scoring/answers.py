"""Ask a loaded snapshot, and write its answer as JSON."""

from typing import Any

import orjson
from sqlalchemy.orm import Session, sessionmaker

from riskcast import Interval, Notice, Scores
from riskcast.requests import PortfolioOptions, ScoreOptions
from riskcast_service.datasets import store as datasets
from riskcast_service.scoring.schemas import PortfolioRequest, ScoreRequest
from riskcast_service.settings import Settings
from riskcast_service.snapshots.cache import Loaded


def score(name: str, snapshot: Loaded, request: ScoreRequest, settings: Settings) -> bytes:
    _check_size(request, snapshot.model.spec.horizon, settings)
    options = {field: getattr(request, field) for field in ScoreOptions.model_fields}
    scores = snapshot.model.score(request.subjects, **options)
    answer = {
        "model": name,
        "snapshot": snapshot.version,
        "level": scores.level,
        "horizons": scores.horizons,
        "warnings": scores.warnings,
        "subjects": [_subject(scores, at) for at in range(len(scores.ids))],
    }
    return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)


def portfolio(name: str, snapshot: Loaded, request: PortfolioRequest, sessions: sessionmaker[Session]) -> bytes:
    data: Any = request.subjects
    notices: list[Notice] = []
    answer: dict[str, Any] = {"model": name, "snapshot": snapshot.version, "dataset_version": None}
    if request.dataset:
        with sessions() as session:
            version = datasets.get_version(session, name=request.dataset, version=request.dataset_version)
            data, notices = datasets.read_rows(session, version, named=snapshot.model.spec.columns)
        answer["dataset_version"] = version.version
    options = {field: getattr(request, field) for field in PortfolioOptions.model_fields}
    answer |= vars(snapshot.model.portfolio(data, **options))
    answer["warnings"] += notices
    return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)


def _check_size(request: ScoreRequest, fitted: int, settings: Settings) -> None:
    asked, banded = request.horizons or (fitted,), "bands" in request.include
    points = len(request.subjects) * max(*asked, len(asked), fitted if banded else 1)
    settings.check("max_band_points" if banded else "max_score_points", points, "Subjects × horizon", "Split the call.")


def _subject(scores: Scores, at: int) -> dict[str, Any]:
    answer: dict[str, Any] = {
        "id": scores.ids[at],
        "landmark": scores.landmarks[at],
        "warnings": scores.subject_warnings[at] + scores.warnings,
        "event_probability": _curve(scores.event_probability, at),
        "survival": _curve(scores.survival, at),
    }
    if scores.rmrl:
        answer["rmrl"] = _curve(scores.rmrl, at)
    if scores.future_count:
        answer["future_count"] = _curve(scores.future_count, at)
    if scores.still_active:
        answer["exits"] = [{"name": name, **_curve(curve, at)} for name, curve in scores.exits.items()]
        answer["still_active"] = _curve(scores.still_active, at)
    return answer


def _curve(curve: Interval, at: int) -> dict[str, Any]:
    return {part: values[at] for part, values in vars(curve).items() if values is not None}
