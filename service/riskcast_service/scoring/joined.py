"""The joined tables that a scoring request reads: the latest version of each."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy.orm import Session, sessionmaker

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast_service.joins import store as joins
from riskcast_service.joins.schemas import JoinedView


@dataclass(frozen=True)
class JoinedTables:
    tables: Tables
    notices: Sequence[Notice]
    versions: Sequence[JoinedView]


_NO_TABLES = JoinedTables({}, (), ())
_CACHE_SIZE = 16
_cache: dict[object, JoinedTables] = {}


def read_all_tables(session: Session, spec: Spec, extra_columns: Collection[str]) -> JoinedTables:
    """Every joined table, for a stored dataset. `extra_columns` are those that the request names."""
    versions = joins.latest(session, spec.joins)
    return JoinedTables(
        *joins.read(session, versions, spec=spec, extra_columns=extra_columns), list(map(JoinedView.of, versions))
    )


def read_series(sessions: sessionmaker[Session], spec: Spec, extra_columns: Collection[str]) -> JoinedTables:
    """The joined time series only, for listed subjects, whose histories include their other joined columns.

    The latest versions are looked up each time, and decoded only when they have changed.
    """
    if not (series := [join for join in spec.joins if join.time]):
        return _NO_TABLES
    with sessions() as session:
        versions = joins.latest(session, series)
        views = list(map(JoinedView.of, versions))
        key = spec.columns.union(extra_columns), *series, *((each.version, each.content_hash) for each in views)
        if (joined := _cache.get(key)) is None:
            if len(_cache) >= _CACHE_SIZE:
                _cache.clear()
            joined = _cache[key] = JoinedTables(
                *joins.read(session, versions, spec=spec, extra_columns=extra_columns), views
            )
    return joined
