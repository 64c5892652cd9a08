"""Work out a stored dataset's expected credit loss."""

from sqlalchemy.orm import Session

from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress
from riskcast.prediction.losses.provision import expected_loss
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.request_columns import maturity_name
from riskcast.spec.requests import ExpectedLossOptions
from riskcast_service.jobs import outputs
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.joins import store as joins
from riskcast_service.orm.jobs import Job
from riskcast_service.provisions.schemas import Provision
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult, read_data, read_snapshot


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    options, model = ExpectedLossOptions.model_validate(job.arguments["options"]), read_snapshot(context, job)
    progress(0, "reading")
    spec = model.spec
    # Numbers take less memory than their spellings, which only codes and times need.
    numbers = spec.number_columns | (options.loss_columns - spec.columns)
    numbers -= {options.segment, maturity_name(options.maturity)}
    frame, tables, file_notices = read_data(context, job.id, job.dataset_version_id, spec, options.columns, numbers)
    request = PredictionRequest.of(model, frame, options, job.arguments["at_risk_only"], tables)
    found = expected_loss(request, options, progress)
    chunks = list(outputs.as_chunks(found.to_frame()))

    def save(session: Session) -> JobResult:
        outputs.add(session, job, chunks)
        return JobResult(
            snapshot=job.arguments["snapshot"],
            subject_count=found.total.subject_count,
            cycle=found.cycle,
            expected_loss=Provision.of(found),
            download=f"/v1/jobs/{job.id}/losses",
            warnings=[*joins.accepted_with(job), *file_notices, *found.warnings],
        )

    return save
