"""From a question's body to its answer's, in whichever thread or process."""

from dataclasses import dataclass
from typing import Any

import orjson
from fastapi import Request
from sqlalchemy.orm import Session, sessionmaker
from starlette.types import Message

from riskcast import InputError, Interval, Notice, Scores
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.scores import CURVES
from riskcast.spec.requests import PredictionOptions
from riskcast.spec.schema import validated
from riskcast.validation.drift import measure_drift
from riskcast_service.bodies import BoundedRequest
from riskcast_service.datasets import store as datasets
from riskcast_service.scoring.joined import Joined, read_every, read_series
from riskcast_service.scoring.schemas import DriftRequest, PortfolioRequest, ScoreRequest
from riskcast_service.settings import Settings
from riskcast_service.snapshots.cache import Loaded

Asked = ScoreRequest | PortfolioRequest | DriftRequest


@dataclass(frozen=True)
class Desk:
    settings: Settings
    sessions: sessionmaker[Session]
    """For reading datasets."""
    lookups: sessionmaker[Session]
    """For what every score needs, which writes must not starve."""

    def replay(self, parts: list[bytes]) -> BoundedRequest:
        """A request for `read`, of a body that has been taken in already."""

        async def receive() -> Message:
            return {"type": "http.request", "body": b"".join(parts)}

        return BoundedRequest(Request({"type": "http", "headers": []}, receive), self.settings, "max_json_bytes")

    async def read(self, schema: type[Asked], request: Request) -> Asked:
        """`request` is a `BoundedRequest`, whose `json` keeps to the limits."""
        if not isinstance(fields := await request.json() if await request.body() else None, dict):
            raise InputError("invalid_request", '`body`: send a JSON object, such as {"subjects": [...]}.')
        asked = validated(schema, fields, "invalid_request")
        if isinstance(asked, PortfolioRequest):
            self.settings.check("max_draws", asked.draws, "`draws`", "Ask for fewer.")
        return asked

    def answer(self, name: str, snapshot: Loaded, asked: Asked) -> bytes:
        found, joined = (
            score(self, snapshot, asked) if isinstance(asked, ScoreRequest) else group(self, snapshot, asked)
        )
        answer = {"model": name, "snapshot": snapshot.version} | found
        if snapshot.model.spec.joins:
            answer["joined"] = [version.model_dump() for version in joined.versions]
        return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)


def score(desk: Desk, snapshot: Loaded, asked: ScoreRequest) -> tuple[dict[str, Any], Joined]:
    _check_size(asked, snapshot.model.spec.horizon, desk.settings)
    joined = read_series(desk.lookups, snapshot.model.spec, asked.columns)
    scores = PredictionRequest.of(snapshot.model, asked.subjects, asked, False, joined.tables).scores(asked)
    warnings = [*scores.warnings, *joined.notices]
    subjects = [_subject(scores, at, warnings) for at in range(len(scores.ids))]
    return {"level": scores.level, "horizons": scores.horizons, "warnings": warnings, "subjects": subjects}, joined


def group(desk: Desk, snapshot: Loaded, asked: PortfolioRequest | DriftRequest) -> tuple[dict[str, Any], Joined]:
    options = asked if isinstance(asked, PortfolioRequest) else PredictionOptions(landmark=asked.landmark)
    data: Any = asked.subjects
    notices: list[Notice] = []
    spec, number = snapshot.model.spec, None
    if asked.dataset:
        with desk.sessions() as session:
            version = datasets.get_version(session, name=asked.dataset, version=asked.dataset_version)
            data, notices = datasets.read_rows(session, version, named=spec.columns | options.columns)
            joined, number = read_every(session, spec, options.columns), version.version
    else:
        joined = read_series(desk.lookups, spec, options.columns)
    question = PredictionRequest.of(snapshot.model, data, options, None, joined.tables)
    found = question.portfolio(asked) if isinstance(asked, PortfolioRequest) else measure_drift(question)
    warnings = [*found.warnings, *notices, *joined.notices]
    return {"dataset_version": number} | vars(found) | {"warnings": warnings}, joined


def _check_size(request: ScoreRequest, fitted: int, settings: Settings) -> None:
    asked, banded = request.horizons or (fitted,), "bands" in request.include
    points = len(request.subjects) * max(*asked, len(asked), fitted if banded else 1)
    settings.check(
        "max_band_points" if banded or "reasons" in request.include else "max_score_points",
        points,
        "Subjects × horizon",
        "Split the call.",
    )


def _subject(scores: Scores, at: int, warnings: list[Notice]) -> dict[str, Any]:
    answer: dict[str, Any] = {
        "id": scores.ids[at],
        "landmark": scores.landmarks[at],
        "warnings": scores.subject_warnings[at] + warnings,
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
