"""Removes subjects from what jobs have stored, and keeps running jobs from storing them again."""

import copy
import io
from collections.abc import Collection
from typing import Any

import polars as pl
from sqlalchemy import ColumnElement, delete, select, update
from sqlalchemy.orm import Session

from riskcast.io.ids import certain_keys
from riskcast_service.erasure.cells import OwnCells
from riskcast_service.erasure.messages import WITHHELD, Redactor, objects_with
from riskcast_service.jobs import outputs
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.orm.jobs import Job, JobOutput, JobSplit
from riskcast_service.orm.models import Model

_ERASED_SEGMENT = "(erased)"


def of_models(models: Collection[str]) -> ColumnElement[bool]:
    return Job.model_id.in_(select(Model.id).where(Model.name.in_(models)))


def hold(session: Session, models: Collection[str]) -> None:
    """Waits for any job that is storing its result. Until the commit, no other can start or store one."""
    session.execute(update(Job).where(of_models(models), Job.state.in_(UNFINISHED)).values(attempt=Job.attempt))


def restart(session: Session, models: Collection[str]) -> list[str]:
    """Running jobs have read the subjects. Once they are queued again, their runners can store nothing."""
    session.execute(delete(JobSplit).where(JobSplit.job_id.in_(select(Job.id).where(of_models(models)))))
    running = update(Job).where(of_models(models), Job.state == "running")
    restarted = sorted(session.scalars(running.values(state="queued", progress=0.0, stage=None).returning(Job.id)))
    session.info["queued"] = bool(restarted)
    return restarted


def remove_from_output(
    session: Session, job_id: str, ids: Collection[str], redactor: Redactor
) -> tuple[pl.Series, bool]:
    """Returns the id of each row that went, and whether the file changed. Call it before the result is redacted.

    A batch's own warnings are repeated on every row, so the rows that stay may quote a subject too.
    """
    wanted, removed, has_changed = pl.Series(list(ids), dtype=pl.String), [pl.Series("id", dtype=pl.String)], False
    result = session.scalar(select(Job.result).filter_by(id=job_id))
    common = redactor.quoting(each["detail"] for each in objects_with("detail", result))
    for position in outputs.sizes(session, job_id=job_id):
        identity = {"job_id": job_id, "position": position}
        if (chunk := session.scalar(select(JobOutput.parquet).filter_by(**identity))) is None:
            break
        rows = pl.read_parquet(io.BytesIO(chunk), columns=["id", "warnings"])
        keys = certain_keys(pl.concat([own := rows["id"].unique(), wanted]))
        gone = rows["id"].is_in(own.filter(keys[: len(own)].is_in(keys[len(own) :].implode())).implode())
        notes = _without(redactor.quoting(rows["warnings"].filter(~gone).unique()), common, redactor)
        if notes or gone.any():
            kept = pl.read_parquet(io.BytesIO(chunk)).filter(~gone).with_columns(pl.col("warnings").replace(notes))
            session.execute(update(JobOutput).filter_by(**identity).values(parquet=outputs.as_chunk(kept)))
            removed.append(rows["id"].filter(gone))
            has_changed = True
    return pl.concat(removed), has_changed


def _without(notes: Collection[str], messages: Collection[str], redactor: Redactor) -> dict[str, str]:
    """Each row's warnings, less these messages, or else withheld altogether."""
    shortened = {note: note for note in notes}
    for message in messages:
        shortened = {note: text.replace(message, WITHHELD) for note, text in shortened.items()}
    still = redactor.quoting(shortened.values())
    return {note: WITHHELD if text in still else text for note, text in shortened.items()}


def remove_segments(session: Session, models: Collection[str], cells: OwnCells) -> int:
    """A segment that had only erased subjects is their row in all but name. Returns how many totals went."""
    count = 0
    segment = Job.arguments["options"]["segment"].as_string()
    for job_id, column in session.execute(select(Job.id, segment).where(of_models(models), segment.is_not(None))).all():
        if own := cells.of(column):
            job = session.get_one(Job, job_id, populate_existing=True)
            arguments, result = copy.deepcopy((job.arguments, job.result))
            count += _drop(result, "by_segment", "name", own) + _drop(result, "segments", "segment", own)
            for holder in objects_with("overlays", [arguments, result]):
                for overlay in holder["overlays"]:
                    if overlay.get("segment") in own:
                        overlay["segment"] = _ERASED_SEGMENT
            job.arguments, job.result = arguments, result
    session.flush()
    return count


def _drop(document: Any, table: str, label: str, labels: Collection[str]) -> int:
    count = 0
    for holder in objects_with(table, document):
        kept = [each for each in holder[table] if each[label] not in labels]
        count, holder[table] = count + len(holder[table]) - len(kept), kept
    return count
