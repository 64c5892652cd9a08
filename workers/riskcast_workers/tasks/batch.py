"""Score a stored dataset."""

from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.prediction.score_request import score_reach, score_subjects
from riskcast.spec.requests import ScoreOptions
from riskcast_service.jobs import outputs
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.joins import store as joins
from riskcast_service.orm.jobs import Job
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data, read_snapshot

_POINTS_PER_CHUNK = {"forward_intensity": 500_000, "joint": 10_000}


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    options, model = ScoreOptions.model_validate(job.arguments["options"]), read_snapshot(context, job)
    frame, tables, file_notices = read_data(context, job.id, job.dataset_version_id, model.spec, options.columns)
    request = PredictionRequest.of(model, frame, options, job.arguments["at_risk_only"], tables)
    ids, chunks = request.selection.rows.ids, list[bytes]()
    subject_warnings: list[list[Notice]] = []
    points = _POINTS_PER_CHUNK[model.spec.method] // (10 if "bands" in options.include else 1)
    points_each = score_reach(request, options) * (len(options.scenarios) + 1)
    for batch in request.in_batches(max(1, points // points_each)):
        progress(len(subject_warnings) / len(ids), "scoring")
        scores = score_subjects(batch, options)
        chunks += outputs.as_chunks(scores.to_frame())
        subject_warnings += scores.subject_warnings

    def save(session: Session) -> JobResult:
        outputs.add(session, job, chunks)
        warnings = [*joins.accepted_with(job), *file_notices, *request.notices, *pooled_warnings(ids, subject_warnings)]
        return JobResult(
            snapshot=job.arguments["snapshot"],
            subject_count=len(ids),
            cycle=options.cycle if model.cycle else None,
            download=f"/v1/jobs/{job.id}/scores",
            warnings=warnings,
        )

    return save
