"""The stored data that a scoring request reads, and their versions."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl
from sqlalchemy.orm import Session, sessionmaker

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast_service.datasets import store as datasets
from riskcast_service.joins import live
from riskcast_service.joins import store as joins
from riskcast_service.joins.schemas import JoinedPins, JoinedView, name_dataset
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.snapshots.cache import LoadedSnapshot

_SERIES_KEPT = 32
_series: dict[tuple[int, frozenset[str]], tuple[JoinedView, Tables, list[Notice]]] = {}


@dataclass(frozen=True)
class Inputs:
    tables: Tables = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    joined: Sequence[DatasetVersion] = ()
    dataset: DatasetVersion | None = None
    rows: pl.DataFrame = field(default_factory=pl.DataFrame)
    """Of `dataset`, if there is one."""

    def names(self, model: str, snapshot: LoadedSnapshot) -> dict[str, Any]:
        """The fields by which an answer says what it used."""
        names: dict[str, Any] = {"model": model, "snapshot": snapshot.version}
        if self.dataset:
            names |= name_dataset(self.dataset)
        if snapshot.model.spec.joins:
            names["joined"] = [JoinedView.of(each).model_dump() for each in self.joined]
        return names


_NOTHING = Inputs()


def for_listed(sessions: sessionmaker[Session], snapshot: LoadedSnapshot, pins: JoinedPins) -> Inputs:
    """The joined series only, since the histories that a request lists include their other joined columns."""
    series = [join for join in snapshot.model.spec.joins if join.time]
    if not series and not pins:
        return _NOTHING
    with sessions() as session:
        versions, notices = live.choose(session, snapshot, series, pins)
        return with_series(session, snapshot.model.spec, Inputs({}, notices, versions))


def for_joins(session: Session, snapshot: LoadedSnapshot, pins: JoinedPins, extra_columns: Collection[str]) -> Inputs:
    """Every joined table, whole. `extra_columns` are those that the request names."""
    spec = snapshot.model.spec
    versions, notices = live.choose(session, snapshot, spec.joins, pins)
    of_subjects = [version for join, version in zip(spec.joins, versions, strict=True) if join.subject]
    tables, table_notices = joins.read(session, of_subjects, spec=spec, extra_columns=extra_columns)
    return with_series(session, spec, Inputs(tables, notices + table_notices, versions))


def for_dataset(
    session: Session, snapshot: LoadedSnapshot, version: DatasetVersion, pins: JoinedPins, extra_columns: set[str]
) -> Inputs:
    joined = for_joins(session, snapshot, pins, extra_columns)
    rows, notices = datasets.read_rows(session, version, columns=snapshot.model.spec.columns | extra_columns)
    return replace(joined, dataset=version, rows=rows, notices=[*notices, *joined.notices])


def with_series(session: Session, spec: Spec, inputs: Inputs) -> Inputs:
    """A series is decoded again only when its hash has changed, as it does in an erasure."""
    tables, notices = dict(inputs.tables), list(inputs.notices)
    series = {join.dataset: join for join in spec.joins if join.time}
    for version in (each for each in inputs.joined if each.dataset.name in series):
        key, view = (version.id, spec.columns | series[version.dataset.name].names), JoinedView.of(version)
        if (kept := _series.get(key)) is None or kept[0] != view:
            if len(_series) >= _SERIES_KEPT:
                _series.clear()
            kept = _series[key] = (view, *joins.read(session, [version], spec=spec))
        tables.update(kept[1])
        notices += kept[2]
    return replace(inputs, tables=tables, notices=notices)
