from functools import partial

from fastapi import Response
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, NameInPath, Page, Paging, Transaction
from riskcast_service.models import store
from riskcast_service.models.schemas import ModelSpec, ModelView
from riskcast_service.orm.models import Model
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import INVALIDATES_CACHE

router = api_router("models")


@router.put(
    "/models/{name}",
    responses={201: {"model": ModelView, "description": "Created"}},
    openapi_extra=requires_scope("train"),
)
def put_model(
    session: Transaction, settings: AppSettings, response: Response, name: NameInPath, spec: ModelSpec
) -> ModelView:
    """Create or replace a spec. Scores change only when a new snapshot goes live."""
    settings.check_spec(spec)
    model, created = store.put(session, name=name, spec=spec)
    response.status_code = 201 if created else 200
    return _view(session, model)


@router.get("/models", openapi_extra=requires_scope("score", "train"))
def list_models(session: Transaction, paging: Paging) -> Page[ModelView]:
    return paging.paginate(session, select(Model).order_by(Model.name), partial(_view, session))


@router.get("/models/{name}", openapi_extra=requires_scope("score", "train"))
def get_model(session: Transaction, name: NameInPath) -> ModelView:
    return _view(session, store.get(session, name=name))


@router.delete(
    "/models/{name}", status_code=204, dependencies=[INVALIDATES_CACHE], openapi_extra=requires_scope("admin")
)
def delete_model(
    session: Transaction, name: NameInPath, with_snapshots: bool = False, with_records: bool = False
) -> None:
    """Refused while the model has an unfinished job. Snapshots and decision records go only if they are asked to.

    A model that is made again under this name does not reuse its snapshots' numbers.
    """
    store.delete_model(session, name=name, with_snapshots=with_snapshots, with_records=with_records)


def _view(session: Session, model: Model) -> ModelView:
    live = snapshots.last_promotion(session, model)
    return ModelView(
        name=model.name,
        spec=ModelSpec.model_validate(model.spec),
        live_snapshot=live.snapshot.version if live else None,
        created_at=model.created_at,
        updated_at=model.updated_at,
    )
