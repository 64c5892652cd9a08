"""Starting a job, and watching it."""

from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.responses import JSONResponse

from riskcast import Spec
from riskcast.spec.schema import validated
from riskcast_service import health
from riskcast_service.console.authorization import page_router, redirect, requires_scope
from riskcast_service.console.render import render_page
from riskcast_service.console.snapshot_context import BacktestRun
from riskcast_service.dependencies import Transaction
from riskcast_service.jobs import routes, store, submission
from riskcast_service.jobs.schemas import UNFINISHED, BacktestRequest, JobView
from riskcast_service.promotion.held_back import HELD_BACK

router = page_router()
router.dependencies.append(requires_scope("train"))


def redirect_to_job(job: JobView) -> Response:
    return redirect(f"/console/jobs/{job.id}")


@router.post("/console/models/{name}/refits")
def start_refit(submit: submission.Submit) -> Response:
    return redirect_to_job(submission.refit(submit))


@router.post("/console/models/{name}/backtests")
def start_backtest(
    submit: submission.Submit, segment: Annotated[str, Form()] = "", compare_with_model: Annotated[str, Form()] = ""
) -> Response:
    fields = {"segment": segment.strip() or None, "compare_with_model": compare_with_model or None}
    return redirect_to_job(submission.backtest(submit, validated(BacktestRequest, fields, "invalid_request")))


@router.post("/console/jobs/{id}/cancel")
def cancel(session: Transaction, id: str) -> Response:
    return redirect_to_job(routes.cancel_job(session, id))


@router.get("/console/jobs/{id}")
def job_page(request: Request, session: Transaction, id: str) -> Response:
    job = routes.get_job(session, id)
    result, shown = job.result, _progress(request, session, job)
    shown["is_held_back"] = bool(result and result.decision and result.decision.reason in HELD_BACK)
    shown["download"] = result and result.model_dump(include={"download"})["download"]
    return render_page(request, "job.html", name=job.model, job=job, **shown)


@router.get("/console/jobs/{id}/progress")
def job_progress(request: Request, session: Transaction, id: str) -> Response:
    return JSONResponse(_progress(request, session, routes.get_job(session, id)))


@router.get("/console/jobs/{id}/backtest")
def backtest_page(request: Request, session: Transaction, id: str) -> Response:
    job = routes.get_job(session, id)
    if not (job.result and job.result.backtest):
        return redirect_to_job(job)
    spec = Spec.model_validate((stored := store.get(session, job_id=id)).arguments["spec"])
    return render_page(
        request, "backtest.html", name=job.model, backtest_run=BacktestRun.of(session, stored), spec=spec
    )


def _progress(request: Request, session: Transaction, job: JobView) -> dict[str, object]:
    stage = (job.stage or job.state).capitalize()
    if job.state == "queued" and "no_worker" in health.ready(request, session).faults:
        stage = "Queued, but no worker is running. Start one with: riskcast worker"
    return {"unfinished": job.state in UNFINISHED, "progress": job.progress, "stage": stage}
