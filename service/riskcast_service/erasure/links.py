"""Which tables hold the same subjects. Only specs say so: the models' own, and those of their snapshots and jobs."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast.errors import list_some, quote
from riskcast.io.table import find_column, missing_column, normalised_name
from riskcast_service.erasure.snapshots import own_series, read_document
from riskcast_service.orm.datasets import Dataset, DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.orm.records import RecordedRequest, RecordedVersion

Table = tuple[str, str]
"""A dataset, and its column of ids."""


@dataclass(frozen=True)
class Use:
    """A dataset as one spec of a model reads it."""

    model: str
    dataset: str
    subject: str | None
    """None if subjects are known by their rows' numbers."""
    joins: frozenset[Table]
    """The tables that it joins by subject, and the series that each subject has of its own."""

    @classmethod
    def of(cls, model: str, dataset: str, spec: Mapping[str, Any]) -> Self:
        joins = {(each["dataset"], each["subject"]) for each in spec.get("joins") or () if each.get("subject")}
        joins |= {(each["dataset"], each["key"]) for each in own_series(spec)}
        return cls(model, dataset, spec["data"].get("subject"), frozenset(joins))

    @property
    def tables(self) -> frozenset[Table]:
        return self.joins | {(self.dataset, self.subject)} if self.subject else self.joins

    @property
    def datasets(self) -> set[str]:
        return {self.dataset, *(name for name, _ in self.joins)}


@dataclass(frozen=True)
class Links:
    """The uses that lead to one dataset, however indirectly."""

    uses: set[Use]
    current: set[Use]
    """Those of the models' specs as they stand."""
    of_jobs: dict[str, Use]
    columns: dict[str, list[list[str]]]
    """By dataset, the columns of each version, oldest first."""

    @classmethod
    def of(cls, session: Session, dataset: str) -> Self:
        current, of_jobs, others = _read_uses(session)
        every, uses, names = {*current, *of_jobs.values(), *others}, set[Use](), {dataset}
        while True:
            models = {use.model for use in uses}
            if not (more := {use for use in every - uses if use.model in models or use.datasets & names}):
                break
            uses |= more
            names = names.union(*(use.datasets for use in more))
        columns = defaultdict(list)
        versions = select(Dataset.name, DatasetVersion.columns).join(DatasetVersion).where(Dataset.name.in_(names))
        for name, own in session.execute(versions.order_by(DatasetVersion.version)):
            columns[name].append(own)
        return cls(uses, current & uses, {job: use for job, use in of_jobs.items() if use in uses}, dict(columns))

    @property
    def models(self) -> list[str]:
        return sorted({use.model for use in self.uses})

    def id_columns(self, dataset: str) -> list[str]:
        return _id_columns(self.uses, dataset)

    def choose_column(self, dataset: str, given: str | None) -> str:
        if given is None:
            if len(known := _id_columns(self.current, dataset) or self.id_columns(dataset)) == 1:
                return known[0]
            found = list_some(map(quote, known), len(known))
            cause = f"Its models know subjects by {found}" if known else "No model names its column of ids"
            raise InputError("column_needed", f"Say which `column` of dataset {dataset!r} holds these ids. {cause}.")
        versions = self.columns.get(dataset, [])
        if versions and not any(find_column(given, own, ()) for own in versions):
            raise missing_column(given, versions[-1], f"Dataset {dataset!r}")
        return given

    def sharing_ids(self, start: Collection[Table]) -> tuple[list[Table], set[Use]]:
        """The other stored tables that hold the same ids as these, and the uses that know subjects by them.

        A model links all that it has read, even under another name for the column. But two columns of one version,
        such as a loan's id and its borrower's, are different ids.
        """
        groups = defaultdict[tuple[str, str], set[Use]](set)
        for use in self.uses:
            if use.subject:
                groups[use.model, normalised_name(use.subject)].add(use)
        tables, uses = set(start), set[Use]()
        while True:
            known, models = set(map(_key, tables)), {use.model for use in uses}
            for (model, _), group in sorted(groups.items()):
                own = set[Table]().union(*(use.tables for use in group))
                is_linked = model in models or not known.isdisjoint(map(_key, own))
                if is_linked and not group <= uses and not any(self._is_beside(each, known) for each in own):
                    tables, uses = tables | own, uses | group
                    break
            else:
                others = {_key(each): each for each in sorted(tables) if each[0] in self.columns}
                return [each for key, each in others.items() if key not in map(_key, start)], uses

    def _is_beside(self, table: Table, known: Collection[Table]) -> bool:
        """Whether a version has both this column and another that is `known` to hold the ids."""
        dataset, column = _key(table)
        others = {own for name, own in known if name == dataset} - {column}
        versions = (set(map(normalised_name, own)) for own in self.columns.get(dataset, ()))
        return any(column in own and own & others for own in versions)


def _key(table: Table) -> Table:
    return table[0], normalised_name(table[1])


def _id_columns(uses: Iterable[Use], dataset: str) -> list[str]:
    columns = sorted(column for use in uses for name, column in use.tables if name == dataset)
    return list({normalised_name(column): column for column in columns}.values())


def _read_uses(session: Session) -> tuple[set[Use], dict[str, Use], set[Use]]:
    """Those of the models, those of the jobs, and the rest."""
    models = {row.id: row for row in session.execute(select(Model.id, Model.name, Model.dataset, Model.spec))}
    datasets = dict(session.execute(select(DatasetVersion.id, Dataset.name).join(Dataset)).all())
    query = select(Job.id, Job.model_id, Job.dataset_version_id, Job.arguments).where(Job.model_id.in_(models))
    jobs = {row.id: row for row in session.execute(query)}
    specs, of_jobs, others = {}, {}, set()
    for snapshot in session.scalars(select(Snapshot).where(Snapshot.model_id.in_(models))).all():
        # A snapshot may be large, and its job has the same spec unless it has been deleted.
        fit = jobs.get(snapshot.job_id)
        spec = fit.arguments["spec"] if fit else read_document(session, snapshot.id)["spec"]
        specs[snapshot.model_id, snapshot.version] = spec
        others.add(Use.of(models[snapshot.model_id].name, snapshot.dataset_version.dataset.name, spec))
    for job in jobs.values():
        model, arguments = models[job.model_id], job.arguments
        spec = arguments.get("spec") or specs.get((model.id, arguments.get("snapshot")), model.spec)
        dataset = datasets.get(job.dataset_version_id) or arguments.get("inputs", {}).get("dataset", model.dataset)
        of_jobs[job.id] = Use.of(model.name, dataset, spec)
        if compared := arguments.get("options", {}).get("compare_with"):
            others.add(Use.of(model.name, dataset, compared))
    # A score by ids may read any dataset, and leaves only its records to say so.
    recorded = select(Snapshot.model_id, Snapshot.version, RecordedVersion.version_id).select_from(Snapshot)
    for model_id, version, read in session.execute(recorded.join(RecordedRequest).join(RecordedVersion).distinct()):
        spec, dataset = specs.get((model_id, version)), datasets.get(read)
        if spec and dataset and all(each["dataset"] != dataset for each in spec.get("joins") or ()):
            others.add(Use.of(models[model_id].name, dataset, spec))
    return {Use.of(model.name, model.dataset, model.spec) for model in models.values()}, of_jobs, others
