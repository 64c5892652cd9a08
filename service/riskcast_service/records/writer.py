"""Writes decision records before their scores are answered."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from queue import SimpleQueue

from fastapi import Request
from sqlalchemy import select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.datasets.lineage import RowsChangedError
from riskcast_service.orm.base import Base
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.records import Record, RecordedRequest, RecordedVersion
from riskcast_service.records.entries import Entry, Row

_Waiting = tuple[Entry, Future[None]]


class RecordWriter:
    """One thread commits together all the entries that are waiting.

    So they share the wait for the disk. And while another writer holds SQLite's lock, they take up one thread and
    one connection between them, which leaves the rest to the models that do not record.
    """

    def __init__(self, sessions: sessionmaker[Session]) -> None:
        self._sessions, self._waiting = sessions, SimpleQueue[_Waiting]()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="records")

    def submit(self, entry: Entry, request: Request) -> Future[None]:
        """The future is done when the entry has been committed, and holds the error if it could not be."""
        caller, done = {"actor": request.state.actor, "request_id": request.state.request_id}, Future[None]()
        self._waiting.put((replace(entry, request=entry.request | caller), done))
        self._thread.submit(self._write_waiting)
        return done

    def _write_waiting(self) -> None:
        waiting = [self._waiting.get() for _ in range(self._waiting.qsize())]
        if wanted := [(entry, done) for entry, done in waiting if done.set_running_or_notify_cancel()]:
            self._write(wanted)

    def _write(self, group: list[_Waiting]) -> None:
        entries = [entry for entry, _ in group]
        tables: dict[type[Base], list[Row]] = {
            RecordedRequest: [entry.request for entry in entries],
            RecordedVersion: [row for entry in entries for row in entry.versions],
            Record: [row for entry in entries for row in entry.records],
        }
        try:
            with self._sessions.begin() as session:
                for table, rows in tables.items():
                    if rows:
                        session.execute(Base.metadata.tables[table.__tablename__].insert(), rows)
                # Only now, since the inserts may have waited for the whole of an erasure.
                _check_unchanged(session, entries)
        except Exception as error:
            for each in group:
                # One entry's snapshot or version has just been deleted or changed, which must not fail the others.
                if isinstance(error, IntegrityError | RowsChangedError) and len(group) > 1:
                    self._write([each])
                else:
                    each[1].set_exception(error)
        else:
            for _, done in group:
                done.set_result(None)


def _check_unchanged(session: Session, entries: list[Entry]) -> None:
    """A record must not bring back a subject that was erased after it was read, or rest on rows that were pruned."""
    if read := {each for entry in entries for each in entry.hashes.items()}:
        stored = select(DatasetVersion.id, DatasetVersion.content_hash).filter_by(pruned_at=None)
        if read - set(map(tuple, session.execute(stored.where(DatasetVersion.id.in_({id for id, _ in read}))))):
            raise RowsChangedError
