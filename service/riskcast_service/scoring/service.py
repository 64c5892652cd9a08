"""Turns the body of a score, portfolio, expected-loss or drift request into its response, in any thread or process."""

from dataclasses import dataclass
from typing import Any

import orjson
from fastapi import Request
from sqlalchemy.orm import Session, sessionmaker
from starlette.types import Message

from riskcast import InputError, Interval, Notice, Scores, Spec
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.forecast import forecast_portfolio
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.score_request import score_reach, score_subjects
from riskcast.prediction.scores import CURVES
from riskcast.spec.requests import PredictionOptions
from riskcast.spec.schema import validated
from riskcast.validation.drift import measure_drift
from riskcast_service.bodies import BoundedRequest
from riskcast_service.datasets import store as datasets
from riskcast_service.provisions.answers import answer_expected_loss
from riskcast_service.provisions.schemas import ExpectedLossRequest
from riskcast_service.scoring.group_schemas import DriftRequest, PortfolioRequest, portfolio_fields
from riskcast_service.scoring.joined import JoinedTables, read_all_tables, read_series
from riskcast_service.scoring.schemas import ScoreRequest
from riskcast_service.settings import Settings
from riskcast_service.snapshots.cache import LoadedSnapshot

GroupBody = PortfolioRequest | ExpectedLossRequest | DriftRequest
ScoringRequest = ScoreRequest | GroupBody


class WouldBlockError(Exception):
    """The score needs a forecast of the credit cycle that this process has yet to make."""


@dataclass(frozen=True)
class ScoringService:
    settings: Settings
    sessions: sessionmaker[Session]
    """For reading whole datasets."""
    scoring_sessions: sessionmaker[Session]
    """For the small reads that a score needs, which writes must not starve."""

    def buffered_request(self, parts: list[bytes]) -> BoundedRequest:
        """Wraps a body that has already been received, for `parse`."""

        async def receive() -> Message:
            return {"type": "http.request", "body": b"".join(parts)}

        return BoundedRequest(Request({"type": "http", "headers": []}, receive), self.settings, "max_json_bytes")

    async def parse(self, schema: type[ScoringRequest], request: Request) -> ScoringRequest:
        """`request` must be a `BoundedRequest`, whose `json` enforces the limits."""
        fields = await request.json() if await request.body() else None
        if not isinstance(fields, dict):
            raise InputError("invalid_request", '`body`: send a JSON object, such as {"subjects": [...]}.')
        body = validated(schema, fields, "invalid_request")
        if isinstance(body, PortfolioRequest):
            self.settings.check("max_draws", body.draws, "`draws`", "Ask for fewer.")
        return body

    def respond(self, name: str, snapshot: LoadedSnapshot, body: ScoringRequest, *, blocking: bool = True) -> bytes:
        """The response's JSON. Without `blocking`, a score may raise `WouldBlockError`."""
        if isinstance(body, ScoreRequest):
            result, joined = self._score(snapshot.model, body, blocking)
        else:
            result, joined = self._group(snapshot.model, body)
        response = {"model": name, "snapshot": snapshot.version} | result
        if snapshot.model.spec.joins:
            response["joined"] = [version.model_dump() for version in joined.versions]
        # orjson writes NaN as null without complaint, so the tests check that extreme inputs give finite numbers.
        return orjson.dumps(response, option=orjson.OPT_SERIALIZE_NUMPY)

    def _score(self, model: FittedModel, body: ScoreRequest, blocking: bool) -> tuple[dict[str, Any], JoinedTables]:
        _check_size(body, model.spec, self.settings)
        joined = read_series(self.scoring_sessions, model.spec, body.columns)
        request = PredictionRequest.of(model, body.subjects, body, False, joined.tables)
        if not blocking and _needs_new_outlook(request, body):
            raise WouldBlockError
        scores = score_subjects(request, body)
        warnings = [*scores.warnings, *joined.notices]
        subjects = [_subject(scores, index, warnings) for index in range(len(scores.ids))]
        result: dict[str, Any] = {"level": scores.level, "horizons": scores.horizons}
        if scores.cycle:
            result["cycle"] = scores.cycle
        return result | {"warnings": warnings, "subjects": subjects}, joined

    def _group(self, model: FittedModel, body: GroupBody) -> tuple[dict[str, Any], JoinedTables]:
        options = PredictionOptions(landmark=body.landmark) if isinstance(body, DriftRequest) else body
        data: Any = body.subjects
        notices: list[Notice] = []
        dataset_version = None
        if body.dataset:
            with self.sessions() as session:
                version = datasets.get_version(session, name=body.dataset, version=body.dataset_version)
                data, notices = datasets.read_rows(session, version, columns=model.spec.columns | options.columns)
                joined = read_all_tables(session, model.spec, options.columns)
                dataset_version = version.version
        else:
            joined = read_series(self.scoring_sessions, model.spec, options.columns)
        request = PredictionRequest.of(model, data, options, None, joined.tables)
        match body:
            case PortfolioRequest():
                fields = portfolio_fields(forecast_portfolio(request, body))
            case ExpectedLossRequest():
                fields = answer_expected_loss(request, body, self.settings)
            case DriftRequest():
                fields = vars(measure_drift(request))
        warnings = [*fields["warnings"], *notices, *joined.notices]
        return {"dataset_version": dataset_version} | fields | {"warnings": warnings}, joined


def _needs_new_outlook(request: PredictionRequest, body: ScoreRequest) -> bool:
    if (cycle := request.model.cycle) is None:
        return False
    dates = cycle.dates(request.selection.rows.clock, request.selection.landmarks, body.cycle)
    reach = score_reach(request, body)
    return not all(cycle.remembers(date, reach) for date in dates.tolist())


def _check_size(body: ScoreRequest, spec: Spec, settings: Settings) -> None:
    horizons = body.horizons or (spec.horizon,)
    has_bands = "bands" in body.include
    least = spec.horizon if has_bands else spec.grade_horizon if spec.master_scale else 1
    points = len(body.subjects) * max(*horizons, len(horizons), least) * (len(body.scenarios) + 1)
    what = "Subjects × horizon × (scenarios + 1)" if body.scenarios else "Subjects × horizon"
    limit = "max_band_points" if has_bands or "reasons" in body.include else "max_score_points"
    settings.check(limit, points, what, "Split the call.")


def _subject(scores: Scores, index: int, warnings: list[Notice]) -> dict[str, Any]:
    subject: dict[str, Any] = {
        "id": scores.ids[index],
        "landmark": scores.landmarks[index],
        "warnings": scores.subject_warnings[index] + warnings,
        **_prediction(scores, index),
    }
    if scores.scenarios:
        subject["scenarios"] = [
            {"name": name, "weight": own.weight, **_prediction(own, index)} for name, own in scores.scenarios.items()
        ]
    return subject


def _prediction(scores: Scores, index: int) -> dict[str, Any]:
    subject: dict[str, Any] = {name: _curve(curve, index) for name in CURVES if (curve := getattr(scores, name))}
    if scores.still_active:
        subject["exits"] = [{"name": name, **_curve(curve, index)} for name, curve in scores.exits.items()]
    if reasons := scores.reasons:
        ranked = sorted(zip(reasons.covariates, reasons.contributions[index], strict=True), key=lambda pair: -pair[1])
        subject["reasons"] = {
            "horizon": reasons.horizon,
            "scale": "log_cumulative_hazard",
            "reference": reasons.reference,
            "reference_probability": reasons.reference_probability[index],
            "contributions": [{"covariate": name, "value": value} for name, value in ranked],
            "adverse": reasons.adverse[index],
        }
    if grades := scores.grades:
        subject["grade"] = {
            "name": grades.names[index],
            "rank": grades.ranks[index],
            "pd": grades.pd[index],
            "horizon": grades.horizon,
        }
    return subject


def _curve(curve: Interval, index: int) -> dict[str, Any]:
    return {part: values[index] for part, values in vars(curve).items() if values is not None}
