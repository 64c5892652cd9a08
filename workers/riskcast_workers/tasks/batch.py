"""Score a stored dataset."""

import io

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress
from riskcast.prediction.request import PredictionRequest, pooled_warnings
from riskcast.prediction.score_request import score_reach, score_subjects
from riskcast.spec.requests import ScoreOptions
from riskcast.storage import unpack
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs import outputs
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.orm import Job, Snapshot
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data

_POINTS_PER_CHUNK = {"forward_intensity": 500_000, "joint": 10_000}


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    options, version = ScoreOptions.model_validate(job.arguments["options"]), job.arguments["snapshot"]
    with context.sessions() as session:
        content = session.scalar(select(Snapshot.content).filter_by(model_id=job.model_id, version=version))
    if content is None:
        raise NotFoundError("snapshot_not_found", f"Snapshot {version} has been deleted.")
    model = unpack(content)
    frame, tables, file_notices = read_data(context, job.id, job.dataset_version_id, model.spec, options.columns)
    request = PredictionRequest.of(model, frame, options, job.arguments["at_risk_only"], tables)
    ids, chunks = request.selection.rows.ids, []
    subject_warnings: list[list[Notice]] = []
    points = _POINTS_PER_CHUNK[model.spec.method] // (10 if "bands" in options.include else 1)
    points_each = score_reach(request, options) * (len(options.scenarios) + 1)
    for batch in request.in_batches(max(1, points // points_each)):
        progress(len(subject_warnings) / len(ids), "scoring")
        scores = score_subjects(batch, options)
        scores.to_frame().write_parquet(chunk := io.BytesIO())
        chunks.append(chunk.getvalue())
        subject_warnings += scores.subject_warnings

    def save(session: Session) -> JobResult:
        outputs.add(session, job, chunks)
        warnings = [*file_notices, *request.notices, *pooled_warnings(ids, subject_warnings)]
        return JobResult(
            snapshot=version,
            subject_count=len(ids),
            cycle=options.cycle if model.cycle else None,
            download=f"/v1/jobs/{job.id}/scores",
            warnings=warnings,
        )

    return save
