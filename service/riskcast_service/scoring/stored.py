"""Scores of stored subjects, which are found by their ids and read as a batch would read them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError, Spec
from riskcast.data.outcomes import Standing
from riskcast.data.reshaping import with_ids
from riskcast.data.selection import Selection
from riskcast.data.statuses import ACTIVE
from riskcast.errors import list_some, quote
from riskcast.figures.subjects import subject_ids
from riskcast.numerics.arrays import Ints, count_within
from riskcast.prediction.request import PredictionRequest
from riskcast.prediction.score_request import score_subjects
from riskcast.spec.codes import code_text
from riskcast_service.datasets import store as datasets
from riskcast_service.datasets.subjects import read_subjects
from riskcast_service.errors import NotFoundError
from riskcast_service.joins import live
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.scoring.answers import score_fields
from riskcast_service.scoring.inputs import Inputs, with_series
from riskcast_service.scoring.schemas import Pins, ScoreRequest
from riskcast_service.snapshots.cache import LoadedSnapshot

Ids = Sequence[str | int]


def score_stored(
    sessions: sessionmaker[Session], snapshot: LoadedSnapshot, body: ScoreRequest, ids: Ids
) -> tuple[dict[str, Any], Inputs]:
    """The answer's subjects are in the order of `ids`, and are named as they were asked for."""
    _check_can_be_read_alone(snapshot.model.spec, body)
    inputs, spellings = for_ids(sessions, snapshot, body, ids, body.columns)
    try:
        request = PredictionRequest.of(snapshot.model, inputs.rows, body, False, inputs.tables)
    except InputError as error:
        if error.code == "nobody_at_risk":
            raise _closed(spellings) from None
        raise
    rows = request.selection.rows
    places = {id: at for at, id in enumerate(rows.ids)}
    # A start/stop row ends after its own time, so it would be scored from a time when its subject was still open.
    if body.landmark is None and (standing := Standing.of(rows)):
        places = {id: at for id, at in places.items() if standing.outcomes.cause[at] == ACTIVE}
    if closed := [each for each in spellings if each not in places]:
        raise _closed(closed)
    # It would name one subject in the answer, and so in the record, of another.
    notices = [each for each in request.notices if each.code != "respelt_id"]
    selection = _as_asked(request.selection, np.array([places[each] for each in spellings]), ids)
    request = replace(request, selection=selection, scenarios=[body.scenario] * len(ids), notices=notices)
    return score_fields(score_subjects(request, body), inputs.notices), inputs


def for_ids(
    sessions: sessionmaker[Session], snapshot: LoadedSnapshot, pins: Pins, ids: Ids, extra_columns: Collection[str]
) -> tuple[Inputs, list[str]]:
    """These subjects' rows in every table, and their ids as the dataset spells them.

    The warnings of the uploads are left out, since they are of whole files, and may quote other subjects.
    """
    spec, tables = snapshot.model.spec, {}
    with sessions() as session:
        version = datasets.get_version(session, name=pins.dataset or spec.dataset or "", version=pins.dataset_version)
        rows, spellings = _rows_of(session, version, spec, ids, spec.columns.union(extra_columns))
        joined, notices = live.choose(session, snapshot, spec.joins, pins.joined)
        for join, table in zip(spec.joins, joined, strict=True):
            if join.subject:
                columns = {*spec.columns, *join.names, *extra_columns}
                found, _ = read_subjects(session, table, column=join.subject, ids=spellings, columns=columns)
                if found.is_empty():
                    detail = f"Table {join.dataset!r} has no row for subject {_listed(spellings)}. Add a row for each."
                    raise InputError("unmatched_subject", detail)
                tables[join.dataset] = found
        inputs = with_series(session, spec, Inputs(tables, notices, joined))
    return replace(inputs, dataset=version, rows=rows), spellings


def _rows_of(
    session: Session, version: DatasetVersion, spec: Spec, ids: Ids, columns: Collection[str]
) -> tuple[pl.DataFrame, list[str]]:
    if spec.data.subject:
        rows, _ = read_subjects(session, version, column=spec.data.subject, ids=ids, columns=columns)
    else:
        rows = with_ids(datasets.read_rows(session, version, columns=columns)[0], spec)
    stored, subject = subject_ids(rows, spec) if len(rows) else ([], np.zeros(0, dtype=np.int64))
    places = {each: at for at, each in enumerate(stored)}
    # A spreadsheet may have saved 7 as 7.0.
    places = {code_text(each): at for each, at in places.items() if code_text(each).isdecimal()} | places
    if unknown := [each for each in ids if str(each).strip() not in places]:
        repair = "Give each id as the data spell it." if spec.data.subject else "The rows count from 1."
        detail = f"Version {version.version} of {version.dataset.name!r} has no subject {_listed(unknown)}. {repair}"
        raise NotFoundError("subject_not_found", detail)
    chosen = [places[str(each).strip()] for each in ids]
    return rows.filter(np.isin(subject, chosen)), [stored[at] for at in chosen]


def _as_asked(selection: Selection, places: Ints, ids: Ids) -> Selection:
    """Its subjects at `places`, which may repeat, under these ids."""
    rows, sizes = selection.rows, np.bincount(selection.rows.subject)[places]
    taken = rows.take(np.searchsorted(rows.subject, places).repeat(sizes) + count_within(sizes))
    subject, origin = np.arange(len(places)).repeat(sizes), None if rows.origin is None else rows.origin[places]
    rows = replace(taken, ids=ids, subject=subject, latest=rows.latest[places], origin=origin)
    return Selection(rows, selection.landmarks[places], selection.notices)


def _check_can_be_read_alone(spec: Spec, body: ScoreRequest) -> None:
    if spec.data.subject is None:
        raise InputError(
            "invalid_request", "The spec has no `data.subject`, so its rows have no `ids`. Send `subjects`."
        )
    if body.landmark is None and spec.on_calendar and spec.data.time is None and spec.data.as_of is not None:
        detail = (
            "An open subject's row has no date of its own in this layout. Give the date to score from as `landmark`."
        )
        raise InputError("landmark_required", detail)


def _closed(ids: Ids) -> InputError:
    detail = f"Subject {_listed(ids)} has closed. Leave it out, or give a `landmark` at which it was open."
    return InputError("subject_closed", detail)


def _listed(ids: Ids) -> str:
    distinct = dict.fromkeys(ids)
    return list_some(map(quote, distinct), len(distinct), 20)
