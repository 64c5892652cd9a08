"""Turns the body of a score, portfolio, expected-loss or drift request into its response, in any thread or process."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from fastapi import Request
from sqlalchemy.orm import Session, sessionmaker
from starlette.types import Message

from riskcast import InputError, Spec
from riskcast.prediction.portfolio.forecast import forecast_portfolio
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.score_request import score_reach, score_subjects
from riskcast.spec.requests import PredictionOptions
from riskcast.spec.schema import validated
from riskcast.validation.drift import measure_drift
from riskcast_service.bodies import BoundedRequest
from riskcast_service.datasets import store as datasets
from riskcast_service.provisions.answers import answer_expected_loss
from riskcast_service.provisions.schemas import ExpectedLossRequest
from riskcast_service.records.entries import Entry
from riskcast_service.records.writer import RecordWriter
from riskcast_service.scoring.answers import as_json, score_fields
from riskcast_service.scoring.group_schemas import DriftRequest, PortfolioRequest, portfolio_fields
from riskcast_service.scoring.inputs import Inputs, for_dataset, for_listed
from riskcast_service.scoring.schemas import ScoreRequest
from riskcast_service.scoring.stored import score_stored
from riskcast_service.settings import Settings
from riskcast_service.snapshots.cache import LoadedSnapshot

GroupBody = PortfolioRequest | ExpectedLossRequest | DriftRequest
ScoringRequest = ScoreRequest | GroupBody


class WouldBlockError(Exception):
    """The score needs a forecast of the credit cycle that this process has yet to make."""


class Reply(NamedTuple):
    content: bytes
    entry: Entry | None
    """To be written before `content` is sent, if the model keeps decision records."""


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
            parts[:] = [b"".join(parts)]
            return {"type": "http.request", "body": parts[0]}

        return BoundedRequest(Request({"type": "http", "headers": []}, receive), self.settings, "max_json_bytes")

    async def parse(self, schema: type[ScoringRequest], request: Request) -> ScoringRequest:
        """`request` must be a `BoundedRequest`, whose `json` enforces the limits."""
        fields = await request.json() if await request.body() else None
        if not isinstance(fields, dict):
            raise InputError("invalid_request", '`body`: send a JSON object, such as {"subjects": [...]}.')
        if isinstance(ids := fields.get("ids"), list):
            self.settings.check("max_subjects", len(ids), "The number of `ids`", "Split the call, or start a batch.")
        body = validated(schema, fields, "invalid_request")
        if isinstance(body, PortfolioRequest):
            self.settings.check("max_draws", body.draws, "`draws`", "Ask for fewer.")
        return body

    def respond(self, name: str, snapshot: LoadedSnapshot, body: ScoringRequest, *, blocking: bool = True) -> Reply:
        """Without `blocking`, a score may raise `WouldBlockError`."""
        if isinstance(body, ScoreRequest):
            _check_size(body, snapshot.model.spec, self.settings)
            fields, inputs = self.score(snapshot, body, blocking)
        else:
            fields, inputs = self._group(snapshot, body)
        answer = inputs.names(name, snapshot) | fields
        entry = None
        if snapshot.is_recorded and isinstance(body, ScoreRequest):
            entry = Entry.of_request(snapshot, body, inputs, answer)
        return Reply(as_json(answer), entry)

    def score(
        self, snapshot: LoadedSnapshot, body: ScoreRequest, blocking: bool = True
    ) -> tuple[dict[str, Any], Inputs]:
        if body.ids:
            return score_stored(self.scoring_sessions, snapshot, body, body.ids)
        inputs = for_listed(self.scoring_sessions, snapshot, body.joined)
        request = PredictionRequest.of(snapshot.model, body.subjects, body, False, inputs.tables)
        if not blocking and _needs_new_outlook(request, body):
            raise WouldBlockError
        return score_fields(score_subjects(request, body), inputs.notices), inputs

    @cached_property
    def records(self) -> RecordWriter:
        return RecordWriter(self.scoring_sessions)

    def _group(self, snapshot: LoadedSnapshot, body: GroupBody) -> tuple[dict[str, Any], Inputs]:
        options = PredictionOptions(landmark=body.landmark) if isinstance(body, DriftRequest) else body
        if body.dataset:
            with self.sessions() as session:
                version = datasets.get_version(session, name=body.dataset, version=body.dataset_version)
                inputs = for_dataset(session, snapshot, version, body.joined, options.columns)
        else:
            inputs = for_listed(self.scoring_sessions, snapshot, body.joined)
        request = PredictionRequest.of(snapshot.model, body.subjects or inputs.rows, options, None, inputs.tables)
        match body:
            case PortfolioRequest():
                fields = portfolio_fields(forecast_portfolio(request, body))
            case ExpectedLossRequest():
                fields = answer_expected_loss(request, body, self.settings)
            case DriftRequest():
                fields = vars(measure_drift(request))
        fields = fields | {"warnings": [*fields["warnings"], *inputs.notices]}
        return fields if body.dataset else {"dataset_version": None} | fields, inputs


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
    points = body.subject_count * max(*horizons, len(horizons), least) * (len(body.scenarios) + 1)
    what = "Subjects × horizon × (scenarios + 1)" if body.scenarios else "Subjects × horizon"
    limit = "max_band_points" if has_bands or "reasons" in body.include else "max_score_points"
    settings.check(limit, points, what, "Split the call.")
