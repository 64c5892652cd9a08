"""Ask a loaded snapshot, and write its answer as JSON."""

from collections.abc import Callable
from functools import partial
from typing import Any

import orjson
from sqlalchemy.orm import Session, sessionmaker

from riskcast import Interval, Notice, Scores
from riskcast.requests import PortfolioOptions, ScoreOptions
from riskcast.scores import CURVES
from riskcast_service.datasets import store as datasets
from riskcast_service.scoring.schemas import DriftRequest, GroupRequest, PortfolioRequest, ScoreRequest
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
    options = {field: getattr(request, field) for field in PortfolioOptions.model_fields}
    return _of_group(name, snapshot, request, sessions, request.columns, partial(snapshot.model.portfolio, **options))


def drift(name: str, snapshot: Loaded, request: DriftRequest, sessions: sessionmaker[Session]) -> bytes:
    return _of_group(name, snapshot, request, sessions, set(), partial(snapshot.model.drift, landmark=request.landmark))


def _of_group(
    name: str,
    snapshot: Loaded,
    request: GroupRequest,
    sessions: sessionmaker[Session],
    columns: set[str],
    ask: Callable[[Any], object],
) -> bytes:
    data: Any = request.subjects
    notices: list[Notice] = []
    answer: dict[str, Any] = {"model": name, "snapshot": snapshot.version, "dataset_version": None}
    if request.dataset:
        with sessions() as session:
            version = datasets.get_version(session, name=request.dataset, version=request.dataset_version)
            data, notices = datasets.read_rows(session, version, named=snapshot.model.spec.columns | columns)
        answer["dataset_version"] = version.version
    answer |= vars(ask(data))
    answer["warnings"] += notices
    return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)


def _check_size(request: ScoreRequest, fitted: int, settings: Settings) -> None:
    asked, banded = request.horizons or (fitted,), "bands" in request.include
    points = len(request.subjects) * max(*asked, len(asked), fitted if banded else 1)
    settings.check(
        "max_band_points" if banded or "reasons" in request.include else "max_score_points",
        points,
        "Subjects × horizon",
        "Split the call.",
    )


def _subject(scores: Scores, at: int) -> dict[str, Any]:
    answer: dict[str, Any] = {
        "id": scores.ids[at],
        "landmark": scores.landmarks[at],
        "warnings": scores.subject_warnings[at] + scores.warnings,
        **{name: _curve(curve, at) for name in CURVES if (curve := getattr(scores, name))},
    }
    if scores.still_active:
        answer["exits"] = [{"name": name, **_curve(curve, at)} for name, curve in scores.exits.items()]
    if reasons := scores.reasons:
        ranked = sorted(zip(reasons.covariates, reasons.contributions[at], strict=True), key=lambda pair: -pair[1])
        answer["reasons"] = {
            "horizon": reasons.horizon,
            "scale": "log_cumulative_hazard",
            "reference": reasons.reference,
            "reference_probability": reasons.reference_probability[at],
            "contributions": [{"covariate": name, "value": value} for name, value in ranked],
        }
    return answer


def _curve(curve: Interval, at: int) -> dict[str, Any]:
    return {part: values[at] for part, values in vars(curve).items() if values is not None}
