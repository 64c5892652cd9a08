"""Starting a job, and watching it."""

from fastapi import Request, Response
from fastapi.responses import JSONResponse

from riskcast import Spec
from riskcast_service import health
from riskcast_service.console.books import Tested
from riskcast_service.console.gate import go, needs, page_router
from riskcast_service.console.render import page
from riskcast_service.jobs import routes, starting, store
from riskcast_service.jobs.schemas import UNFINISHED, JobView
from riskcast_service.parameters import Transaction

router = page_router()
router.dependencies.append(needs("train"))


def watch(job: JobView) -> Response:
    return go(f"/console/jobs/{job.id}")


@router.post("/console/models/{name}/refits")
def start_refit(start: starting.Start) -> Response:
    return watch(starting.refit(start))


@router.post("/console/models/{name}/backtests")
def start_backtest(start: starting.Start) -> Response:
    return watch(starting.backtest(start))


@router.post("/console/jobs/{id}/cancel")
def cancel(session: Transaction, id: str) -> Response:
    return watch(routes.cancel_job(session, id))


@router.get("/console/jobs/{id}")
def job_page(request: Request, session: Transaction, id: str) -> Response:
    job = routes.get_job(session, id)
    return page(request, "job.html", name=job.model, job=job, **_progress(request, session, job))


@router.get("/console/jobs/{id}/progress")
def job_progress(request: Request, session: Transaction, id: str) -> Response:
    return JSONResponse(_progress(request, session, routes.get_job(session, id)))


@router.get("/console/jobs/{id}/backtest")
def backtest_page(request: Request, session: Transaction, id: str) -> Response:
    job = routes.get_job(session, id)
    if not (job.result and job.result.backtest):
        return watch(job)
    spec = Spec.model_validate((stored := store.get(session, job_id=id)).arguments["spec"])
    return page(request, "backtest.html", name=job.model, tested=Tested.of(session, stored), spec=spec)


def _progress(request: Request, session: Transaction, job: JobView) -> dict[str, object]:
    stage = (job.stage or job.state).capitalize()
    if job.state == "queued" and "no_worker" in health.ready(request, session).faults:
        stage = "Queued, but no worker is running. Start one with: riskcast worker"
    return {"unfinished": job.state in UNFINISHED, "progress": job.progress, "stage": stage}
