"""Compare what each live snapshot forecast at the time with what then happened."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError, Notice, RiskcastError, Spec
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.fan_out import Executor
from riskcast.numerics.progress import Progress, subprogress
from riskcast.prediction.fitted_model import FittedModel
from riskcast.validation.monitoring import dates
from riskcast.validation.monitoring.data_alarms import DataAlarms
from riskcast.validation.monitoring.digests import Digests
from riskcast.validation.monitoring.monitor import Monitor, MonitorOptions, skipped_notices, weight_notices
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs import leases
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.joins import live
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.monitoring import queueing, store
from riskcast_service.monitoring.history import Entry, History
from riskcast_service.orm.base import now
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Snapshot
from riskcast_service.promotion.schemas import PromotionRule
from riskcast_service.snapshots import store as snapshots
from riskcast_workers.context import WorkerContext
from riskcast_workers.tasks.task import SaveResult

# After so long, a job stores what it has and makes way for any other kind that waits. The next one carries on.
TURN_SECONDS = 20.0
_LOCK_WAIT_SECONDS = 1.0
_Joined = tuple[tuple[str, int], ...]


class _Reader(NamedTuple):
    """A snapshot, and the version of each joined dataset that it would score with now.

    That need not be the live snapshot's, as when a series has since changed its units.
    """

    model: FittedModel
    joined: _Joined
    notices: list[Notice]


def queue_due(context: WorkerContext) -> None:
    """Queues at most one job. With none due it costs two small queries, and takes no lock."""
    with context.sessions() as session:
        name = queueing.next_due(session)
    if name:
        with context.transaction(_LOCK_WAIT_SECONDS) as session:
            session.info["actor"] = "monitoring"
            model = models.get(session, name=name, lock=True)
            queueing.queue_if_due(session, model, time_limit=context.settings.max_job_seconds)


def run(context: WorkerContext, job: Job, executor: Executor, progress: Progress) -> SaveResult:
    as_of, update = now(), _Update(context, job)
    has_all_versions = update.take_in_versions(subprogress(progress, 0, 0.3))
    failures, is_whole = update.evaluate(subprogress(progress, 0.3, 1)) if has_all_versions else ([], False)

    def save(session: Session) -> JobResult:
        model = models.get(session, name=job.model.name, lock=True)
        store.save(session, model, update.history, as_of=as_of, is_whole=is_whole)
        return JobResult(warnings=[*update.history.warnings, *update.notices, *skipped_notices(failures)])

    return save


class _Update:
    """Brings a model's history up to its dataset's latest version."""

    def __init__(self, context: WorkerContext, job: Job) -> None:
        self._context, self._model_id = context, job.model_id
        self._turn_ends = time.monotonic() + TURN_SECONDS
        self._snapshot: Callable[[int], _Reader] = lru_cache(2)(self._read_snapshot)
        self._books: Callable[..., tuple[SurvivalData, Digests] | InputError] = lru_cache(2)(self._read_latest)
        with context.sessions() as session:
            model = models.get(session, name=job.model.name)
            self._spec, self._rule = Spec.model_validate(model.spec), PromotionRule.of(model)
            self._latest = datasets.get_version(session, name=model.dataset, version=None)
            versions = datasets.newest_first(self._latest.dataset).where(DatasetVersion.version <= self._latest.version)
            self._versions = session.scalars(versions).all()[::-1]
            promotions = session.scalars(snapshots.promotions(model)).all()[::-1]
            self._promotions = [(each.created_at, each.snapshot.version) for each in promotions]
            stored = store.history_of(store.find(session, model))
        self._live = self._snapshot(self._promotions[-1][1])
        spec, self.notices = self._live.model.spec, self._live.notices
        dates.require_calendar(spec)
        self.history = History(dataset=model.dataset, period=spec.period)
        if stored and (stored.dataset, stored.period) == (model.dataset, spec.period):
            self.history = stored

    def take_in_versions(self, progress: Progress) -> bool:
        """In the order of their uploads. One that was pruned, or cannot be read, counts as not having arrived.

        Returns whether every version was reached.
        """
        history, latest, settings = self.history, self._latest_book(self._live)[0], self._context.settings
        if history.start is None:
            judged = (model for _, number in self._promotions if (model := self._judged(number)))
            history.start = next(map(dates.first_landmark, judged), None)
        new = [each for each in self._versions if each.version > history.dataset_version]
        # Of those that came before any snapshot was live, only the last says anything: where the outcomes stood.
        new = new[max(sum(each.created_at < self._promotions[0][0] for each in new) - 1, 0) :]
        for at, version in enumerate(new[:-1]):
            progress(at / len(new), "reading")
            with suppress(RiskcastError):
                book = self._read(version, self._live.model.spec, self._live.joined)
                history.take_in(book, self._live_before(version), settings)
            history.dataset_version = version.version
            if self._must_make_way():
                return False
        # With none new, the latest may still be an earlier one than before, after a deletion.
        history.take_in(latest, self._live_before(self._latest) if new else None, settings)
        history.dataset_version = self._latest.version
        return True

    def evaluate(self, progress: Progress) -> tuple[list[RiskcastError], bool]:
        """The landmarks' failures, and whether every landmark was reached."""
        history, latest = self.history, self._latest_book(self._live)[0]
        failures, is_whole, has_worked = [], True, False
        for at, (_, entry) in enumerate(sorted(history.entries.items(), reverse=True)):
            progress(at / len(history.entries), "monitoring")
            if has_worked and self._must_make_way():
                is_whole = False
                break
            try:
                has_worked |= self._revise(entry, latest)
            except RiskcastError as error:
                failures.append(error)
        alarms = DataAlarms.since(latest, latest.span[1] if history.start is None else history.start, self._rule)
        for entry in history.entries.values():
            if entry.result and entry.time >= latest.span[0]:
                entry.result = alarms.mark(entry.result)
        history.warnings = [*alarms.notices(), *weight_notices(latest)]
        return failures, is_whole

    def _revise(self, entry: Entry, latest: SurvivalData) -> bool:
        """Whether there was work to do. A result stays as it is once the data no longer reach back to it."""
        if entry.time < latest.span[0]:
            return False
        if not dates.has_rows(latest, entry.time):
            entry.digest = entry.result = None
            return False
        book, digests = self._latest_book(reader := self._snapshot(entry.snapshot))
        monitor = Monitor(reader.model, book, MonitorOptions())
        matured = monitor.matured(entry.time)
        digest = f"{entry.snapshot} {entry.time} {list(matured)} {digests.up_to(max([entry.time, *matured.values()]))}"
        if digest == entry.digest:
            return False
        found = monitor.evaluate(entry.time)
        entry.digest, entry.result = digest, found and replace(found, snapshot=entry.snapshot)
        return True

    def _live_before(self, version: DatasetVersion) -> tuple[int, FittedModel] | None:
        earlier = [number for at, number in self._promotions if at < version.created_at]
        return (earlier[-1], model) if earlier and (model := self._judged(earlier[-1])) else None

    def _judged(self, number: int) -> FittedModel | None:
        """The snapshot, if its forecasts are on the history's calendar."""
        model = self._snapshot(number).model
        fits = model.spec.on_calendar and model.spec.period == self.history.period
        return model if fits and model.data.latest_time is not None else None

    def _must_make_way(self) -> bool:
        with self._context.sessions() as session:
            return time.monotonic() > self._turn_ends and leases.count_awaited(session) > 0

    def _read_snapshot(self, number: int) -> _Reader:
        with self._context.sessions() as session:
            if not (snapshot := session.scalar(select(Snapshot).filter_by(model_id=self._model_id, version=number))):
                raise InputError("snapshot_not_found", f"Snapshot {number} has been deleted.")
            loaded = live.load(session, snapshot)
            joined, notices = live.choose(session, loaded, loaded.model.spec.joins, None)
        return _Reader(loaded.model, tuple((each.dataset.name, each.version) for each in joined), notices)

    def _latest_book(self, reader: _Reader) -> tuple[SurvivalData, Digests]:
        if isinstance(found := self._books(dates.for_later_data(reader.model.spec), reader.joined), InputError):
            raise found
        return found

    def _read_latest(self, spec: Spec, joined: _Joined) -> tuple[SurvivalData, Digests] | InputError:
        """The error is returned so that it is cached too."""
        try:
            book = self._read(self._latest, spec, joined)
        except InputError as error:
            return error
        return book, Digests.of(book)

    def _read(self, version: DatasetVersion, fitted: Spec, joined: _Joined) -> SurvivalData:
        """By a snapshot's spec or, if the data have statuses that it lacks, with those that the model now lists."""
        spec, present = dates.for_later_data(fitted), self._spec
        data = spec.data.model_copy(update={"active_codes": present.data.active_codes})
        relisted = spec.model_copy(update={"data": data, "event": present.event, "exits": present.exits})
        try:
            return self._read_by(version, spec, joined)
        except InputError:
            if relisted == spec or present.event.name != spec.event.name:
                raise
            return self._read_by(version, relisted, joined)

    def _read_by(self, version: DatasetVersion, spec: Spec, joined: _Joined) -> SurvivalData:
        with self._context.sessions() as session:
            frame, _ = datasets.read_rows(session, version, columns=spec.columns, numbers=spec.number_columns)
            versions = [datasets.get_version(session, name=name, version=number) for name, number in joined]
            tables, _ = joins.read(session, versions, spec=spec)
        return SurvivalData.read(frame, spec, tables)
