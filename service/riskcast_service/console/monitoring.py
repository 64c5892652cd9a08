"""The monitoring page: alerts, charts and thresholds."""

from typing import Annotated

from fastapi import Form, Query, Request, Response

from riskcast import Spec
from riskcast.figures import monitoring_plots
from riskcast.spec.schema import validated
from riskcast.validation.monitoring.alerts import AlertThresholds
from riskcast.validation.monitoring.results import matured_horizons
from riskcast_service.cli.flags import number_or_column
from riskcast_service.console.authorization import page_router, redirect, requires_scope
from riskcast_service.console.jobs import redirect_to_job
from riskcast_service.console.render import render_page
from riskcast_service.dependencies import AppSettings, NameInPath, Transaction
from riskcast_service.idempotency import Idempotent
from riskcast_service.models import store as models
from riskcast_service.monitoring import routes
from riskcast_service.snapshots import store as snapshots

router = page_router()

_PATH = "/console/models/{name}/monitoring"
_Field = Annotated[str, Form(max_length=100)]


@router.get(_PATH, dependencies=[requires_scope("train")])
def monitoring_page(
    request: Request, session: Transaction, name: NameInPath, horizon: Annotated[int | None, Query()] = None
) -> Response:
    view, model = routes.get_monitoring(session, name), models.get(session, name=name)
    live = snapshots.last_promotion(session, model)
    spec = Spec.model_validate(model.spec)
    if live:
        spec = request.app.state.snapshots.fetch(name, live.snapshot.version).model.spec
    horizons, charts = matured_horizons(view.landmarks), {}
    if horizons:
        horizon = horizon if horizon in horizons else horizons[0]
        charts = monitoring_plots.at_horizon(view.landmarks, horizon, view.level, spec)
    return render_page(
        request,
        "monitoring.html",
        name=name,
        live=live and live.snapshot.version,
        view=view,
        spec=spec,
        horizons=horizons,
        horizon=horizon,
        charts=charts,
        drift=monitoring_plots.drift(view.landmarks, spec),
    )


@router.post(_PATH, dependencies=[requires_scope("train")])
def start_monitoring(
    session: Transaction, settings: AppSettings, idempotent: Idempotent, response: Response, name: NameInPath
) -> Response:
    return redirect_to_job(routes.run_monitoring(session, settings, idempotent, response, name))


@router.post(_PATH + "/thresholds", dependencies=[requires_scope("admin")])
def set_thresholds(
    session: Transaction,
    name: NameInPath,
    significance: _Field = "",
    cycle_significance: _Field = "",
    largest_count_error: _Field = "",
    largest_auc_drop: _Field = "",
    largest_slope_error: _Field = "",
    largest_psi: _Field = "",
) -> Response:
    texts = {
        "significance": significance,
        "cycle_significance": cycle_significance,
        "largest_count_error": largest_count_error,
        "largest_auc_drop": largest_auc_drop,
        "largest_slope_error": largest_slope_error,
        "largest_psi": largest_psi,
    }
    fields = {field: number_or_column(text.strip() or None) for field, text in texts.items()}
    routes.put_alert_thresholds(session, name, validated(AlertThresholds, fields, "invalid_request"))
    return redirect(f"/console/models/{name}/monitoring")
