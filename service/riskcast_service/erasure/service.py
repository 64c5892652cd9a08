"""One erasure, in one transaction. A dry run does all the same work, and is rolled back."""

from collections.abc import Collection, Iterator

from sqlalchemy import Engine, String, cast, select
from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast.errors import counted, list_some, quote
from riskcast_service.arrivals.store import forget_quotes
from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name
from riskcast_service.datasets import store as datasets
from riskcast_service.erasure import jobs
from riskcast_service.erasure.links import Links, Use
from riskcast_service.erasure.messages import Redactor
from riskcast_service.erasure.rows import RowEraser
from riskcast_service.erasure.schemas import ErasedOutput, Erasure, ErasureRequest
from riskcast_service.erasure.snapshots import redact_snapshots
from riskcast_service.jobs.pruning import delete_output
from riskcast_service.orm.access import AnsweredRequest
from riskcast_service.orm.datasets import Dataset, DatasetVersion
from riskcast_service.orm.jobs import Job, JobOutput
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.orm.records import RecordedRequest
from riskcast_service.records import store as records
from riskcast_service.settings import Settings

# A checkpoint keeps writers out while it waits for readers.
_CHECKPOINT_WAIT_MS = 5000


def erase(session: Session, settings: Settings, *, dataset: str, request: ErasureRequest) -> Erasure:
    """It ends the session's transaction."""
    settings.check("max_erased_subjects", len(request.ids), "The number of `ids`", "Erase them in parts.")
    links = _lock(session, dataset)
    column = links.choose_column(dataset, request.column)
    answer = _erase(session, links, (dataset, column), list(dict.fromkeys(map(str, request.ids))), request.dry_run)
    if request.dry_run:
        session.rollback()
        return answer
    # Counts and names only. Even a hash of an id could be guessed.
    counts = answer.model_dump(include={"subject_count", "records", "messages"}) | {
        name: len(getattr(answer, name)) for name in ("not_found", "outputs", "snapshots", "restarted_jobs")
    }
    rows = {each.dataset: each.rows for each in answer.datasets}
    record(session, "subjects_erased", dataset, column=column, rows=rows, **counts)
    session.commit()
    answer.warnings += _empty_sqlite_log(session.get_bind().engine)
    return answer


def _lock(session: Session, dataset: str) -> Links:
    """In the order that others lock them: jobs, models, datasets. Jobs that came meanwhile are held afterwards."""
    datasets.get(session, name=dataset)
    links = Links.of(session, dataset)
    jobs.hold(session, links.models)
    for name in links.models:
        find_by_name(session, Model, name, lock=True)
    for name in sorted(links.columns):
        find_by_name(session, Dataset, name, lock=True)
    jobs.hold(session, (links := Links.of(session, dataset)).models)
    return links


def _erase(session: Session, links: Links, table: tuple[str, str], ids: list[str], dry_run: bool) -> Erasure:
    (rows := RowEraser(session, links)).erase(table, ids)
    renumbered = {use for use in links.uses if use.subject is None and use.dataset in rows.changed}
    redactor = Redactor(rows.cells.texts().union(ids, *rows.ids.values()), by_row_number=bool(renumbered))
    found, outputs, pruned = set(rows.found), [], []
    with_output = select(JobOutput.job_id).join(Job).where(jobs.of_models(links.models)).distinct()
    for job in sorted(session.scalars(with_output)):
        if (use := links.of_jobs[job]) in renumbered:
            delete_output(session, job_id=job)
            pruned.append(job)
            continue
        removed, has_changed = jobs.remove_from_output(session, job, rows.ids.get(use, ()), redactor)
        found.update(removed)
        if has_changed:
            outputs.append(ErasedOutput(job=job, model=use.model, rows=len(removed)))
    deleted = 0
    for model in links.models:
        own = set[str]().union(*(each for use, each in rows.ids.items() if use.model == model))
        # A caller may give ids to subjects that the model's own data only number.
        if any(use.model == model and use.subject is None and use.dataset == table[0] for use in links.uses):
            own.update(ids)
        counts = records.delete_subjects(session, subjects=own, models=[model])
        found.update(counts)
        deleted += counts.total()
    segments = jobs.remove_segments(session, links.models, rows.cells)
    snapshots, kept_levels = redact_snapshots(session, links.models, redactor, rows.cells)
    _redact_messages(session, links, redactor)
    for name in rows.changed:
        forget_quotes(session, dataset=name)
    not_found = [each for each in ids if each not in found and each not in redactor.found]
    has_found = len(not_found) < len(ids)
    return Erasure(
        dry_run=dry_run,
        subject_count=len(ids) - len(not_found),
        not_found=not_found,
        datasets=rows.summary(),
        outputs=outputs,
        records=deleted,
        messages=redactor.count + segments,
        snapshots=snapshots,
        restarted_jobs=jobs.restart(session, links.models) if has_found else [],
        warnings=[*_not_found(not_found), *rows.notices(), *kept_levels, *_renumbered(renumbered, pruned)],
    )


def _redact_messages(session: Session, links: Links, redactor: Redactor) -> None:
    models = select(Model.id).where(Model.name.in_(links.models))
    for column in (Job.arguments, Job.result, Job.error):
        redactor.redact_column(session, column, Job.model_id.in_(models))
    redactor.redact_column(session, Snapshot.decision, Snapshot.model_id.in_(models))
    linked = select(Dataset.id).where(Dataset.name.in_(links.columns))
    redactor.redact_column(session, DatasetVersion.warnings, DatasetVersion.dataset_id.in_(linked))
    # A request for one subject went with its record. The rest keep warnings that may name any of their subjects.
    has_warnings = RecordedRequest.subject_count > 1, cast(RecordedRequest.answer, String).contains('"detail"')
    redactor.redact_column(session, RecordedRequest.answer, RecordedRequest.model_id.in_(models), *has_warnings)
    # The answer to an upload of any table may say what a model made of the subjects.
    redactor.redact_column(session, AnsweredRequest.answer)


def _not_found(ids: list[str]) -> Iterator[Notice]:
    if ids:
        detail = (
            f"Nothing holds {list_some(map(quote, ids), len(ids))}. Unless that is from an earlier erasure, check the "
            "spelling, the dataset and the `column`."
        )
        yield Notice("subjects_not_found", detail)


def _renumbered(uses: Collection[Use], pruned: Collection[str]) -> Iterator[Notice]:
    if models := sorted({use.model for use in uses}):
        detail = (
            f"Model {list_some(map(repr, models), len(models))} knows subjects by their rows' numbers, which have now "
            f"changed. So the downloads of {counted(len(pruned), 'job')} were deleted whole, and decision records that "
            "give only a row's number could not be searched. Name a `data.subject` to avoid this."
        )
        if joined := sorted({name for use in uses for name, _ in use.joins}):
            detail += f" Correct the numbers in {list_some(map(repr, joined), len(joined))}, which is joined by them."
        yield Notice("rows_renumbered", detail)


def _empty_sqlite_log(engine: Engine) -> Iterator[Notice]:
    """The write-ahead log holds the pages as they were. A checkpoint overwrites them in the file, and empties it."""
    if engine.dialect.name != "sqlite":
        return
    with engine.connect() as connection:
        # So that its shorter wait does not go back into the pool.
        connection.detach()
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {_CHECKPOINT_WAIT_MS}")
        is_busy = connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()
    if is_busy:
        detail = (
            "The subjects are erased, but SQLite's files keep old copies of their pages while another process uses the "
            "database. Repeat the erasure when the service is quiet."
        )
        yield Notice("old_pages_kept", detail)
