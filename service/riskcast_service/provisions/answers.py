"""The answer to a request for expected loss that does not go by a job."""

from collections.abc import Sequence
from typing import Any

from riskcast import ExpectedLoss
from riskcast.prediction.losses.book import Book
from riskcast.prediction.losses.provision import provide_for
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import Subject
from riskcast_service.provisions.schemas import ExpectedLossRequest, Provision
from riskcast_service.settings import Settings


def answer_expected_loss(request: PredictionRequest, body: ExpectedLossRequest, settings: Settings) -> dict[str, Any]:
    book, advice = Book.read(request, body), "Split the call, or start a job with POST /v1/models/{name}/provisions."
    settings.check("max_loss_points", book.points, "Loans × periods × scenarios", advice)
    found = provide_for(book)
    subjects = _as_listed(found, body.subjects) if body.subjects else None
    return {name: getattr(found, name) for name in Provision.model_fields} | {
        "subjects": subjects,
        "warnings": found.warnings,
    }


def _as_listed(found: ExpectedLoss, subjects: Sequence[Subject]) -> list[dict[str, Any]]:
    names, loans = [each.name for each in found.by_scenario], {}
    for loan, warnings in zip(found.to_frame().iter_rows(named=True), found.subject_warnings, strict=True):
        by_scenario = [{"name": name, "loss": loan.pop(f"loss_under_{name}")} for name in names]
        loans[loan["id"]] = loan | {"by_scenario": by_scenario, "warnings": warnings}
    return [loans[str(each.id)] | {"id": each.id} for each in subjects if str(each.id) in loans]
